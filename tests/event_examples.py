"""Small event tables for the tests of the readers and the selection."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxme.settings import Config


def columns(size=6, jets=4, seed=0):
    """Well separated objects that pass the default cuts. The first jet is the tagged one."""
    generator = np.random.default_rng(seed)

    def around(centre, spread):
        return np.round(centre + generator.uniform(-spread, spread, size), 4)

    table = {
        "event": np.arange(size) + 100,
        "lepton_id": np.resize([11, -13, -11, 13], size),
        "lepton_pt": around(45, 10),
        "lepton_eta": around(0, 0.9),
        "lepton_phi": around(-2.8, 0.1),
        "met_pt": around(60, 10),
        "met_phi": around(0, 3),
    }
    for n in range(1, jets + 1):
        table |= {
            f"jet{n}_pt": around(100 - 12 * n, 5),
            f"jet{n}_eta": around(0, 1.5),
            f"jet{n}_phi": around(-2.8 + 0.85 * n, 0.1),
            f"jet{n}_mass": around(8, 3),
            f"jet{n}_btag": np.full(size, int(n == 1)),
        }
    return table


def jagged(table, part):
    names = [name for name in table if name.startswith("jet") and name.endswith("_" + part)]
    return np.stack([table[name] for name in names], axis=1)


def csv_text(table, separator=","):
    rows = [list(table), *zip(*(np.asarray(v).tolist() for v in table.values()), strict=True)]
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def configured(**sections):
    """The default configuration, with each named section's keys changed."""
    config = Config()
    changed = {name: replace(getattr(config, name), **keys) for name, keys in sections.items()}
    return replace(config, **changed)


def assert_same(events, expected, tolerance=0.0, skip=()):
    for name, wanted in vars(expected).items():
        found = getattr(events, name)
        if name in skip:
            continue
        if wanted is None:
            assert found is None, name
        elif wanted.dtype.kind == "f" and tolerance:
            np.testing.assert_allclose(found, wanted, tolerance, tolerance, err_msg=name)
        else:
            np.testing.assert_array_equal(found, wanted, err_msg=name, strict=True)


CASES = Path(__file__).parent / "data" / "cases"


def warned(flow, *words):
    """Whether one warning has all these words."""
    return any(all(word in text for word in words) for text in flow.warnings)


def branches(name):
    """The one tree of a file in ``CASES``, as a dict of awkward arrays."""
    import uproot

    with uproot.open(CASES / name) as file:
        (tree,) = file.values()
        return {key: tree[key].array() for key in tree.keys() if not key.startswith("n")}  # noqa: SIM118


def write_root(path, trees, rntuple=False):
    import uproot

    with uproot.recreate(path) as file:
        for name, tree in trees.items():
            (file.mkrntuple if rntuple else file.mktree)(name, tree)
    return path
