"""Weights: each event's densities, with the normalisations that make them probabilities."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from jaxme.checks import require_number, require_type
from jaxme.detector.events import Rows, channel_of, checked_rows
from jaxme.errors import InputError
from jaxme.processes.identity import Identity, differences
from jaxme.settings import Config
from jaxme.settings.parameters import Parameter, to_rows, variations

Arrays = dict[str, np.ndarray]
#: How many of an event's assignments are stored, where their number varies
STORED_ASSIGNMENTS = 24


class Normalisation(NamedTuple):
    """sigma_obs in pb for each channel; NaN or 0 for a channel that the selection leaves out."""

    signal: np.ndarray  # (channels, masses, scales)
    background: np.ndarray | None  # (channels, scales), or as the signal's if it has a top


class Header(NamedTuple):
    """The fields of ``Weights`` that hold for all its events."""

    config: Config
    normalisation: Normalisation
    identity: Identity
    parameters: tuple[Parameter, ...]
    further_sigma: Mapping[str, np.ndarray]
    provenance: Mapping[str, Any]


@dataclass(frozen=True, repr=False)
class Weights:
    """One row per selected event. The logarithms are of densities *before* division by sigma_obs.

    Attributes:
        log_signal: (events, masses, scales), and ``signal_error`` its relative error.
        log_background: (events, scales), or None without the background. That of a ``Reaction``
            with a top has the masses too.
        log_assignments: (events, assignments, masses, scales), only on request.
        assignment_jets: (events, assignments, quarks), where that order is not fixed.
        fingerprint: A hash of the event's momenta, by which repeated events are found.
        origin, summary, true_mt: As in the weight file.
        parameters: Those beyond m_t and k whose effect was integrated.
        further: The other columns of the weight file, for further processes and parameters.
        further_sigma: Their sigma_obs, as the file's ``normalisation`` has them.

    Index it like an array, to get the ``Weights`` of some events.

    >>> weights = jaxme.read_weights("weights.parquet")
    >>> weights[weights.channel == 1]
    <Weights: 3 events, 25 x 21 grid, signal + background>
    """

    config: Config
    normalisation: Normalisation
    event: np.ndarray
    weight: np.ndarray
    lepton_id: np.ndarray
    log_signal: np.ndarray
    signal_error: np.ndarray
    status: np.ndarray
    log_background: np.ndarray | None = None
    background_error: np.ndarray | None = None
    log_assignments: np.ndarray | None = None
    run: np.ndarray | None = None
    luminosity_block: np.ndarray | None = None
    fingerprint: np.ndarray | None = None
    identity: Identity = Identity()
    parameters: tuple[Parameter, ...] = ()
    further: Mapping[str, np.ndarray] = field(default_factory=dict)
    further_sigma: Mapping[str, np.ndarray] = field(default_factory=dict)
    provenance: Mapping[str, Any] = field(default_factory=dict)
    lepton2_id: np.ndarray | None = None
    origin: np.ndarray | None = None
    summary: np.ndarray | None = None
    true_mt: np.ndarray | None = None
    assignment_jets: np.ndarray | None = None

    def __repr__(self) -> str:
        parts = [f"{len(self)} events", f"{len(self.mt)} x {len(self.kjes)} grid"]
        parts += [" + ".join(self.processes), *(each.name for each in self.parameters)]
        return f"<Weights: {', '.join(parts)}>"

    def __len__(self) -> int:
        return len(self.event)

    def __getitem__(self, rows: Rows) -> "Weights":
        """The events picked by a slice, a mask, an index or an array of indices."""
        picked = checked_rows(rows)
        return from_columns(header_of(self), {k: v[picked] for k, v in columns_of(self).items()})

    @property
    def mt(self) -> np.ndarray:
        """The grid's masses."""
        return np.array(self.config.grid.mt_values)

    @property
    def kjes(self) -> np.ndarray:
        """The grid's jet energy scales."""
        return np.array(self.config.grid.kjes_values)

    @property
    def channel(self) -> np.ndarray:
        """The number of muons: 0 or 1, or with two leptons 0, 1 or 2."""
        return channel_of(self.lepton_id, self.lepton2_id)

    @property
    def processes(self) -> tuple[str, ...]:
        """The names of the processes, the signal first."""
        names = ["signal"] if self.log_background is None else ["signal", "background"]
        return (*names, *sorted(n for n in self.further_sigma if f"log_{n}" in self.further))

    def log_probabilities(self) -> tuple[np.ndarray, np.ndarray | None]:
        """ln P_sig and ln P_bkg, each normalised over the selected events of its channel."""
        with np.errstate(divide="ignore", invalid="ignore"):
            signal = self.log_signal - np.log(self.normalisation.signal)[self.channel]
            if self.log_background is None or self.normalisation.background is None:
                return signal, None
            return signal, self.log_background - np.log(self.normalisation.background)[self.channel]

    def log_ratio(self, mt: float = 172.5, kjes: float = 1.0) -> np.ndarray:
        """ln (P_sig / P_bkg) of each event, at the grid point nearest to (``mt``, ``kjes``)."""
        signal, background = self.log_probabilities()
        if background is None:
            raise InputError("these weights were made without the background, so have no ratio")
        i = np.abs(self.mt - require_number("mt", mt, self.mt[0], self.mt[-1])).argmin()
        j = np.abs(self.kjes - require_number("kjes", kjes, self.kjes[0], self.kjes[-1])).argmin()
        return signal[:, i, j] - (background[:, i, j] if background.ndim == 3 else background[:, j])

    def save(self, path: str | PathLike[str]) -> None:
        """Write a weight file, which ``jaxme.read_weights`` and ``jaxme fit`` read."""
        from jaxme.io.weights import save_weights  # The numerical core needs no file library.

        save_weights(self, path)

    @staticmethod
    def join(parts: Iterable["Weights"]) -> "Weights":
        """Weights of one model, grid and set of parameters, one after the other."""
        require_type("the weights to join", parts, Iterable | Weights, "a list of Weights")
        listed = [parts] if isinstance(parts, Weights) else list(parts)
        if not listed:
            raise InputError("there are no weights to join")
        for number, part in enumerate(listed, 1):
            require_type("each of the weights to join", part, Weights, "Weights")
            if keys := obstacles(header_of(listed[0]), header_of(part)):
                raise InputError(f"weights 1 and {number} differ in {', '.join(keys)}")
        tables = [columns_of(part) for part in listed]
        common = [name for name in tables[0] if all(name in table for table in tables)]
        header = header_of(listed[0])
        provenance = dict(header.provenance)
        for key in ("inputs", "warnings", "jax_versions"):
            entries = (entry for part in listed for entry in part.provenance.get(key, ()))
            provenance[key] = list(dict.fromkeys(entries))
        columns = join_columns([{name: table[name] for name in common} for table in tables])
        return from_columns(header._replace(provenance=provenance), columns)


_COLUMN_FIELDS = tuple(
    f.name for f in fields(Weights) if f.name not in (*Header._fields, "further")
)


def header_of(weights: Weights) -> Header:
    return Header(*(getattr(weights, name) for name in Header._fields))


def columns_of(weights: Weights) -> Arrays:
    """The arrays that have one row per event, by their names in a weight file."""
    own = {name: getattr(weights, name) for name in _COLUMN_FIELDS}
    return {name: array for name, array in own.items() if array is not None} | dict(weights.further)


def from_columns(header: Header, columns: Mapping[str, np.ndarray]) -> Weights:
    """The inverse of ``header_of`` and ``columns_of``."""
    own: dict[str, Any] = {k: v for k, v in columns.items() if k in _COLUMN_FIELDS}
    further = {name: array for name, array in columns.items() if name not in own}
    return Weights(**header._asdict(), **own, further=further)


def join_columns(parts: Sequence[Arrays]) -> Arrays:
    """Concatenate batches."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def sigmas_of(item: Weights | Header) -> Arrays:
    """Every process's sigma_obs by its name, and ln of its ratios by NAME_variations."""
    built_in = {k: v for k, v in item.normalisation._asdict().items() if v is not None}
    return built_in | dict(item.further_sigma)


def with_sigmas(header: Header, sigmas: Mapping[str, np.ndarray]) -> Header:
    """The inverse of ``sigmas_of``."""
    further = {name: each for name, each in sigmas.items() if name not in Normalisation._fields}
    normalisation = Normalisation(sigmas["signal"], sigmas.get("background"))
    return header._replace(normalisation=normalisation, further_sigma=further)


def unlike(first: Weights | Header, second: Weights | Header, *sections: str) -> list[str]:
    """What differs between the models, the parameters and these sections of two weights."""
    keys = differences(first, second, *sections)
    if first.parameters != second.parameters:
        keys.append("their parameters")
    # Older files name their parton densities, but sigma_obs betrays two sets under one name.
    unrecorded = first.identity.pdf is None or second.identity.pdf is None
    if unrecorded and not keys and first.config.grid == second.config.grid:
        one, other = (np.nan_to_num(item.normalisation.signal) for item in (first, second))
        if not np.allclose(one, other, rtol=2e-3):
            keys.append("sigma_obs, and so presumably in their parton densities")
    return keys


def obstacles(first: Header, second: Header, *sections: str) -> list[str]:
    """Why two sets of weights are not parts of one sample."""
    scales = {item.provenance.get("scale_jets", 1.0) for item in (first, second)}
    return unlike(first, second, "grid", *sections) + (["scale_jets"] if len(scales) > 1 else [])


def without_background(weights: Weights) -> Weights:
    """The weights as a run with the background switched off would have given them."""
    config = replace(weights.config, background=replace(weights.config.background, enabled=False))
    gone = "background_variations"
    return replace(
        weights,
        config=config,
        normalisation=weights.normalisation._replace(background=None),
        log_background=None,
        background_error=None,
        further={k: v for k, v in weights.further.items() if k != gone},
        further_sigma={k: v for k, v in weights.further_sigma.items() if k != gone},
    )


def keeping(weights: Weights, names: Iterable[str]) -> Weights:
    """The weights with only these of their parameters, and the others at their nominal values.

    If any is kept, all is on the grid that their ratios have.
    """
    kept = tuple(parameter for parameter in weights.parameters if parameter.name in set(names))
    ratios = weights.further_sigma.get("signal_variations")
    if kept and ratios is not None and ratios.shape[2:] != weights.log_signal.shape[1:]:
        weights = _thinned(weights)
    if kept == weights.parameters:
        return weights
    stored, rows = variations(weights.parameters), variations(kept)

    def at_rows(ratios: np.ndarray) -> np.ndarray:
        if all(row in stored for row in rows):
            return ratios[:, [stored.index(row) for row in rows]]
        return np.moveaxis(np.tensordot(to_rows(weights.parameters, rows), ratios, (1, 1)), 0, 1)

    def pick(arrays: Mapping[str, np.ndarray]) -> Arrays:
        return {k: at_rows(v) if k.endswith("_variations") else v for k, v in arrays.items()}

    further = pick(weights.further)
    return replace(
        weights, parameters=kept, further=further, further_sigma=pick(weights.further_sigma)
    )


def _thinned(weights: Weights) -> Weights:
    """With the densities and sigma_obs at the values of the thinned grid alone."""
    grid = weights.config.grid
    masses, scales = grid.places_of(grid.thinned())
    columns, sigmas = columns_of(weights), sigmas_of(weights)
    for process in weights.processes:
        places = np.s_[:, masses, scales] if sigmas[process].ndim == 3 else np.s_[:, scales]
        columns[f"log_{process}"] = columns[f"log_{process}"][places]
        sigmas[process] = sigmas[process][places]
    columns.pop("log_assignments", None)
    header = header_of(weights)._replace(config=replace(weights.config, grid=grid.thinned()))
    return from_columns(with_sigmas(header, sigmas), columns)


def log_probability(weights: Weights, process: str) -> np.ndarray:
    """ln P as (events, 1 + variations, masses or 1, scales), the nominal point first."""
    columns = columns_of(weights)
    sigmas = sigmas_of(weights)
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = (columns[f"log_{process}"] - np.log(sigmas[process])[weights.channel])[:, None]
    if weights.parameters:
        key = f"{process}_variations"
        varied = logs + columns[key] - sigmas[key][weights.channel]
        logs = np.concatenate([logs, varied], axis=1)
    return logs if logs.ndim == 4 else logs[:, :, None]
