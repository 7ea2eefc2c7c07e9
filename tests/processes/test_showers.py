"""The density of showered events against their generator, which shares none of its Jacobians."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import DEMO

import jaxme
from jaxme.api.models import load_theory
from jaxme.detector.events import B_HAD, B_LEP, LIGHT
from jaxme.processes.forward import trials
from jaxme.processes.weigh import integrals
from jaxme.reactions.top_pairs import LEPTON_JETS

PRESET = "tevatron-v2"
THEORY = load_theory(PRESET)


@pytest.fixture(scope="module")
def generated():
    return jaxme.generate(2400, PRESET, mt=170, kjes=1.03, seed=1)


def lost_quarks(events):
    """By event: whether the leptonic b, the hadronic b and a light quark are lost."""
    counts = [(events.jet_source == role).sum(axis=1) for role in (B_LEP, B_HAD, LIGHT)]
    return np.column_stack(counts) < [1, 1, 2]


@pytest.mark.slow
def test_each_kind_of_assignment_has_the_weight_that_the_generator_gives_it(generated):
    """P(truth is A | x) / P(truth is B | x) is their densities' ratio. So among events of the kinds
    A and B, the mean posterior of A is its share. The rare kinds are enriched and weighted back.
    """
    lost = lost_quarks(generated)
    kind = np.where(lost.any(axis=1), lost.argmax(axis=1), 3)
    rows = np.concatenate([np.flatnonzero(kind == each)[:48] for each in range(4)])
    events, signal = generated[rows], THEORY.processes[0]
    found = integrals(THEORY, signal, events, keep_slots=True)
    slots, terms = found.slots, found.by_slot[:, 10, 13]
    absent = slots.labels["jets"] < 0
    masks = [*absent.T[[0, 1, 3]], ~absent.any(axis=1)]
    sums = np.column_stack([np.bincount(slots.owner, terms * mask) for mask in masks])
    # With equal numbers of each kind, the prior is 1 / 4 in place of the generator's share.
    posterior = sums / np.bincount(kind)
    posterior /= posterior.sum(axis=1, keepdims=True)
    miss = posterior - np.eye(4)[kind[rows]]
    assert (np.abs(miss.mean(axis=0)) < 3 * miss.std(axis=0) / np.sqrt(len(rows))).all()
    assert posterior[np.arange(len(rows)), kind[rows]].mean() > 0.45


@pytest.mark.release
def test_a_mixture_with_extra_and_lost_jets_closes():
    events = jaxme.generate(448, PRESET, mt=170, kjes=1.03, signal_fraction=0.6, seed=2)
    assert set(np.isfinite(events.jet_pt).sum(axis=1)) == {4, 5, 6}
    weights = jaxme.compute_weights(events, PRESET)
    fit = jaxme.fit(weights)
    assert abs(fit.mt - 170) < 3 * fit.mt_error < 6 and abs(fit.kjes - 1.03) < 3 * fit.kjes_error
    assert abs(fit.signal_fraction - 0.6) < 3 * fit.signal_fraction_error < 0.1

    # Five jets or fewer, so that the arrays are narrower too.
    rows = np.flatnonzero(np.isnan(events.jet_pt[:, 5]))[[70, 3, 41]]
    again = jaxme.compute_weights(events[rows], PRESET)
    np.testing.assert_array_equal(again.log_signal, weights.log_signal[rows])
    np.testing.assert_array_equal(again.log_background, weights.log_background[rows])


def gaussian_jets(measured, parton, abs_eta, is_b):
    return jax.scipy.stats.norm.pdf(measured, 0.93 * parton, 5 + 0.1 * parton)


PLAIN = dict.fromkeys(("network", "masses", "displaced", "lost", "corrected"), False)


@pytest.mark.parametrize(
    ("switches", "jets", "options"),
    [
        (PLAIN, 4, {"values": {"resolution": 1.2, "top_width": 2.0}}),
        ({}, 7, {"values": {"b_scale": 1.1, "delta_mt": 3.0}, "transfer_fn": gaussian_jets}),
    ],
)
def test_other_settings_trace_in_float32(switches, jets, options):
    config = jaxme.load_config(PRESET, detector={"showers": switches}, selection={"max_jets": jets})
    theory = load_theory(config, **options)
    model, signal = theory.model, theory.processes[0]
    slots = signal.slots(model, jaxme.read_events(DEMO, max_events=2)[0])
    assert slots.data.lost.any() == config.detector.showers.lost
    slot = jax.tree.map(lambda array: jnp.asarray(array[0]), slots.data)

    def both(model, points, u):
        tables = LEPTON_JETS.tabulate(model, jnp.linspace(160, 180, 3), jnp.linspace(0.9, 1.1, 5))
        data = signal.prepare(model, tables, slot)
        density = signal.values(model, tables, data, data, points, jnp.ones(32))
        choice = 0, 1.0, np.arange(2).reshape(1, 2, 1, 1)
        return density, trials.simulate(signal.reaction, model, tables, choice, u, True).weight

    sizes = (
        len(signal.variables(model, np.array([172.0]))),
        trials.dimension(signal.reaction, model),
    )
    arrays = (jax.ShapeDtypeStruct((size, 32), np.float32) for size in sizes)
    found = jax.eval_shape(both, model.for_kernel(np.float32), *arrays)
    assert [a.shape for a in found] == [(3, 5, 32), (2, 5, 32)]
    assert all(a.dtype == np.float32 for a in found)
