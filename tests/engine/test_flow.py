"""A network's proposals have the density that they claim, whatever its weights are."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import qmc

from jaxme.engine import mixtures
from jaxme.engine.flow import make_flow, new_network
from jaxme.engine.integrate import integrate
from jaxme.engine.problem import Effort, Pilot, Problem, Setup, Slots, Variable
from jaxme.qmc.circle import turns_of

VARIABLES = (
    Variable("angle", -1.0, 3.0, 0.3, periodic=True),
    Variable("x", -2.0, 5.0, 0.6),
    Variable("share", 0.0, 1.0, 0.05),
)


def random_network(seed):
    rng = np.random.default_rng(seed)
    network = new_network(rng.normal(size=(50, 2)), len(VARIABLES), rng)
    return network | {"outward": 4 * network["outward"], "weights_3": 5 * network["weights_3"]}


@pytest.mark.parametrize("kind", [mixtures.Line, mixtures.Circle])
def test_a_mixture_draws_from_its_density(kind, x64):
    numbers = np.random.default_rng(0).normal(size=(mixtures.NUMBERS, 1))
    z, density, _ = kind(jnp.asarray(numbers)).draw((jnp.arange(2**16) + 0.5) / 2**16)
    edges = np.linspace(0, 1, 21) if kind is mixtures.Circle else np.linspace(-6, 6, 21)
    # The mean of 1 / density over the points of a bin is that bin's width.
    widths = np.histogram(z, edges, weights=1 / np.asarray(density))[0] / len(z)
    np.testing.assert_allclose(widths, np.diff(edges), rtol=0.02)


def test_the_arctangent_is_numpys(x64):
    angle = np.linspace(-1.57, 1.57, 101)
    found = turns_of(3 * jnp.cos(angle), 3 * jnp.sin(angle))
    np.testing.assert_allclose(found, angle / (2 * np.pi), atol=1e-9)


def test_training_sees_the_density_that_was_drawn_from():
    flow = make_flow(random_network(1), VARIABLES, "float32")
    context = flow.read(jnp.array([[0.3, -1.0]]))
    points = flow.draw(context, qmc.Sobol(3, seed=0).random(256).T[None].astype("float32"))
    share, inside = points.values[0, 2], np.asarray(points.volume[0] > 0)
    inside = inside & (np.abs(share - 0.5) < 0.49)
    fixed = 4 * flow.unit[1] * share * (1 - share)
    expected = (fixed / points.volume[0])[inside]
    assert inside.mean() > 0.6
    np.testing.assert_allclose(
        jnp.exp(flow.log_density(context, points.scores))[0, inside], expected, rtol=1e-3
    )


@dataclass(frozen=True)
class Product:
    """It has not vanished at any limit, and its integral is 8 a (1 - e^-7) / 3."""

    def prepare(self, shared, data):
        return data

    def features(self, shared, data):
        return data

    def __call__(self, shared, settings, data, points, volume):
        angle, x, share = points
        value = (1 + angle) * jnp.exp(-(x + 2)) * share**2
        return shared[:, None, None] * (value * volume)[None, None]


@pytest.mark.parametrize("seed", [2, 3])
def test_a_poor_network_costs_noise_and_no_bias(seed):
    def setup_fn(first, second):
        return Setup(jnp.asarray(first), VARIABLES)

    effort = Effort(0.03, 2**20, gain=3000.0, pilots=(Pilot(128, share=0.2),))
    grid, count = ((1.0, 2.0), (1.0,)), 1000
    problem = Problem(
        Product(), setup_fn, grid, (1, 1), 1.0, effort, "float32", network=random_network(seed)
    )
    data = np.random.default_rng(0).normal(size=(count, 2))
    slots = Slots(data, np.arange(count), np.arange(count, dtype="uint32"), np.ones(count))
    found = integrate(problem, slots, count)
    miss = found.log_density[:, 1, 0] - np.log(16 * (1 - np.exp(-7)) / 3)
    assert 0.01 < miss.std() < 0.2 and abs(miss.mean()) < 3 * miss.std() / count**0.5
    assert 0.55 < np.mean(np.abs(miss) < found.error) < 0.75
