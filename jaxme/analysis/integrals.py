"""An analysis's densities, on disk, found again by what each event holds."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

from jaxme.analysis.cache import digest, theory_digest
from jaxme.detector.events import Events, concatenate
from jaxme.detector.repeats import hash_rows
from jaxme.io.files import replacing
from jaxme.processes import jet_response
from jaxme.processes.repeats import labels_of
from jaxme.processes.weights import Arrays, Header, Weights, from_columns, join_columns
from jaxme.run.weights import Workers, finished_chunks
from jaxme.run.workers import Job, chunk_count

_PER_EVENT = ("lepton_id", "lepton_pt", "lepton_eta", "lepton_phi", "met_pt", "met_phi")
_SECOND_LEPTON = ("lepton2_id", "lepton2_pt", "lepton2_eta", "lepton2_phi")
_PER_JET = ("jet_pt", "jet_eta", "jet_phi", "jet_mass", "jet_btag", "jet_tag_score")
#: Columns of a chunk that are no function of what was measured
_OWN = ("event", "weight")
#: New events are gathered up to the first number for one run, and up to the second for one file.
_RUN, _FILE = 100_000, 8192
_AT_ONCE = 4096
_INDEX = np.dtype([("key", np.int64), ("file", np.int32), ("row", np.int32)])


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


class Store(Protocol):
    def weights(self, events: Events) -> Weights: ...


def batches(store: Store, events: Events) -> Iterator[Weights]:
    """Their weights, a few at a time."""
    starts = range(0, max(len(events), 1), _AT_ONCE)
    return (store.weights(events[start : start + _AT_ONCE]) for start in starts)


class Excerpt(NamedTuple):
    """The densities of some events, in memory, so that they can be sent to a worker."""

    header: Header
    keys: np.ndarray  # rising
    rows: np.ndarray  # of each key
    columns: Arrays

    def weights(self, events: Events) -> Weights:
        wanted = content_keys(events)
        places = np.searchsorted(self.keys, wanted)
        assert np.array_equal(self.keys[places], wanted)
        rows = self.rows[places]
        columns = {name: values[rows] for name, values in self.columns.items()}
        columns["status"] = columns["status"].astype(object)
        columns |= {"event": events.event, "weight": events.weight}
        return from_columns(self.header, columns | labels_of(events))


class Integrals:
    """The columns of one job, event by event. No event is integrated twice, in whatever sample.

    Only an index stays in memory. A file is named by its contents, which shows any damage.
    """

    def __init__(self, cache: Path, job: Job, header: Header, workers: Workers) -> None:
        self.job = job
        self.header = header
        self.workers = workers
        probes = (jet_response.STEP, jet_response.WIDENING) if job.jet_response else False
        self.folder = cache / f"integrals-{digest(theory_digest(job.theory), probes)}"
        self.integrated = 0
        self._paths: list[Path] = []
        self._index = np.zeros(0, _INDEX)
        self._keys = self._index["key"]
        self._add([self._entries(p, _keys_in(p)) for p in sorted(self.folder.glob("*.npy"))])

    def __len__(self) -> int:
        return len(self._keys)

    def _entries(self, path: Path, keys: np.ndarray) -> np.ndarray:
        entries = np.empty(len(keys), _INDEX)
        entries["key"], entries["file"] = keys, len(self._paths)
        entries["row"] = np.arange(len(keys))
        self._paths.append(path)
        return entries

    def _lacks(self, keys: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._keys, keys) == np.searchsorted(self._keys, keys, "right")

    def _add(self, entries: Sequence[np.ndarray]) -> None:
        new = np.concatenate([self._index[:0], *entries])
        new = new[self._lacks(new["key"])]
        new = new[np.unique(new["key"], return_index=True)[1]]
        self._index = np.insert(self._index, np.searchsorted(self._keys, new["key"]), new)
        self._keys = self._index["key"].copy()

    def borrow(self, other: "Integrals") -> None:
        """Take over the densities of the same job with a jet response, which are the same."""
        entries = other._index.copy()
        entries["file"] += len(self._paths)
        self._paths += other._paths
        self._add([entries])

    def fill(self, samples: Iterable[Events], purpose: str) -> None:
        """Integrate the events that are new. Each chunk is saved as it comes."""
        waiting: list[Events] = []
        seen = np.zeros(0, np.int64)
        for events in samples:
            keys, rows = np.unique(content_keys(events), return_index=True)
            if (absent := self._lacks(keys) & ~np.isin(keys, seen)).any():
                seen = np.concatenate([seen, keys[absent]])
                waiting.append(events[np.sort(rows[absent])])
            if len(seen) >= _RUN:
                self._integrate_all(waiting, purpose)
                waiting, seen = [], seen[:0]
        self._integrate_all(waiting, purpose)

    def _integrate_all(self, samples: Sequence[Events], purpose: str) -> None:
        # Joining would take the tag scores from those that have them.
        for scored in (False, True):
            if alike := [each for each in samples if (each.jet_tag_score is not None) == scored]:
                self._integrate(concatenate(alike), purpose)

    def _integrate(self, events: Events, purpose: str) -> None:
        logging.getLogger("jaxme").info("integrating %d events for %s", len(events), purpose)
        keys, size = content_keys(events), self.job.chunk
        numbers = list(range(chunk_count(events, size)))
        saved: dict[Path, Arrays] = {}
        entries = []
        with closing(finished_chunks(self.job, events, numbers, self.workers)) as chunks:
            for done, chunk in enumerate(chunks, 1):
                columns = {k: v for k, v in chunk.columns.items() if k not in _OWN}
                columns["status"] = columns["status"].astype(str)
                columns["key"] = keys[chunk.number * size :][:size]
                saved[self._save(columns)] = columns
                if len(saved) * size >= _FILE or done == len(numbers):
                    entries.append(self._merged(saved))
                    saved = {}
        self._add(entries)
        self.integrated += len(events)

    def _save(self, columns: Arrays) -> Path:
        fields = [(name, values.dtype, values.shape[1:]) for name, values in columns.items()]
        table = np.rec.fromarrays(list(columns.values()), np.dtype(fields)).view(fields, np.ndarray)
        self.folder.mkdir(parents=True, exist_ok=True)
        path = self.folder / f"{digest(table)}.npy"
        with replacing(path) as temporary, temporary.open("wb") as file:
            np.save(file, table, allow_pickle=False)
        return path

    def _merged(self, saved: dict[Path, Arrays]) -> np.ndarray:
        """One file takes the place of these. Returns its entries in the index."""
        columns = join_columns(list(saved.values()))
        whole = self._save(columns)
        for path in set(saved) - {whole}:
            path.unlink()
        return self._entries(whole, columns["key"])

    def excerpt(self, keys: Sequence[np.ndarray]) -> Excerpt:
        """Of the events with these ``content_keys``, which have all been filled."""
        wanted = np.unique(np.concatenate([self._keys[:0], *keys]))
        # With none, any one event gives the columns' shapes.
        entries = self._index[np.searchsorted(self._keys, wanted) if len(wanted) else slice(1)]
        order = np.lexsort((entries["row"], entries["file"]))
        files, starts = np.unique(entries["file"][order], return_index=True)
        parts = []
        for file, rows in zip(files, np.split(entries["row"][order], starts)[1:], strict=True):
            table = np.load(self._paths[file], mmap_mode="r")
            names = [
                n for n in table.dtype.names if self.job.jet_response or "jet_response" not in n
            ]
            parts.append({name: table[name][rows] for name in names if name != "key"})
        columns = join_columns(parts) if parts else {}
        return Excerpt(self.header, entries["key"], np.argsort(order), columns)

    def weights(self, events: Events) -> Weights:
        """Any that are new are integrated first."""
        self.fill([events], "a further sample")
        return self.excerpt([content_keys(events)]).weights(events)


def _keys_in(path: Path) -> np.ndarray:
    try:
        table = np.load(path)
        if digest(table) == path.stem:
            return table["key"].copy()  # type: ignore[no-any-return]
    except (OSError, ValueError, EOFError):
        pass
    logging.getLogger("jaxme").warning("%s is damaged, so its events are redone", path)
    path.unlink(missing_ok=True)
    return np.zeros(0, np.int64)
