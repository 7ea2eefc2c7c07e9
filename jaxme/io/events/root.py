"""ROOT files through uproot: TTree and RNTuple."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxme.errors import InputError, import_extra
from jaxme.io.events.chunk import CHUNK_EVENTS
from jaxme.io.events.tables import Batch, Table, as_arrow, naming_damage
from jaxme.io.limits import check_block
from jaxme.io.text import first_bytes

_USUAL_TREES = ("Events", "Delphes", "mini", "nominal")
_LESS_USUAL_TREES = ("events", "delphes", "mini", "nominal", "analysis")  # in any letter case
_TREE_CLASSES = ("TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple")
#: Trees and their branches, in NanoAOD and AnalysisTop
_SUMS_OF_WEIGHTS = (
    ("Runs", "genEventSumw"),
    ("Runs", "genEventSumw_"),
    ("sumWeights", "totalEventsWeighted"),
)


def root_table(path: Path, tree: str) -> Table:
    """The named tree, or else the file's only tree or its only one with a usual name."""
    uproot = import_extra("uproot", "root", f"Reading the ROOT file {path}")
    with naming_damage(path, "ROOT"), path.open("rb") as stream, uproot.open(stream) as file:
        if (size := path.stat().st_size) < file.file.fEND:
            raise EOFError(f"it has {size} of {file.file.fEND} bytes")
        tree = _choose_tree(path, file, tree)
        titles = {name: branch.title or "" for name, branch in file[tree].items()}
    # A branch that is split into others holds no values of its own.
    parents = {name.rpartition("/")[0] for name in titles}
    names = [name for name in titles if name not in parents]

    def batches(wanted: list[str]) -> Iterator[Batch]:
        with naming_damage(path, "ROOT"), path.open("rb") as stream, uproot.open(stream) as file:
            events = file[tree]
            branches = {name: events[name] for name in wanted}
            check_fn = _check_pages if events.classname == "ROOT::RNTuple" else _check_baskets
            for name, branch in branches.items():
                check_fn(str(path), name, branch)
            for start in range(0, events.num_entries, CHUNK_EVENTS):
                stop = min(start + CHUNK_EVENTS, events.num_entries)
                columns = {
                    name: as_arrow(str(path), name, it.array(entry_start=start, entry_stop=stop))
                    for name, it in branches.items()
                }
                yield Batch(str(path), columns, range(start + 1, stop + 1))

    return Table(str(path), names, batches, nested=True, titles=titles)


def stated_sum_of_weights(path: Path) -> float | None:
    """Of all events that were generated for a file, if it is a ROOT file that says so."""
    if not first_bytes(path).startswith(b"root\0"):
        return None
    uproot = import_extra("uproot", "root", f"Reading the ROOT file {path}")
    with naming_damage(path, "ROOT"), path.open("rb") as stream, uproot.open(stream) as file:
        for tree, branch in _SUMS_OF_WEIGHTS:
            if tree in file and branch in file[tree].keys():  # noqa: SIM118
                return float(file[tree][branch].array().to_numpy().sum(dtype=float))
    return None


def _choose_tree(path: Path, file: Any, tree: str) -> str:
    trees = [name for name, kind in file.classnames(cycle=False).items() if kind in _TREE_CLASSES]
    if not trees:
        raise InputError(f"{path} holds no TTree or RNTuple")
    usual = [name for name in trees if name in _USUAL_TREES]
    usual = usual or [name for name in trees if name.lower() in _LESS_USUAL_TREES] or trees
    tree = tree.strip("/")
    if tree in trees or tree in file.keys() and tree.partition(";")[0] in trees:  # noqa: SIM118
        return tree
    if not tree and len(usual) == 1:
        return usual[0]
    problem = f"has no tree {tree!r}" if tree else "has several trees"
    raise InputError(
        f"{path} {problem}. Write {path.name}:TREE, or set input.tree, with one of: "
        f"{', '.join(trees)}."
    )


def _check_baskets(source: str, name: str, branch: Any) -> None:
    """A TTree's branch is unpacked a basket at a time."""
    for basket in range(branch.num_baskets):
        start, stop = branch.basket_entry_start_stop(basket)
        unpacked = branch.basket_uncompressed_bytes(basket)
        check_block(source, name, stop - start, unpacked, branch.basket_compressed_bytes(basket))


def _check_pages(source: str, name: str, field: Any) -> None:
    """An RNTuple's field is unpacked a cluster at a time. Its values lie in its subfields."""
    ntuple = field.ntuple
    fields = {field.field_id}
    for index, record in enumerate(ntuple.field_records):
        if record.parent_field_id in fields:
            fields.add(index)
    columns = [i for i, record in enumerate(ntuple.column_records) if record.field_id in fields]
    columns += [it.physical_id for it in ntuple.alias_column_records if it.field_id in fields]
    for cluster, stored in zip(ntuple.cluster_summaries, ntuple.page_link_list, strict=True):
        for column in (column for column in columns if column < len(stored)):
            pages = stored[column].pages
            value_bytes = max(ntuple.column_records[column].nbits // 8, 1)
            unpacked = sum(page.num_elements for page in pages) * value_bytes
            packed = sum(page.locator.num_bytes for page in pages)
            check_block(source, name, cluster.num_entries, unpacked, packed)
