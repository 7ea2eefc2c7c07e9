"""Set ``leptonic_b`` so that a showered model returns the mass of its own training sample.

``fit-detector`` fits each part by itself, and leaves what its misfit does to a fitted mass. Here
the training sample is fitted, and one secant step removes the offset:

    leptonic_b' = leptonic_b - (fitted mass - true mass) / (d fitted mass / d leptonic_b)
"""

import hashlib

import numpy as np
import physics_common as common
import scores

import jaxme

#: Enough for 0.1 GeV
EVENTS = 40_000
PIECE = 5000
#: The slope comes from the first piece, with ``leptonic_b`` raised by this much.
STEP = 0.04


def with_leptonic_b(config, value):
    return jaxme.load_config(config, detector={"showers": {"leptonic_b": value}})


def piece_of_weights(config, events, start, options):
    """On the preset's own grid, since its sigma_obs is part of the offset.

    The file's name follows the detector's numbers.
    """
    digest = hashlib.sha256(repr((config.detector, config.background)).encode()).hexdigest()
    path = options.output / "pools" / f"centring_{digest[:10]}_{start}.parquet"
    piece = events[start : start + PIECE]
    return common.kept_weights(path, lambda: piece, config, jobs=options.jobs)


def mass_moves(config, events, options):
    """Each event's part in the fitted mass's offset."""
    pieces = [piece_of_weights(config, events, i, options) for i in range(0, len(events), PIECE)]
    weights = jaxme.read_weights(pieces)
    return scores.influences(weights, config.detector.showers.training_mt, 1.0)[0][:, 0]


def slope(config, events, options):
    """Of the fitted mass in ``leptonic_b``. The background hardly changes it, so is left out."""
    config = jaxme.load_config(config, background={"enabled": False})
    raised = with_leptonic_b(config, config.detector.showers.leptonic_b + STEP)
    before, after = (mass_moves(each, events[:PIECE], options) for each in (config, raised))
    return (after - before).mean() / STEP


def centred(config, path, options):
    events, _ = jaxme.read_events(path, config, max_events=EVENTS)
    moves = mass_moves(config, events, options)
    lever = slope(config, events, options)
    value = config.detector.showers.leptonic_b - moves.mean() / lever
    error = moves.std() / np.sqrt(len(moves))
    print(f"offset {moves.mean():.3f} +- {error:.3f} GeV, slope {lever:.1f} GeV: {value:.4f}")
    return with_leptonic_b(config, round(float(value), 4))
