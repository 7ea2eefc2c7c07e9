"""What an analysis has computed, found again by content. All of it may be deleted at any time."""

import hashlib
import json
import logging
from collections.abc import Callable, Iterable
from contextlib import closing, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, TypeVar
from zipfile import BadZipFile

import numpy as np

from jaxme._version import __version__
from jaxme.detector.events import Events, concatenate
from jaxme.detector.repeats import hash_rows
from jaxme.errors import InputError
from jaxme.io.files import replacing
from jaxme.processes import jet_response
from jaxme.processes.repeats import labels_of
from jaxme.processes.theory import BoundTheory
from jaxme.processes.weights import Arrays, Header, Weights, from_columns, join_columns
from jaxme.run.weights import Workers, finished_chunks
from jaxme.run.workers import Job, chunk_count
from jaxme.settings import model_settings

#: Raise it when the same inputs would give other contents.
_REVISION = 4
_PER_EVENT = ("lepton_id", "lepton_pt", "lepton_eta", "lepton_phi", "met_pt", "met_phi")
_SECOND_LEPTON = ("lepton2_id", "lepton2_pt", "lepton2_eta", "lepton2_phi")
_PER_JET = ("jet_pt", "jet_eta", "jet_phi", "jet_mass", "jet_btag", "jet_tag_score")
#: Columns of a chunk that are no function of what was measured
_OWN = ("event", "weight")
Kept = TypeVar("Kept")


def digest(*parts: Any) -> str:
    """A name for arrays and for whatever JSON can hold."""
    found = hashlib.sha256(f"{__version__} {_REVISION}".encode())
    for part in parts:
        if isinstance(part, np.ndarray):
            found.update(f"{part.dtype} {part.shape}".encode() + part.tobytes())
        else:
            found.update(json.dumps(part, sort_keys=True).encode())
    return found.hexdigest()[:24]


def theory_digest(theory: BoundTheory) -> str:
    settings = model_settings(theory.config, "grid", "integration")
    own = (
        theory.programs,
        theory.identity.fingerprints,
        [asdict(each) for each in theory.parameters],
    )
    return digest(theory.identity.revision, theory.identity.pdf, settings, own)


def content_keys(events: Events) -> np.ndarray:
    """A hash of every bit that an event's densities can depend on."""

    def bits(values: np.ndarray) -> np.ndarray:
        return np.nan_to_num(values.astype(np.float64), nan=-1e300).view(np.int64)

    own = (getattr(events, name) for name in (*_PER_EVENT, *_SECOND_LEPTON))
    keys = hash_rows(bits(values) for values in own if values is not None)
    known = [values for name in _PER_JET if (values := getattr(events, name)) is not None]
    for jet in range(events.jet_pt.shape[1]):
        with_jet = hash_rows([keys, *(bits(values[:, jet]) for values in known)])
        keys = np.where(np.isfinite(events.jet_pt[:, jet]), with_jet, keys)
    return keys


def kept(
    path: Path,
    make_fn: Callable[[], Kept],
    save_fn: Callable[[Kept, Path], None],
    load_fn: Callable[[Path], Kept],
) -> Kept:
    """What ``path`` holds. If it is absent or damaged, it is made first."""
    if path.exists():
        with suppress(InputError, OSError, ValueError):
            return load_fn(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    save_fn(make_fn(), path)
    return load_fn(path)


def save_json(value: Any, path: Path) -> None:
    with replacing(path) as temporary:
        temporary.write_text(json.dumps(value, indent=1), "utf-8")


def load_json(path: Path) -> Any:
    return json.loads(path.read_text("utf-8"))


class Integrals:
    """The columns of one job, event by event. No event is integrated twice, in whatever sample."""

    def __init__(self, cache: Path, job: Job, header: Header, workers: Workers) -> None:
        self.job = job
        self.header = header
        self.workers = workers
        probes = (jet_response.STEP, jet_response.WIDENING) if job.jet_response else False
        self.folder = cache / f"integrals-{digest(theory_digest(job.theory), probes)}"
        self.integrated = 0
        self._columns: Arrays = {"key": np.zeros(0, np.int64)}
        self._add([part for path in sorted(self.folder.glob("*.npz")) if (part := _load(path))])

    def _add(self, parts: list[Arrays]) -> None:
        if parts:
            known = [self._columns] if len(self._columns["key"]) else []
            joined = join_columns([*known, *parts])
            rows = np.unique(joined["key"], return_index=True)[1]
            self._columns = {name: values[rows] for name, values in joined.items()}

    def _save(self, columns: Arrays) -> Path:
        self.folder.mkdir(parents=True, exist_ok=True)
        path = self.folder / f"{digest(columns['key'])}.npz"
        with replacing(path) as temporary, temporary.open("wb") as file:
            np.savez(file, allow_pickle=False, **columns)
        return path

    def borrow(self, other: "Integrals") -> None:
        """Take over the densities of the same job with a jet response, which are the same."""
        if len(other._columns["key"]):
            self._add([{k: v for k, v in other._columns.items() if "jet_response" not in k}])

    def fill(self, samples: Iterable[Events], purpose: str) -> None:
        """Integrate the events that are new. Each chunk is saved as it comes."""
        seen = self._columns["key"]
        new = []
        for events in samples:
            keys, rows = np.unique(content_keys(events), return_index=True)
            absent = ~np.isin(keys, seen)
            seen = np.concatenate([seen, keys[absent]])
            new += [events[np.sort(rows[absent])]] if absent.any() else []
        # Joining would take the tag scores from those that have them.
        for scored in (False, True):
            if alike := [each for each in new if (each.jet_tag_score is not None) == scored]:
                self._integrate(concatenate(alike), purpose)

    def _integrate(self, events: Events, purpose: str) -> None:
        logging.getLogger("jaxme").info("integrating %d events for %s", len(events), purpose)
        keys, size = content_keys(events), self.job.chunk
        numbers = list(range(chunk_count(events, size)))
        parts, paths = [], []
        with closing(finished_chunks(self.job, events, numbers, self.workers)) as chunks:
            for chunk in chunks:
                columns = {k: v for k, v in chunk.columns.items() if k not in _OWN}
                columns["status"] = columns["status"].astype(str)
                columns["key"] = keys[chunk.number * size :][:size]
                parts.append(columns)
                paths.append(self._save(columns))
        whole = self._save(join_columns(parts))
        for path in set(paths) - {whole}:
            path.unlink()
        self._add(parts)
        self.integrated += len(events)

    def weights(self, events: Events) -> Weights:
        """Any that are new are integrated first."""
        self.fill([events], "a further sample")
        rows = np.searchsorted(self._columns["key"], content_keys(events))
        columns = {name: values[rows] for name, values in self._columns.items() if name != "key"}
        columns["status"] = columns["status"].astype(object)
        columns |= {"event": events.event, "weight": events.weight}
        return from_columns(self.header, columns | labels_of(events))


def _load(path: Path) -> Arrays:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            return dict(arrays)
    except (OSError, ValueError, EOFError, BadZipFile):
        logging.getLogger("jaxme").warning("%s is damaged, so its events are redone", path)
        path.unlink(missing_ok=True)
        return {}
