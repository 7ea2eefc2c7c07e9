"""Helpers shared by the tests."""

import json
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np

import jaxme
from jaxme.processes.weights import Normalisation

ROOT = Path(__file__).resolve().parents[1]
DATA, DEMO = ROOT / "tests" / "data", ROOT / "jaxme" / "data" / "demo.parquet"
REFERENCE = ROOT / "experiments" / "reference.toml"
COMMAND = [sys.executable, "-m", "jaxme"]
#: The resolutions of one toy event in m_t and k, and their correlation.
TOY_WIDTHS, TOY_CORRELATION = np.array([20.0, 0.15]), -0.5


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


def toy_weights(count, mt=172.0, kjes=1.0, *, fraction=1.0, background=True, seed=0, blur=1.0):
    """Weights of a model with a closed form.

    An event is a Gaussian measurement x of (m_t, k) and a unit Gaussian z, about 1 for signal and
    -1 for background. The background's x is a Gaussian twice as wide about (172, 1).
    """
    rng, config = np.random.default_rng(seed), jaxme.load_config(background={"enabled": background})
    root = TOY_WIDTHS[:, None] * np.linalg.cholesky([[1, TOY_CORRELATION], [TOY_CORRELATION, 1]])
    is_signal, noise = (
        np.arange(count) < round(fraction * count),
        rng.normal(size=(count, 2)) @ root.T,
    )
    x = np.where(is_signal[:, None], [mt, kjes] + blur * noise, [172, 1] + 2 * noise)
    z = rng.normal(np.where(is_signal, 1, -1))
    grid = np.stack(np.meshgrid(config.grid.mt_values, config.grid.kjes_values, indexing="ij"), -1)

    def exponent(offset):
        return -0.5 * ((offset @ np.linalg.inv(root).T) ** 2).sum(axis=-1)

    log_background = exponent(x - [172, 1]) / 4 - np.log(4) - 0.5 * (z + 1) ** 2
    weights = jaxme.Weights(
        config,
        Normalisation(np.ones((2, 25, 21)), np.ones((2, 21)) if background else None),
        event=np.arange(count),
        weight=np.ones(count),
        lepton_id=np.resize([11, 13], count).astype(np.int8),
        log_signal=exponent(x[:, None, None] - grid) - 0.5 * (z[:, None, None] - 1) ** 2,
        signal_error=np.zeros(count),
        status=np.full(count, "ok", object),
        log_background=np.repeat(log_background[:, None], 21, 1) if background else None,
        background_error=np.zeros(count) if background else None,
    )
    return weights, x
