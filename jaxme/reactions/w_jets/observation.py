"""Weighted W + 4 partons as they are measured and selected."""

from collections.abc import Iterator, Mapping
from functools import reduce
from itertools import islice
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.detector.acceptance import JetLists, Observed
from jaxme.detector.events import BOTTOM, CHANNELS
from jaxme.detector.model import Model
from jaxme.detector.parts.jets import measure_jets
from jaxme.detector.parts.recoil import draw_vector
from jaxme.detector.plain import select
from jaxme.detector.responses import response_of
from jaxme.engine.compiled import compiled
from jaxme.processes.forward.unweighting import Trials, join_trials, stacked
from jaxme.processes.production import Rows, for_each, settings_of
from jaxme.reactions.w_jets import showers
from jaxme.reactions.w_jets.partons import particle
from jaxme.reactions.w_jets.proposal import absorb
from jaxme.reactions.w_jets.simulation import Block, simulate

#: Uniform numbers for the four jets, the lepton, the noise and the tags
_MEASURED = 8
#: So many blocks are unweighted together, since their weights are very uneven.
_BLOCKS_AT_ONCE = 8


def _spare(model: Model) -> int:
    showered = response_of(model.config).whole_event
    return _MEASURED + (showers.dimension(model.config) if showered else 2)


def _observe(model: Model, block: Block, flavour: Any, kjes: Array) -> Observed:
    weight, partons, is_b, u = block
    quarks = [particle(partons.jets, i) for i in range(4)]
    jets = measure_jets(model, quarks, list(is_b), u[:4], kjes.max())
    truth: dict[str, Any] = {"charge": [jnp.where(partons.positive, 1, -1)]}
    if response_of(model.config).whole_event:
        fourth_pt = reduce(jnp.minimum, jets.pt)
        others, rate, q = showers.draw_softer(model, kjes.max() * fourth_pt, u[_MEASURED:])
        partons = absorb(partons, jnp.stack(q)[:, None])
        hardest = (others.pt * others.present).max(axis=0, initial=0)
        weight = jnp.where(kjes * fourth_pt > hardest, weight * rate, 0)
        truth["jet_flavour"] = list(BOTTOM * is_b)
    else:
        others = JetLists(u[:0] > 0, u[:0], u[:0], u[:0], u[:0] > 0)
        q = draw_vector(model.detector.met, u[5], u[6])
        if model.config.detector.met.constrain:
            own = draw_vector(model.detector.pair_pt, *u[_MEASURED:])
            q = q[0] + own[0], q[1] + own[1]
    lepton = [particle(partons.leptons, 0)], [flavour], u[4:5]
    event = select(model, lepton, jets, others, q, kjes, u[7:8])
    wanted = jnp.asarray(np.isin(CHANNELS, model.config.selection.leptons))[flavour]
    weight = jnp.where(wanted & (event.weight > 0), weight * event.weight, 0)
    return Observed(weight, event.columns | truth)


@compiled
def _sums(model: Model, block: Block, kjes: Array, settings: Mapping[str, Array]) -> Array:
    given = block, np.arange(2)[:, None, None], kjes[:, None]
    return for_each(settings, lambda row: _observe(model.at(row), *given).weight.sum(axis=-1))


@compiled
def _trials(model: Model, block: Block, kjes: Array, u: Array) -> tuple[Array, dict[str, Array]]:
    """Each point in one channel, drawn by weight, so that no point is used twice."""
    electron, muon = _observe(model, block, np.arange(2)[:, None], kjes).weight
    event = _observe(model, block, (u * (electron + muon) >= electron) * 1, kjes)
    return electron + muon, stacked(event.columns, len(u))


def _blocks(model: Model, kjes: Any, seed: int, kernel: Any, more_fn: Any) -> Iterator[Any]:
    """``kernel(model, block, kjes, more_fn(block))`` without end, in the configured precision."""
    dtype = model.config.integration.dtype
    with jax.enable_x64(dtype == "float64"):
        model = jax.device_put(model.for_kernel(dtype))
    blocks = simulate(model, np.max(kjes), seed, _spare(model))
    while True:
        with jax.enable_x64(dtype == "float64"):
            block = next(blocks)
            arrays = jax.tree.map(lambda a: np.asarray(a, dtype), (kjes, more_fn(block)))
            found = jax.device_get(kernel(model, block, *arrays))
        yield found


def estimates(model: Model, rows: Rows, scales: np.ndarray) -> Iterator[np.ndarray]:
    """Of sigma_obs in pb for both charges, as (rows, channels, scales)."""
    return _blocks(model, scales, 0x5167, _sums, lambda _: settings_of(model, rows))


def weighted_trials(model: Model, kjes: float, seed: int) -> Iterator[Trials]:
    rng = np.random.default_rng([seed, 0xB6D])
    first = int(rng.integers(2**32))
    blocks = _blocks(model, kjes, first, _trials, lambda block: rng.random(len(block.weight)))
    while True:
        some = islice(blocks, _BLOCKS_AT_ONCE)
        yield join_trials(Trials(w, 1 - rng.random(len(w)), columns) for w, columns in some)
