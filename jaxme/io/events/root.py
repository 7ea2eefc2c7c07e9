"""ROOT files through uproot: TTree and RNTuple."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxme.errors import InputError, import_extra
from jaxme.io.events.chunk import CHUNK_EVENTS
from jaxme.io.events.tables import Batch, Table, as_arrow, naming_damage

_USUAL_TREES = ("Events", "Delphes", "mini", "nominal")
_TREE_CLASSES = ("TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple")


def root_table(path: Path, tree: str) -> Table:
    """The named tree, or else the file's only tree or its only one with a usual name."""
    uproot = import_extra("uproot", "root", f"Reading the ROOT file {path}")
    with naming_damage(path, "ROOT"), path.open("rb") as stream, uproot.open(stream) as file:
        if (size := path.stat().st_size) < file.file.fEND:
            raise EOFError(f"it has {size} of {file.file.fEND} bytes")
        tree = _choose_tree(path, file, tree)
        # A branch such as Jet/Jet.PT goes by its last part.
        keys = {key.rpartition("/")[2]: key for key in file[tree].keys()}  # noqa: SIM118

    def batches(wanted: list[str]) -> Iterator[Batch]:
        with naming_damage(path, "ROOT"), path.open("rb") as stream, uproot.open(stream) as file:
            events = file[tree]
            branches = {name: events[keys[name]] for name in wanted}
            for start in range(0, events.num_entries, CHUNK_EVENTS):
                stop = min(start + CHUNK_EVENTS, events.num_entries)
                columns = {
                    name: as_arrow(str(path), name, it.array(entry_start=start, entry_stop=stop))
                    for name, it in branches.items()
                }
                yield Batch(str(path), columns, range(start + 1, stop + 1))

    return Table(str(path), list(keys), batches)


def _choose_tree(path: Path, file: Any, tree: str) -> str:
    trees = [name for name, kind in file.classnames(cycle=False).items() if kind in _TREE_CLASSES]
    if not trees:
        raise InputError(f"{path} holds no TTree or RNTuple")
    usual = [name for name in trees if name in _USUAL_TREES] or trees
    if tree in trees or (not tree and len(usual) == 1):
        return tree or usual[0]
    problem = f"has no tree {tree!r}" if tree else "has several trees"
    raise InputError(f"{path} {problem}. Set input.tree to one of: {', '.join(trees)}.")
