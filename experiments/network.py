"""The rival of the matrix element: a neural network for four-jet Tevatron events.

One part rates each of the 12 assignments. Another turns each assignment's masses into votes for
(m_t, k), which are added up by those ratings. A sample's estimate is the mean over its events.
"""

from itertools import permutations
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxme
from jaxme.detector.events import B_HAD, B_LEP, LIGHT

#: The jets of the leptonic b, the hadronic b and the two light quarks
ORDERS = np.array([order for order in permutations(range(4)) if order[2] < order[3]])
#: The outputs are (m_t, k) less this, in units of their spread in training.
CENTRE, SPREAD = np.array([172.5, 1.0]), np.array([7.2, 0.046])
W_MASS = 80.4
STEPS, BATCH = 12_000, 256
#: The sample is read this often, each time in this many parts that have their own k.
PASSES, PARTS = 3, 40
#: The first so many features are all that a vote sees, besides the ratings.
VOTING_FEATURES = 15


class Examples(NamedTuple):
    features: np.ndarray  # (events, assignments, features)
    truth: np.ndarray  # (events, m_t or k)
    #: (events, assignments, part): whether all is right; the hadronic top; its W; the leptonic b
    right: np.ndarray


def momentum(pt, eta, phi, mass=0.0):
    """(E, x, y, z) along the first axis."""
    energy = np.hypot(pt * np.cosh(eta), mass)
    return np.stack([energy, pt * np.cos(phi), pt * np.sin(phi), pt * np.sinh(eta)])


def log_mass(p, usual):
    return np.log(np.sqrt(np.maximum(p[0] ** 2 - (p[1:] ** 2).sum(axis=0), 25)) / usual)


def rapidity(p):
    return np.arcsinh(p[3] / (np.hypot(p[1], p[2]) + 1e-3))


def delta_r(p, q):
    turn = np.angle((p[1] + 1j * p[2]) / (q[1] + 1j * q[2]))
    return np.hypot(turn, rapidity(p) - rapidity(q))


def neutrinos(events):
    """Both solutions of the W's mass, the more central first. Complex ones give their real part."""
    across = events.met_pt * np.cos(events.met_phi - events.lepton_phi)
    cosh = (W_MASS**2 / (2 * events.lepton_pt) + across) / events.met_pt
    middle = cosh * np.sinh(events.lepton_eta)
    gap = np.sign(middle) * np.sqrt(np.maximum(cosh**2 - 1, 0)) * np.cosh(events.lepton_eta)
    etas = np.arcsinh([middle - gap, middle + gap])
    return [momentum(events.met_pt, eta, events.met_phi)[..., None] for eta in etas]


def features(events):
    jets = momentum(events.jet_pt, events.jet_eta, events.jet_phi, events.jet_mass)[:, :, ORDERS]
    b_lep, b_had, one, two = quarks = np.moveaxis(jets, -1, 0)
    lepton = momentum(events.lepton_pt, events.lepton_eta, events.lepton_phi)[..., None]
    both = neutrinos(events)
    w, hadronic, leptonic = one + two, one + two + b_had, lepton + b_lep + both[0]
    pair = hadronic + leptonic
    opening = 1 - np.cos(events.met_phi - events.lepton_phi)
    transverse_mass = np.sqrt(2 * events.lepton_pt * events.met_pt * opening)

    def log_pt(p):
        return np.log(np.hypot(p[1], p[2]) + 5) - 4

    voting = [
        4 * log_mass(w, 76),
        4 * log_mass(hadronic, 163),
        3 * log_mass(lepton + b_lep, 100),
        6 * (log_mass(hadronic, 163) - log_mass(w, 76)),
        *(4 * log_mass(lepton + b_lep + neutrino, 167) for neutrino in both),
        2 * log_mass(one + b_had, 100),
        2 * log_mass(two + b_had, 90),
        3 * log_mass(pair, 410),
        *map(log_pt, (*quarks, lepton, both[0])),
    ]
    neighbours = (one, two), (w, b_had), (lepton, b_lep), (hadronic, leptonic)
    others = [
        *map(log_pt, (w, hadronic, leptonic, pair)),
        *(np.abs(rapidity(quark)) - 0.8 for quark in quarks),
        (np.sign(events.lepton_id) * events.lepton_eta)[:, None],
        *(delta_r(p, q) - 2 for p, q in neighbours),
        *np.moveaxis(events.jet_btag[:, ORDERS], -1, 0),
        transverse_mass[:, None] / 40 - 1.5,
        *np.moveaxis(8 * (events.jet_mass / events.jet_pt)[:, ORDERS] - 1, -1, 0),
    ]
    return np.clip(np.stack(np.broadcast_arrays(*voting, *others), axis=-1), -4, 4).astype("f")


def right_parts(events):
    right = events.jet_role[:, ORDERS] == [B_LEP, B_HAD, LIGHT, LIGHT]
    parts = slice(4), slice(1, 4), slice(2, 4), slice(1)
    return np.stack([right[..., part].all(axis=-1) for part in parts], axis=-1).astype("f")


def examples(table, rng):
    """From an event table with ``true_mt``."""
    mass, found = table["true_mt"].to_numpy(), []
    table = table.set_column(table.column_names.index("event"), "event", [np.arange(len(table))])
    for _ in range(PASSES):
        scales = rng.permutation(np.linspace(0.92, 1.08, PARTS))
        parts = np.array_split(rng.permutation(len(table)), PARTS)
        for kjes, rows in zip(scales, parts, strict=True):
            events, _ = jaxme.read_events(table.take(rows), "tevatron", scale_jets=kjes)
            truth = np.column_stack([mass[events.event], np.full(len(events), kjes)])
            found.append((features(events), truth, right_parts(events)))
    return Examples._make(map(np.concatenate, zip(*found, strict=True)))


def perceptron(layers, x):
    for weights, bias in layers[:-1]:
        x = jax.nn.silu(x @ weights + bias)
    return x @ layers[-1][0] + layers[-1][1]


def apply(network, x):
    """Each assignment's ln odds for the four parts, and the event's two outputs."""
    rater, voter = network
    log_odds = perceptron(rater, x)
    chances = jax.lax.stop_gradient(jax.nn.sigmoid(log_odds))
    # Only so many assignments can have each part right.
    chances /= jnp.maximum(chances.sum(axis=1, keepdims=True), jnp.array([1, 1, 2, 3]))
    votes = perceptron(voter, jnp.concatenate([x[..., :VOTING_FEATURES], 2 * chances], axis=-1))
    return log_odds, jnp.einsum("eap,eapo->eo", chances, votes.reshape(*chances.shape, 2))


def loss(network, batch):
    log_odds, outputs = apply(network, batch.features)
    miss = outputs - (batch.truth - CENTRE) / SPREAD
    return (miss**2).mean() + 5 * optax.sigmoid_binary_cross_entropy(log_odds, batch.right).mean()


def train(table, steps=STEPS):
    rng = np.random.default_rng(0)
    data = examples(table, rng)

    def layers(*sizes):
        shapes = zip(sizes, sizes[1:], strict=False)
        return [(rng.normal(scale=i**-0.5, size=(i, o)), np.zeros(o)) for i, o in shapes]

    optimiser = optax.adamw(optax.cosine_decay_schedule(4e-3, steps), weight_decay=0.03)

    @jax.jit
    def step(network, state, batch):
        move, state = optimiser.update(jax.grad(loss)(network, batch), state, network)
        return optax.apply_updates(network, move), state

    network = layers(data.features.shape[-1], 96, 96, 4), layers(VOTING_FEATURES + 4, 24, 24, 8)
    state = optimiser.init(network)
    for rows in rng.integers(len(data.truth), size=(steps, BATCH)):
        network, state = step(network, state, Examples._make(array[rows] for array in data))
    return network


def estimates(network, events):
    """Each event's (m_t, k) before the response is undone, and its likeliest row of ``ORDERS``."""
    log_odds, outputs = jax.device_get(apply(network, features(events)))
    return CENTRE + SPREAD * outputs, log_odds[..., 0].argmax(axis=1)
