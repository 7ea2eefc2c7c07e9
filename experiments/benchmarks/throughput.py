"""Times within one process, once compiled."""

import time
from functools import partial
from itertools import product

import jax
import numpy as np
import physics_common as common
from scipy.integrate import simpson
from scipy.interpolate import RectBivariateSpline
from scipy.optimize import minimize_scalar

import jaxme
from jaxme.api.models import load_theory
from jaxme.detector.events import concatenate
from jaxme.engine import queue
from jaxme.engine.batch import batches
from jaxme.engine.kernel import BLOCK_POINTS, nominal_block
from jaxme.engine.schedule import Run, make_level
from jaxme.engine.tally import tasks
from jaxme.inference.draws import draw_experiments
from jaxme.processes.weigh import all_integrals
from jaxme.reactions.w_jets.rounds import PROPOSALS
from jaxme.run.normalise import normalisation_of
from jaxme.settings.parameters import SHIPPED
from jaxme.tuning import ACCELERATOR, CPU, compiler_options, tuned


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
    """The host's share of the time, and how many cores' worth of kernels it could keep busy.

    The host's time is the CPU time of the thread that drives the run, since XLA computes on others.
    An accelerator's chunks and capacity are used here with a CPU's one lane.
    """
    tops = common.first_events(options.sample, 7 if options.quick else 1434)
    others = common.first_events(options.background, round(len(tops) * 3 / 7), background=True)
    events = concatenate([tops, others])
    numbers = {}
    for name, batching in (("cpu", CPU), ("accelerator", ACCELERATOR)):
        chosen = events[:: max(len(events) // (8 * batching.events), 1)]
        with tuned(CPU._replace(events=batching.events, capacity=batching.capacity)):
            jaxme.compute_weights(chosen[:1])
            clocks = []

            def stamp(done, total, clocks=clocks):
                clocks.append((time.thread_time(), time.process_time()))

            jaxme.compute_weights(chosen, progress_fn=stamp)
        own, whole = np.subtract(clocks[-1], clocks[0]) / len(chosen)
        numbers[name] = {"host_seconds": own, "share": own / whole, "cores": (whole - own) / own}
    return numbers


def parameters(options):
    """CPU seconds per event with each parameter, and with all. The better of two rounds counts."""
    events = common.first_events(options.sample, 2 if options.quick else 64)
    choices = {"none": []} | {name: [name] for name in SHIPPED} | {"all": list(SHIPPED)}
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
    """Operations per second in the signal kernel, and in a loop of pure multiply-adds."""
    theory, events = load_theory("tevatron"), common.first_events(options.sample, 16)
    signal = theory.processes[0]
    problem = signal.integrator.problem(signal, theory.model)
    slots = signal.slots(theory.model, events)
    level = make_level(problem)
    ((batch, origin),) = batches(slots, slots.factor > 0, CPU.capacity, "float32")
    run = Run(problem, level, batch, origin)
    more = np.where(batch.real, 2 if options.quick else 128, 0).astype(np.int32)
    blocks = more.sum() - len(origin.rows)
    seconds = common.cpu_time(
        lambda: jax.block_until_ready((run.sample(more < 0, more), run.tally))
    )[1]
    row = queue.take((tasks(batch, run.proposals, run.tally), run.emphasis), 0)
    block_fn = jax.jit(partial(nominal_block, problem.integrand))
    cost = block_fn.lower(level.shared, level.space, row, np.uint32(0)).cost_analysis()
    operations = (cost["flops"] + cost["transcendentals"]) / BLOCK_POINTS

    def multiply_add(x):
        def sweep(_, x):
            chains = [x * (1 - 0.01 * i) for i in range(8)]
            for _ in range(24):
                chains = [chain * x + 0.25 for chain in chains]
            return sum(chains) / 16

        return jax.lax.fori_loop(0, 2000, sweep, x)

    loop, x = (
        jax.jit(multiply_add, compiler_options=compiler_options("cpu")),
        np.full(4096, 0.3, np.float32),
    )
    loop(x).block_until_ready()
    peak = 2000 * 4096 * 8 * 24 * 2 / common.cpu_time(lambda: loop(x).block_until_ready())[1]
    per_point = seconds / blocks / BLOCK_POINTS
    return {
        "nanoseconds_per_point": per_point * 1e9,
        "operations_per_point": operations,
        "transcendentals_per_point": cost["transcendentals"] / BLOCK_POINTS,
        "kernel_gflops": operations / per_point / 1e9,
        "multiply_add_gflops": peak / 1e9,
    }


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
