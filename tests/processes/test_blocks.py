"""The blocks together, as the kernels run them, against the determinant of their own map."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit
from support import DATA, DEMO, reaction

import jaxme
from jaxme.api.models import load_theory
from jaxme.chains.phase_space import two_body
from jaxme.engine.compiled import cast
from jaxme.physics.vectors import FourVector, add, dot
from jaxme.processes import integrand
from jaxme.processes.assignments import choices
from jaxme.processes.production import on_device

TWINS = ((2, 3),)


def test_the_number_of_assignments():
    assert [len(choices(4, TWINS, True, jets)) for jets in (4, 5, 6)] == [60, 180, 420]
    assert [len(choices(4, TWINS, False, jets)) for jets in (4, 5, 6)] == [12, 60, 180]
    assert [len(choices(2, (), lost, 3)) for lost in (False, True)] == [6, 12]


def test_a_two_body_decay_has_its_masses_and_its_volume(x64):
    parent = FourVector(np.sqrt(100.0**2 + 2900), 20.0, -30.0, 40.0)
    one, other, volume = two_body(parent, 1e4, 3600.0, 0.0, np.array([0.3, 0.8]))
    np.testing.assert_allclose(add(one, other), parent)
    np.testing.assert_allclose([dot(one, one), dot(other, other)], [3600, 0], atol=1e-8)
    assert volume == pytest.approx(np.pi / 2 * (1 - 0.36))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("preset", "lost", "name"),
    [
        ("tevatron", None, None),
        ("tevatron-v2", 3, None),
        ("tevatron-dilepton-v2", 1, None),
        ("lhc-v2", 2, "thq"),
        ("lhc-dilepton", None, "ww"),
        *(pytest.param("tevatron-v2", i, None, marks=pytest.mark.release) for i in (None, 0, 1)),
        pytest.param("tevatron-dilepton", None, None, marks=pytest.mark.release),
        *(pytest.param("lhc-v2", i, "thq", marks=pytest.mark.release) for i in (None, 3)),
        pytest.param("lhc", None, "wbb", marks=pytest.mark.release),
        pytest.param("lhc-dilepton", None, "tw_dilepton", marks=pytest.mark.release),
    ],
)
def test_the_legs_meet_their_constraints_and_fill_their_phase_space(preset, lost, name, x64):
    """A leg with a direction has (E / 2) dE, and one without d^3p / (2E). Leptons are exact."""
    config = jaxme.load_config(preset, detector={"leptons": {"smear": False}})
    theory = load_theory(config, signal=name and reaction(name))
    signal, file = theory.processes[0], DATA / "dilepton_events.csv" if "di" in preset else DEMO
    events = jaxme.read_events(file, theory.config, max_events=1)[0]
    chain, data = signal.reaction.chain, signal.slots(theory.model, events).data
    model, tables = on_device(theory.model, signal.tabulate, [172.5], [1.0], float)
    names = [each.name for each in signal.variables(model, np.array([172.5]))]
    every = names + [path for path, each in chain.resonances.items() if each.is_held]
    x = jnp.array([0.37 if "lost" in n or "neutrino" in n else 0.02 for n in every])
    idle = np.array(["lost" in n and lost is None for n in every])
    free = [*chain.legs("neutrino"), *([] if lost is None else [chain.quarks[lost]])]

    def solve(x, slot):
        """The mass of a Higgs that is held on its pole stands in for the variable that it lacks."""
        slot, rows = signal.prepare(model, tables, slot), x[: len(names), None]
        own = model.at({"MH": (125**2 + x[-1]) ** 0.5}) if len(x) > len(names) else model
        scene = integrand.scene_of(signal.reaction.response(own), tables, slot, rows)
        decay, jacobians = jax.tree.map(jnp.squeeze, integrand.place(scene))
        legs = chain.legs("neutrino", "light", "b")
        parts = [c for n in legs for c in decay.momenta[n][slice(1, 4) if n in free else slice(1)]]
        return jnp.array(parts), (decay, jnp.prod(jnp.array(jacobians)))

    slopes_fn, checked = jax.jit(jax.jacfwd(solve, has_aux=True)), 0
    for row in np.flatnonzero((data.lost == (np.arange(len(chain.quarks)) == lost)).all(axis=1)):
        slot = jax.tree.map(lambda a, i=row: a[i], data)
        slopes, (decay, jacobian) = jax.device_get(slopes_fn(x, slot))
        # Above its pole, a lone W's two roots are one. All four parts of its variable then overlap.
        if jacobian > 0 and decay.virtualities.get("w_lep", 0) < 84**2:
            for path in chain.nodes:
                p = decay.total(chain, path)
                assert dot(p, p) == pytest.approx(decay.virtualities.get(path, 0), abs=0.05)
            each = [1 / (2 * p.e) if n in free else p.e / 2 for n, p in decay.momenta.items()]
            volume = abs(np.linalg.det(slopes[:, ~idle])) * np.prod(each)
            # A lone W's neutrino is reached from two parts of its variable, and a little from more.
            covers, rel = (2, 1e-2) if name in ("ww", "wbb", "tw_dilepton") else (1, 1e-3)
            assert covers * jacobian == pytest.approx(volume, rel=rel)
            checked += 1
    assert checked


@pytest.mark.slow
def test_a_lost_b_along_its_lepton_counts_for_nothing():
    """Its neutrino has 10^10 GeV, and so the other one overflows."""
    theory = load_theory("tevatron-dilepton-v2")
    signal = theory.processes[0]
    events = jaxme.read_events(DATA / "dilepton_events.csv", theory.config, max_events=1)[0]
    data = signal.slots(theory.model, events).data
    row = data.lost[:, 0].argmax()
    slot = jax.tree.map(lambda array: cast(np.asarray(array[row]), np.float32), data)
    model, tables = on_device(theory.model, signal.tabulate, [172.5], [1.0], np.float32)
    variables = signal.variables(model, np.array([172.5]))
    rng = np.random.default_rng(0)
    points = {each.name: rng.uniform(each.low, each.high, 256) for each in variables}
    x, y, z = slot.leptons[0].direction
    points["lost"] = expit(np.arctanh(z) + rng.normal(0, 1e-4, 256))
    points["lost_angle"] = np.full(256, np.arctan2(y, x) / (2 * np.pi) + 0.5)

    @jax.jit
    def values_fn(slot, points):
        slot = signal.prepare(model, tables, slot)
        return signal.values(model, tables, slot, slot, points, jnp.ones(256))

    assert (values_fn(slot, np.array(list(points.values()), np.float32)) == 0).all()
