"""Times within one process, once compiled."""

import time
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
import physics_common as common
from scipy.integrate import simpson
from scipy.interpolate import RectBivariateSpline
from scipy.optimize import minimize_scalar

import jaxme
from jaxme.api.models import load_theory
from jaxme.engine.integrate import integrate
from jaxme.inference.draws import draw_experiments
from jaxme.machine_check import cases
from jaxme.processes.weigh import all_integrals, weigh
from jaxme.reactions.w_jets.rounds import PROPOSALS
from jaxme.run.normalise import normalisation_of
from jaxme.settings.parameters import GENERAL
from jaxme.tuning import ACCELERATOR, CPU, tuned


def _compiled_time(fn, events):
    """fn(events), its CPU seconds per event, and those of its first compilation."""
    first, second = (common.cpu_time(lambda: fn(events[:1]))[1] for _ in range(2))
    result, seconds = common.cpu_time(lambda: fn(events))
    return result, {"seconds_per_event": seconds / len(events), "compilation": first - second}


def madweight_ratios(events, log_density, masses):
    """Our densities over MadWeight's weights, shape (events, 4), less the common constant."""
    table = np.genfromtxt(
        common.HERE.parent / "tests/data/madweight_weights.csv", delimiter=",", names=True
    )
    # MadWeight's weights are per dp dtheta dphi.
    sines = 1 / (np.cosh(events.lepton_eta) * np.cosh(events.jet_eta).prod(axis=1))
    ours = np.exp(
        log_density[:, np.searchsorted(masses, table["mt"][:4]), log_density.shape[2] // 2]
    )
    ratios = ours * sines[:, None] / table["weight"].reshape(-1, 4)
    return ratios / np.exp(np.log(ratios).mean())


def madweight(options):
    config = jaxme.load_config(common.HERE / "madweight.toml")
    events = jaxme.read_events(common.HERE.parent / "tests/data/madweight_events.csv", config)[0]
    density_fn = common.density_fn(config)
    first = common.cpu_time(lambda: density_fn(events))[1]
    result, seconds = common.cpu_time(lambda: density_fn(events))
    ratios = madweight_ratios(events, result.log_density, config.grid.mt_values)
    return {
        "seconds_per_event": seconds / len(events),
        "compilation": first - seconds,
        "largest_quoted_error": result.error.max(),
        "largest_deviation": np.abs(ratios - 1).max(),
        "ratios": ratios.round(3),
    }


def _in_chunks(fn):
    return lambda events: [fn(events[i : i + 64]) for i in range(0, len(events), 64)]


def default(options):
    """Each process's cost and points on top pairs and on W + jets, at the default effort."""
    theory = load_theory("tevatron")
    sigma = normalisation_of(theory)[0]
    numbers = {}
    for name, path in (("top pairs", options.sample), ("W + jets", None)):
        count = 8 if options.quick else 320
        events = common.first_events(path, count, background=name == "W + jets")
        runs, times = _compiled_time(_in_chunks(partial(all_integrals, theory, sigma)), events)
        signal, background = (np.concatenate([run[i].points for run in runs]) for i in (0, 1))
        numbers[name] = times | {
            "signal_points_least_median_mean_most": [
                fn(signal) for fn in (np.min, np.median, np.mean, np.max)
            ],
            "background_rounds": background.mean() / PROPOSALS,
        }
    return numbers


def host(options):
    """Events per second of the host's own work, which is all that an accelerator could reach.

    The host's time is the CPU time of the thread that drives the run, since XLA computes on others.
    An accelerator's chunks and capacity are used here with a CPU's lanes.
    """
    numbers = {}
    batching = CPU if options.quick else ACCELERATOR
    for preset in cases.SAMPLES:
        events = cases.copies(cases.events_of(preset, None), batching.events)[0]
        theory = load_theory(preset)
        work_fn = partial(weigh, theory, sigma=normalisation_of(theory)[0])
        with tuned(CPU._replace(events=batching.events, capacity=batching.capacity)):
            work_fn(events[:1])
            began = time.thread_time()
            work_fn(events)
            numbers[preset] = len(events) / (time.thread_time() - began)
    return numbers


def parameters(options):
    """CPU seconds per event with each parameter, and with all. The better of two rounds counts."""
    events = common.first_events(options.sample, 2 if options.quick else 64)
    choices = {"none": []} | {name: [name] for name in GENERAL} | {"all": list(GENERAL)}
    seconds = {name: np.full(2, np.inf) for name in list(choices)[: 2 if options.quick else None]}
    for _, name, process in product(range(2), seconds, range(2)):
        fn = _in_chunks(common.density_fn("tevatron", process, parameters=choices[name]))
        taken = common.cpu_time(lambda fn=fn: fn(events))[1] / len(events)
        seconds[name][process] = min(seconds[name][process], taken)
    return {
        name: {
            "signal": each[0],
            "background": each[1],
            "signal_added": each[0] / seconds["none"][0] - 1,
            "both_added": each.sum() / seconds["none"].sum() - 1,
        }
        for name, each in seconds.items()
    }


def kernel(options):
    """Nanoseconds for each further point of the signal, from two efforts."""
    events, numbers = common.first_events(options.sample, 4 if options.quick else 64), {}
    for preset in ("tevatron", "tevatron-v2")[: 1 if options.quick else 2]:
        theory = load_theory(preset)
        signal, runs = theory.processes[0], []
        problem = signal.integrator.problem(signal, theory.model)
        slots = signal.integrator.slots(signal, theory.model, events)
        for factor in (1, 1, 8):
            harder = replace(
                problem, effort=problem.effort._replace(gain=factor * problem.effort.gain)
            )
            found, seconds = common.cpu_time(partial(integrate, harder, slots, len(events)))
            runs.append((found.points.sum(), seconds))
        points, seconds = np.subtract(runs[2], runs[1])
        numbers[preset] = 1e9 * seconds / points
    return numbers


def plain_fit(signal, background, channel, mt, kjes):
    """One experiment with NumPy and SciPy: mean m_t and k from P_sig (events, m, k) and P_bkg."""
    surface = np.zeros(signal.shape[1:])
    for rows, (i, j) in product([channel == 0, channel == 1], np.ndindex(surface.shape)):
        rest = background[rows, j]
        difference = signal[rows, i, j] - rest
        best = minimize_scalar(
            lambda f, d=difference, b=rest: -np.log(f * d + b).sum(),
            bounds=(0, 1),
            method="bounded",
            options={"xatol": 1e-4},
        )
        surface[i, j] -= best.fun
    fine = [np.linspace(axis[0], axis[-1], 241) for axis in (mt, kjes)]
    height = np.exp(RectBivariateSpline(mt, kjes, surface - surface.max())(*fine))
    projections = simpson(height, axis=1), simpson(height, axis=0)
    return [simpson(x * p) / simpson(p) for x, p in zip(fine, projections, strict=True)]


def pseudo(options):
    count, size, plain_count = (4, 100, 1) if options.quick else (1000, 1000, 20)
    pools = [
        jaxme.compute_weights(
            common.first_events(path, 16 if options.quick else number, background=is_background)
        )
        for path, number, is_background in ((options.sample, 350, False), (None, 150, True))
    ]

    def ours():
        return jaxme.pseudo_experiments(*pools, size=size, signal_fraction=0.7, experiments=count)

    first, (ensemble, seconds) = common.cpu_time(ours)[1], common.cpu_time(ours)
    rows, _ = draw_experiments([pool.weight for pool in pools], [0.7, 0.3], size, count, False, 0)
    signal, background = (
        np.exp(np.concatenate(logs))
        for logs in zip(*(pool.log_probabilities() for pool in pools), strict=True)
    )
    channel = np.concatenate([pool.channel for pool in pools])
    plain, plain_seconds = common.cpu_time(
        lambda: [
            plain_fit(signal[r], background[r], channel[r], pools[0].mt, pools[0].kjes)
            for r in rows[:plain_count]
        ]
    )
    return {
        "seconds": seconds,
        "compilation": first - seconds,
        "plain_seconds_scaled": plain_seconds * count / plain_count,
        "plain_experiments_run": plain_count,
        "gain": plain_seconds * count / plain_count / seconds,
        "largest_difference": np.abs(ensemble.estimates[:plain_count] - plain).max(axis=0),
    }
