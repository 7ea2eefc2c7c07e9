"""How right are the integrals?

errors   quoted against true errors at 1%
choices  the fit's shift with float64, denser interpolation nodes and the parton pT floor
"""

from unittest import mock

import numpy as np
import physics_common as common

import jaxme
from jaxme.detector.events import concatenate
from jaxme.engine import integrate, interpolation


def _weights(events, **integration):
    return jaxme.compute_weights(events, common.signal_only(**integration))


def errors(options):
    events = common.first_events(options.sample, 4 if options.quick else 200)
    precision, long = (0.05, 0.02) if options.quick else (0.01, 0.004)
    run, truth = (
        _weights(events, precision=precision),
        _weights(events, precision=long, seed=999, max_points=2**21),
    )
    logs, misses = (
        a.reshape(len(events), -1) for a in (truth.log_signal, run.log_signal - truth.log_signal)
    )
    at_peak = misses[np.arange(len(events)), logs.argmax(axis=1)]
    pulls = np.abs(at_peak) / np.hypot(run.signal_error, truth.signal_error)
    relevant = logs > logs.max(axis=1, keepdims=True) - np.log(100)
    return {
        "events": len(events),
        "reached_precision": np.mean(run.status == "ok"),
        "quoted_within_precision": np.mean(run.signal_error <= precision),
        "median_quoted_error": np.median(run.signal_error),
        "rms_true_error": at_peak.std(),
        "within_quoted": np.mean(pulls < 1),
        "beyond_5_quoted": np.mean(pulls > 5),
        "bias": [at_peak.mean(), at_peak.std() / np.sqrt(len(events))],
        "rms_over_relevant_grid": np.sqrt(np.mean(misses[relevant] ** 2)),
        "largest_over_relevant_grid": np.abs(misses[relevant]).max(),
    }


def _mixture(options):
    """Up to 1,000 top pairs and then 300 W + jets, and how many there are of each.

    The top pairs are fitted alone, and again with the W + jets in place of as many of them.
    """
    counts = (10, 3) if options.quick else (1000, 300)
    parts = [
        common.first_events(options.sample, counts[0]),
        common.first_events(options.background, counts[1], background=True),
    ]
    return concatenate(parts), len(parts[0]), len(parts[1])


def _fits(mixture, **sections):
    """(m_t, k) and their errors, for top pairs with no background term, and the mixture."""
    events, tops, others = mixture
    weights = jaxme.compute_weights(events, jaxme.load_config(**sections))
    fits = [jaxme.fit(weights[:tops], background=False), jaxme.fit(weights[others:])]
    return np.array([[(fit.mt, fit.kjes), (fit.mt_error, fit.kjes_error)] for fit in fits])


def _named(rows):
    return dict(zip(("signal_only", "mixture"), rows, strict=True))


def choices(options):
    mixture = _mixture(options)
    usual = _fits(mixture)[:, 0]
    with mock.patch.object(
        integrate, "choose_axes", lambda *nodes: interpolation.choose_axes(*nodes[:2], nodes[2] + 1)
    ):
        variants = {"twice the nodes": _fits(mixture)}
    if not options.quick:
        variants["float64"] = _fits(mixture, integration={"dtype": "float64"})
        for floor in (5, 15):
            variants[f"parton pT floor {floor}"] = _fits(
                mixture, background={"parton_pt_min": floor}
            )
    return {name: _named(fits[:, 0] - usual) for name, fits in variants.items()}


def main(argv=None):
    parts, parser = {"errors": errors, "choices": choices}, common.parser(__doc__)
    parser.add_argument("--sample", help="showered top pairs; the shipped ones by default")
    parser.add_argument("--background", help="showered W + jets; likewise")
    return common.run_parts("accuracy", parts, parser, argv)


if __name__ == "__main__":
    common.run(main)
