"""Helpers shared by the tests."""

import json
import subprocess
import sys
import tarfile
import tempfile
from functools import cache
from pathlib import Path

import jax
import numpy as np
from scipy.stats import qmc

import jaxme
from jaxme.api.models import load_theory, make_model
from jaxme.chains.phase_space import angle_dimension, draw_decay
from jaxme.detector.assignment import Listing
from jaxme.processes import assignments
from jaxme.processes.production import on_device
from jaxme.processes.reaction import parton_weight
from jaxme.processes.weights import Normalisation
from jaxme.reactions.top_pairs import LEPTON_JETS_V2
from jaxme.settings.parameters import SHIPPED

ROOT = Path(__file__).resolve().parents[1]
DATA, DEMO = ROOT / "tests" / "data", ROOT / "jaxme" / "data" / "demo.parquet"
REFERENCE = ROOT / "experiments" / "reference.toml"
COMMAND = [sys.executable, "-m", "jaxme"]
#: The resolutions of one toy event in m_t and k, and their correlation.
TOY_WIDTHS, TOY_CORRELATION = np.array([20.0, 0.15]), -0.5


def unpacked(archive, folder):
    """The folder that it holds."""
    with tarfile.open(archive) as file:
        file.extractall(folder, filter="data")
    return folder / archive.name.removesuffix(".tar.gz")


_UNPACKED = tempfile.TemporaryDirectory(prefix="jaxme-folders-")


@cache
def folder(name):
    """One of MadGraph's, which must not be edited."""
    return unpacked(DATA / "madgraph" / f"{name}.tar.gz", Path(_UNPACKED.name))


@cache
def reaction(name):
    return jaxme.Reaction.from_madgraph(folder(name))


def jets_config(own, preset="lhc", background=False, **cuts):
    """With one jet for each of a reaction's quarks."""
    jets = dict.fromkeys(("min_jets", "max_jets"), len(own.chain.quarks))
    return jaxme.load_config(preset, selection=jets | cuts, background={"enabled": background})


def cli(*arguments, cwd=None, status=0, **options):
    done = subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, text=True, cwd=cwd, **options
    )
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def cli_json(*arguments, **options):
    return json.loads(cli(*arguments, "--json", **options).stdout)


@cache
def showered():
    """The shipped top pairs."""
    events = jaxme.read_events(DEMO)[0]
    return events[events.event < 1000]


def no_background(preset="tevatron", **sections):
    return jaxme.load_config(preset, background={"enabled": False}, **sections)


def total_cross_section(config, mt):
    """In pb, for one flavour of each lepton and a positive first one, before any cut."""
    theory = load_theory(config)
    reaction, chain = theory.processes[0].reaction, theory.processes[0].reaction.chain
    model, tables = on_device(theory.model, reaction.tabulate, mt, [1.0], np.float32)
    count = len(chain.resonances)

    @jax.jit
    def mean_fn(u, i):
        decay, volume = draw_decay(model, chain, tables.mt[i], 1, (0, 0), u[count:], u[:count])
        return (parton_weight(reaction, model, tables, i, decay, 1) * volume).mean()

    u = qmc.Sobol(angle_dimension(chain) + count, seed=0).random(2**18).T
    means = np.array([mean_fn(u.clip(1e-7, 1 - 1e-7), i) for i in range(len(mt))], float)
    return means * reaction.to_picobarn / 2 ** len(chain.twins)


def assigned(config, events, jets):
    """Each lepton + jets event in the one assignment of its row of ``jets``, and its factor."""
    response = LEPTON_JETS_V2.response(make_model(config))
    listing = Listing(response.objects(events), np.arange(len(events)), np.array(jets))
    data, log_factor = assignments.measured(response, listing)
    return data, np.exp(log_factor)


#: What the toy's b_scale does to the measured (m_t, k), and the resolution of its own measurement.
TOY_LEVER, TOY_B_WIDTH = np.array([60.0, 0.1]), 0.3


def toy_weights(
    count, mt=172.0, kjes=1.0, *, fraction=1.0, background=True, seed=0, blur=1.0, b_scale=None
):
    """Weights of a model with a closed form, and each event's measurements.

    An event is a Gaussian measurement x of (m_t, k) and a unit Gaussian z, about 1 for signal and
    -1 for background. The background's x is twice as wide, about (172, k). With ``b_scale`` the
    signal's x moves by ``TOY_LEVER``, and there is a third measurement, of b_scale itself.

    Every density is stored times a sigma_obs that depends on the channel and on every parameter,
    each in its own way, so that no two axes can be swapped unseen.
    """
    rng, config = np.random.default_rng(seed), jaxme.load_config(background={"enabled": background})
    root = TOY_WIDTHS[:, None] * np.linalg.cholesky([[1, TOY_CORRELATION], [TOY_CORRELATION, 1]])
    is_signal = np.arange(count) < round(fraction * count)
    noise = rng.normal(size=(count, 2)) @ root.T
    centre = [mt, kjes] + TOY_LEVER * ((b_scale or 1) - 1)
    x = np.where(is_signal[:, None], centre + blur * noise, [172, kjes] + 2 * noise)
    z = rng.normal(np.where(is_signal, 1, -1))
    b = rng.normal(np.where(is_signal, b_scale or 1, 1), TOY_B_WIDTH)
    masses, scales = np.array(config.grid.mt_values), np.array(config.grid.kjes_values)
    grid = np.stack(np.meshgrid(masses, scales, indexing="ij"), -1)
    channel = np.arange(count) % 2

    def exponent(offset):
        return -0.5 * ((offset @ np.linalg.inv(root).T) ** 2).sum(axis=-1)

    def log_signal(value):
        own = -0.5 * (z - 1) ** 2 - 0.5 * ((b - value) ** 2 - (b - 1) ** 2) / TOY_B_WIDTH**2
        return exponent(x[:, None, None] - grid - TOY_LEVER * (value - 1)) + own[:, None, None]

    log_background = exponent(x[:, None] - grid[12]) / 4 - np.log(4) - 0.5 * (z[:, None] + 1) ** 2
    sigma = np.array([0.1 * (172 / masses[:, None]) ** 5 * scales**1.5, 0.3 * grid[..., 1] ** -1])
    sigma[1] *= (172 / masses[:, None]) ** 2
    background_sigma = np.array([0.04 * scales**3, 0.5 * scales**5])
    further = {}
    if b_scale is not None:
        parameter = SHIPPED["b_scale"]
        values = [value for value in parameter.values if value != 1]
        ratios = np.multiply.outer([0.5, 2.0], np.log(values))[..., None, None] + 0 * sigma[:, None]
        changes = np.stack([log_signal(value) - log_signal(1) for value in values], axis=1)
        further = {
            "parameters": (parameter,),
            "further": {"signal_variations": changes + ratios[channel]},
            "further_sigma": {"signal_variations": ratios},
        }
        if background:
            further["further"]["background_variations"] = 3 * ratios[channel, :, 0]
            further["further_sigma"]["background_variations"] = 3 * ratios[:, :, 0]
    weights = jaxme.Weights(
        config,
        Normalisation(sigma, background_sigma if background else None),
        event=np.arange(count),
        weight=np.ones(count),
        lepton_id=(11 + 2 * channel).astype(np.int8),
        log_signal=log_signal(1) + np.log(sigma)[channel],
        signal_error=np.zeros(count),
        status=np.full(count, "ok", object),
        log_background=log_background + np.log(background_sigma)[channel] if background else None,
        background_error=np.zeros(count) if background else None,
        **further,
    )
    return weights, x if b_scale is None else np.column_stack([x, b])


def toy_covariance():
    """Of one toy event's estimate of (m_t, k, b_scale)."""
    measured = np.diag([*TOY_WIDTHS, TOY_B_WIDTH]) ** 2
    measured[0, 1] = measured[1, 0] = TOY_CORRELATION * TOY_WIDTHS.prod()
    undo = np.eye(3)
    undo[:2, 2] = -TOY_LEVER
    return undo @ measured @ undo.T
