"""The whole pass over a batch, as one compiled program.

1. Every slot gets a proposal, from a network or from the integrand's own guess, and one block.
2. Further pilots go to the slots that matter. Without a network, their proposals adapt to them.
3. The pilots' variances say how many points each slot needs. The pilots are then discarded.
4. Every slot draws that many fresh points, and those alone give the result.

No decision depends on a point that enters the result. Adding points after a heavy one, or keeping a
pilot that looks negligible, would bias it low. Every decision uses the event's own numbers alone.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxme.engine.batch import Batch
from jaxme.engine.estimate import Estimate, estimate
from jaxme.engine.flow import Flow
from jaxme.engine.interpolation import Axes
from jaxme.engine.kernel import REPLICAS, Emphasis, Sampler
from jaxme.engine.noise import Noise, Stakes, judge_noise
from jaxme.engine.planning import Goal, needed_points, pilot_points
from jaxme.engine.problem import Integrand, Pilot
from jaxme.engine.proposals import adapted, first_proposals
from jaxme.engine.tally import Tally, extended, replicas, restarted
from jaxme.qmc.fusion import pin
from jaxme.tuning import current_tuning


class Level(NamedTuple):
    """What all batches share on one choice of nodes."""

    axes: Axes
    shared: Any
    sampler: Sampler


class Outcome(NamedTuple):
    """One row per slot, but for the estimate."""

    estimate: Estimate
    batch: Batch  # with its data prepared
    tally: Tally
    needed: Array  # points, by the pilots
    reach: Array  # of ``Noise``, by the pilots
    spent: Array  # points, with the pilots


class _State(NamedTuple):
    tally: Tally
    noise: Noise
    emphasis: Emphasis | None
    spent: Array


def _prepared(integrand: Integrand, shared: Any, batch: Batch) -> Batch:
    return batch._replace(
        data=pin(jax.vmap(lambda row: integrand.prepare(shared, row))(batch.data))
    )


def _first_state(integrand: Integrand, level: Level, batch: Batch) -> _State:
    axes, shared, sampler = level
    count = jnp.zeros(len(batch.key), jnp.int32)
    ones = jnp.ones((len(count), *(len(axis.nodes) for axis in axes)), batch.factor.dtype)
    proposals: Any
    if isinstance(sampler, Flow):
        features = jax.vmap(lambda row: integrand.features(shared, row))(batch.data)
        proposals, experience, emphasis = sampler.read(pin(features)), None, None
    else:
        guesses = jax.vmap(lambda row: integrand.proposal(shared, row, sampler.centres))(batch.data)
        proposals, experience = first_proposals(pin(guesses))
        # Nothing is known of the integral's size yet. This scale suits the built-in integrands.
        emphasis = Emphasis(1e-6 * ones, ones, 0 * ones[:, 1:])
    sums = jnp.zeros((*ones.shape, REPLICAS), ones.dtype)
    noise = Noise._make(0 * batch.factor for _ in Noise._fields)
    return _State(Tally(proposals, experience, sums, count, count), noise, emphasis, count)


def whole_pass(
    integrand: Integrand, level: Level, stakes: Stakes, goal: Goal, pilots: Pilot, batch: Batch
) -> Outcome:
    """``pilots`` has arrays with one entry for each round. The integrand is compiled only once."""
    axes, shared, sampler = level
    batch, last = _prepared(integrand, shared, batch), len(pilots.points) + 1

    def needed_by(state: _State) -> Array:
        points = (state.tally.blocks * sampler.block).astype(batch.factor.dtype)
        return needed_points(goal, batch, state.noise, points)

    def sample(state: _State, blocks: Array, is_last: Array) -> _State:
        tally = state.tally
        if isinstance(sampler, Flow):
            tally = restarted(tally, (blocks > 0) & is_last)
        else:
            rows = tally.proposals, tally.experience
            proposals, experience = adapted(current_tuning().lanes, sampler, rows, blocks > 0)
            tally = restarted(
                tally._replace(proposals=proposals, experience=experience), blocks > 0
            )
        more = extended(integrand, shared, sampler, batch, tally, blocks, state.emphasis, ~is_last)
        return state._replace(tally=more, spent=state.spent + more.blocks - tally.blocks)

    def judged(state: _State) -> _State:
        noise, emphasis = judge_noise(stakes, batch, replicas(sampler, batch, state.tally))
        return state._replace(noise=noise, emphasis=state.emphasis and emphasis)

    def one_round(number: Array, carried: tuple[_State, Array]) -> tuple[_State, Array]:
        state, _ = carried
        needed, is_pilot = needed_by(state), (number > 0) & (number < last)
        pilot = jax.tree.map(lambda array: array.at[number - 1].get(mode="clip"), pilots)
        points = jnp.where(is_pilot, pilot_points(goal, state.noise, needed, pilot), needed)
        blocks = jnp.round(jnp.minimum(points, goal.limit) / sampler.block).astype(jnp.int32)
        blocks = jnp.where(batch.real, jnp.where(is_pilot, blocks, jnp.maximum(blocks, 1)), 0)
        state = sample(state, blocks, number == last)
        return jax.lax.cond(
            blocks.any() & (number < last), judged, lambda same: same, state
        ), needed

    first = _first_state(integrand, level, batch), 0 * batch.factor
    state, needed = jax.lax.fori_loop(0, last + 1, one_round, first)
    found = estimate(axes, batch, replicas(sampler, batch, state.tally))
    tally = state.tally._replace(experience=None)
    return Outcome(found, batch, tally, needed, state.noise.reach, state.spent * sampler.block)


def on_more_nodes(
    integrand: Integrand, level: Level, batch: Batch, before: Outcome, events: Array
) -> Outcome:
    """The very same points of these ``events`` again, on the nodes of a finer level."""
    axes, shared, sampler = level
    batch, blocks = _prepared(integrand, shared, batch), before.tally.blocks
    shape = len(blocks), len(axes[0].nodes), len(axes[1].nodes), REPLICAS
    tally = before.tally._replace(sums=jnp.zeros(shape, batch.factor.dtype), blocks=0 * blocks)
    blocks = jnp.where(events[batch.owner], blocks, 0)
    tally = extended(integrand, shared, sampler, batch, tally, blocks)
    found = estimate(axes, batch, replicas(sampler, batch, tally))
    spent = before.spent + blocks * sampler.block
    return before._replace(estimate=found, batch=batch, tally=tally, spent=spent)
