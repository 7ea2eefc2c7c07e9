"""A model's identity as the stored formats hold it."""

from collections.abc import Mapping
from typing import Any

from jaxme.processes.identity import Identity


def identity_to_dict(identity: Identity) -> dict[str, Any]:
    prints = identity.fingerprints
    digests = identity.legacy_digests
    return {
        "revision": identity.revision,
        "pdf": identity.pdf,
        "fingerprints": None if prints is None else {k: list(v) for k, v in prints.items()},
        "legacy_digests": None if digests is None else list(digests),
    }


def identity_from_dict(table: Mapping[str, Any]) -> Identity:
    prints = table["fingerprints"]
    digests = table["legacy_digests"]
    return Identity(
        pdf=table["pdf"],
        fingerprints=None if prints is None else {k: tuple(map(float, prints[k])) for k in prints},
        legacy_digests=None if digests is None else tuple(digests),
        revision=int(table["revision"]),
    )
