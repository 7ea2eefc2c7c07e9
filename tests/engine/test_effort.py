"""The schedule on a tilted ridge, whose integral is known, with no process in between."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxme.engine import proposals
from jaxme.engine.integrate import integrate
from jaxme.engine.lottery import draw_slots
from jaxme.engine.problem import Effort, Pilot, Problem, Setup, Slots, Variable
from jaxme.qmc.maps import make_map, unit_map
from jaxme.tuning import ACCELERATOR, tuned

FIRST, SECOND = np.array([0.9, 1.0, 1.2]), np.array([0.95, 1.1])
VARIABLES = (Variable("x", -8, 10, 0.7), Variable("y", -9, 7, 0.7), Variable("z", -5, 6, 0.7))
PILOTS = (Pilot(256, 30), Pilot(768), Pilot(3072), Pilot(3072, share=0.2))
INFLUENCE = Effort(0.03, 2**20, 1600.0, levers=(0.2, 0.1), pilots=PILOTS)


@dataclass(frozen=True)
class Ridge:
    """x is normal about 2 a, y about b - x with a width given by the slot, and z about 1."""

    def prepare(self, shared, data):
        return data

    def proposal(self, shared, data, centres):
        return 1 / (1 + centres**2 / 4)

    def __call__(self, shared, settings, width, points, volume):
        a, b = shared[0][:, None, None], shared[1][None, :, None]
        x, y, z = points
        square = (x - 2 * a) ** 2 + ((y + x - b) / width) ** 2 + (z - 1) ** 2
        return a**3 / b * jnp.exp(-square / 2) / width * volume


def problem(effort):
    def setup_fn(first, second):
        return Setup((jnp.asarray(first), jnp.asarray(second)), VARIABLES)

    grid = tuple(FIRST), tuple(SECOND)
    return Problem(Ridge(), setup_fn, grid, (0.01, 0.01), 7.0, effort, "float32")


def precisely(precision):
    return Effort(precision, 2**20, pilots=PILOTS)


def slots(events, width=0.5, each=2):
    """The factors of an event's slots add up to 1e-30, which only the host can hold."""
    owner = np.repeat(np.arange(events), each)
    factor = np.resize(np.arange(1, each + 1) / (each * (each + 1) / 2), len(owner)) * 1e-30
    return Slots(np.full(len(owner), width), owner, np.arange(len(owner), dtype="uint32"), factor)


TRUTH = np.log(7e-30 * (2 * np.pi) ** 1.5 * FIRST[:, None] ** 3 / SECOND)


def run(effort, events=400, **options):
    return integrate(problem(effort), slots(events, **options), events)


def pulls(found):
    """At the peak, which is the last row's first node."""
    return (found.log_density - TRUTH)[:, 2, 0] / found.error


def test_a_precision_is_met_with_an_honest_error():
    found = run(precisely(0.01))
    assert (found.status == "ok").all() and np.mean(found.error <= 0.01) > 0.9
    assert np.std((found.log_density - TRUTH)[:, 2, 0]) < 0.01
    assert 0.55 < np.mean(np.abs(pulls(found)) < 1) < 0.75
    assert abs(pulls(found).mean()) < 3.5 * pulls(found).std() / 20


def test_a_rival_saves_points_and_the_errors_say_so():
    heights = np.resize([-np.inf, 0.0, 8.0], 600)
    found = run(INFLUENCE._replace(log_rival=heights[:, None] + TRUTH[2]), 600)
    points, errors = (array.reshape(-1, 3).mean(axis=0) for array in (found.points, found.error))
    assert points[0] > 1.3 * points[1] > 1.3**2 * points[2] and errors[2] > 2 * errors[0]
    for group in pulls(found).reshape(-1, 3).T:
        assert 0.53 < np.mean(np.abs(group) < 1) < 0.8


def test_noise_does_not_lower_the_logarithm():
    """One block has an error of over 10%, which alone would cost half its square."""
    found = run(Effort(0.5, 256, gain=1e-3), 6000, each=1)
    miss = (found.log_density - TRUTH)[:, 2, 0]
    error = miss.std() / len(miss) ** 0.5
    assert miss.var() / 2 > 6 * error and abs(miss.mean()) < 3 * error


@dataclass(frozen=True)
class Spiked(Ridge):
    """A tenth of the integral lies in stripes of z, too fine for any proposal to find."""

    def __call__(self, shared, settings, width, points, volume):
        stripes = (37 * points[2]) % 1 < 1 / 1000
        return super().__call__(shared, settings, width, points, volume) * (0.9 + 100 * stripes)


def test_a_heavy_point_changes_no_decision():
    """Adding points after one, or starting again, would leave these integrals 2% low."""
    effort = INFLUENCE._replace(gain=800.0)
    found = integrate(replace(problem(effort), integrand=Spiked()), slots(3000, each=1), 3000)
    miss = (found.log_density - TRUTH)[:, 2, 0]
    error = miss.std() / len(miss) ** 0.5
    assert error < 0.003 and abs(miss.mean()) < 3 * error
    assert abs(np.corrcoef(miss, np.log(found.points))[0, 1]) < 3.5 / len(miss) ** 0.5


def test_a_lottery_is_in_the_error_and_leaves_the_logarithm():
    every = slots(6000, each=16)._replace(labels={})
    drawn = draw_slots(every, every.factor * np.resize([3, 0.5, 1, 0.7], len(every.owner)), 0.05)
    assert len(drawn.owner) < 0.8 * len(every.owner)
    found = integrate(problem(INFLUENCE._replace(gain=200.0)), drawn, 6000)
    miss = (found.log_density - TRUTH)[:, 2, 0]
    assert np.mean(found.error**2) == pytest.approx(miss.var(), rel=0.2)
    error = miss.std() / len(miss) ** 0.5
    assert miss.var() / 2 > 4 * error and abs(miss.mean()) < 2.5 * error


def test_a_lever_asks_for_points_where_the_slope_is_noisy():
    points = [run(INFLUENCE._replace(levers=pair), 50).points.mean() for pair in ((0, 0), (3, 0))]
    assert points[1] > 1.5 * points[0]


def test_a_hard_event_gets_more_points_but_not_without_end():
    easy, hard = (run(INFLUENCE, 20, width=width) for width in (1.0, 0.01))
    exact = run(precisely(np.median(easy.error)), 20, width=0.01)
    assert 3 * easy.points.mean() < hard.points.mean() < exact.points.mean() / 3


def test_the_point_limit_is_reported():
    assert set(run(Effort(0.001, 1024), 3).status) == {"point limit reached"}


@pytest.mark.slow
def test_lanes_and_capacity_leave_the_result():
    expected = run(INFLUENCE, 40)
    with tuned(ACCELERATOR._replace(events=8, capacity=24, lanes=16)):
        found, crowded = run(INFLUENCE, 40), run(INFLUENCE, 2, each=30)
    # Other rounding may turn a plan, and then an event has other points.
    assert np.median(np.abs(found.log_density - expected.log_density)) < 1e-4
    assert np.abs(pulls(found)).max() < 6
    assert np.abs(pulls(crowded)).max() < 4 and crowded.error.max() < 0.05


@dataclass(frozen=True)
class Cliff(Ridge):
    """Nothing is left below a = 0.92."""

    def __call__(self, shared, settings, width, points, volume):
        whole = super().__call__(shared, settings, width, points, volume)
        return jnp.where(shared[0][:, None, None] < 0.92, 0, whole)


@pytest.mark.slow
def test_an_empty_node_costs_no_other():
    first = np.linspace(0.9, 1.2, 5)
    grid = {"integrand": Cliff(), "grid": (tuple(first), tuple(SECOND)), "spacings": (1.0, 1.0)}
    found = integrate(replace(problem(INFLUENCE), **grid), slots(3), 3)
    assert (found.status == "ok").all()
    expected = TRUTH[0] + 3 * np.log(first / FIRST[0])[:, None]
    assert np.abs(found.log_density[:, 1:] - expected[1:]).max() < 0.15
    assert (found.log_density[:, 0] < expected[0] - 20).all()


def test_events_without_slots_and_slots_without_a_factor():
    some = slots(2)._replace(owner=np.array([1, 1, 3, 3]), factor=np.array([1e-30, 0, 0, 0]))
    found = integrate(problem(INFLUENCE), some, 4, keep_slots=True)
    assert found.status.tolist() == ["zero density", "ok", "zero density", "zero density"]
    np.testing.assert_allclose(np.log(found.by_slot[0]), TRUTH, atol=0.1)
    assert not found.by_slot[1:].any()


def test_a_value_that_is_no_number_is_reported():
    some = slots(2)._replace(data=np.array([0.5, np.nan, 0.5, 0.5]))
    assert integrate(problem(INFLUENCE), some, 2).status.tolist() == ["not finite", "ok"]


def test_a_negative_term_is_reported_and_not_dropped():
    some = slots(2)._replace(data=np.array([-0.5, 0.5, 0.5, 0.5]))
    assert integrate(problem(INFLUENCE), some, 2).status.tolist() == ["not finite", "ok"]


@jax.jit
def draw(space, proposal, u):
    points = space.draw(*jax.tree.map(lambda array: array[None], (proposal, u)))
    return jax.tree.map(lambda array: array[0], points)


def test_proposals_learn_a_correlation():
    space = proposals.make_space(VARIABLES, "float32")
    guess = Ridge().proposal(None, None, space.centres)
    proposal = jax.jit(proposals.make_proposal)(guess, jnp.eye(3), jnp.zeros(3, bool))
    rng, noise = np.random.default_rng(0), []
    observe, adapt = map(jax.jit, (proposals.observe, proposals.adapt))
    for _ in range(5):
        u = rng.uniform(1e-6, 1 - 1e-6, (3, 8192)).astype("float32")
        points = draw(space, proposal, u)
        weight = Ridge()((FIRST[:1], SECOND[:1]), {}, 0.5, points.values, points.volume)[0, 0]
        noise.append(weight.std() / weight.mean())
        assert abs(np.log(7e-30 * float(weight.mean())) - TRUTH[0, 0]) < 4 * noise[-1] / 8192**0.5
        proposal = adapt(space, proposal, observe(space, points, weight))
    correlation = proposal.mixing @ proposal.mixing.T
    assert correlation[0, 1] < -0.7 and abs(correlation[0, 2]) < 0.1
    assert noise[-1] < 0.8 < 4 < noise[0]  # no product of histograms gets below 1.1


def test_an_idle_variable_stays_uniform_and_apart():
    space = proposals.make_space(VARIABLES, "float32")
    guesses = Ridge().proposal(None, None, space.centres)[None] * np.float32([[1], [0], [1]])
    blank = proposals.first_proposals(guesses)
    first, _ = jax.jit(proposals.adapted, static_argnums=0)(1, space, blank, np.ones(1, bool))
    first = jax.tree.map(lambda array: array[0], first)
    u = np.random.default_rng(0).uniform(1e-6, 1 - 1e-6, (3, 256)).astype("float32")
    points = draw(space, first, u)
    # Weights that would teach every variable and every pair something
    experience = jax.jit(proposals.observe)(space, points, 1 / (1 + points.values.sum(axis=0) ** 2))
    learned = jax.jit(proposals.adapt)(space, first, experience)
    np.testing.assert_allclose(learned.mass[1], 1 / proposals.CELLS, rtol=1e-4)
    np.testing.assert_array_equal(learned.mixing[1], [0, 1, 0])
    assert learned.mixing[2, 1] == 0 and abs(learned.mixing[2, 0]) > 0.01
    assert np.abs(learned.mass[0] / first.mass[0] - 1).max() > 0.05


def test_the_compiled_quantiles_are_numpys():
    mass = np.random.default_rng(1).lognormal(0, 2, (3, 128))
    expected = make_map(np.linspace(0, 1, 129), mass, 64)
    np.testing.assert_allclose(unit_map(jnp.asarray(mass), 64), expected, atol=1e-4)
