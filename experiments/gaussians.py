"""Gaussians in up to ten dimensions: errors, the coverage of epsilon_K, and time per point."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from integration_common import BLUE, GREEN, GREY, ORANGE, options, save
from jax import Array
from matplotlib.figure import Figure
from scipy import stats

from jaxme.qmc import integrate
from jaxme.qmc.sequences import blocks

POINTS = 2**14
STUDENT = 2 * stats.t.cdf(1, df=3) - 1
METHODS = {
    "Sobol": ("sobol", False, BLUE, "o-"),
    "Sobol, scrambled": ("sobol", True, BLUE, "o--"),
    "Niederreiter": ("niederreiter", False, GREEN, "s-"),
    "Niederreiter, scrambled": ("niederreiter", True, GREEN, "s--"),
    "Mersenne Twister": ("mersenne", False, ORANGE, "^-"),
}
TIMED = {
    "sobol": "Sobol",
    "niederreiter": "Niederreiter",
    "mersenne": "Mersenne",
    "ranlux": "RANLUX",
}


def gaussian(x: Array, mean: Array, width: Array) -> Array:
    return jnp.exp(-0.5 * jnp.sum(((x - mean) / width) ** 2))


def study(dimension: int, trials: int, sequence: str, scramble: bool) -> dict[str, float]:
    """Each trial has its own seed, and its own Gaussian in the unit cube."""
    generator, errors, covered = np.random.default_rng(dimension), [], []
    for seed in range(trials):
        mean, width = generator.uniform(0.3, 0.7, dimension), generator.uniform(0.2, 0.4, dimension)
        inside = stats.norm.cdf((1 - mean) / width) - stats.norm.cdf(-mean / width)
        exact = np.prod(np.sqrt(2 * np.pi) * width * inside)
        result = integrate(
            gaussian,
            dimension,
            points=POINTS,
            args=(mean, width),
            sequence=sequence,
            scramble=scramble,
            seed=seed,
        )
        errors.append(abs(result.value / exact - 1))
        covered.append(abs(result.value - exact) < result.error)
    return {"median_error": float(np.median(errors)), "coverage": float(np.mean(covered))}


def generation_time(sequence: str, repeats: int) -> float:
    """Nanoseconds of CPU per 40-dimensional point: the best of five runs, without the set-up."""
    stream, size = blocks(sequence, 40, 2**12, scramble=False, seed=0), 2**12
    next(stream)
    times = []
    for _ in range(5):
        start = time.process_time()
        for _ in range(repeats):
            next(stream)
        times.append(time.process_time() - start)
    return min(times) / (repeats * size) * 1e9


def draw(results: dict[str, Any], times: dict[str, float], trials: int) -> Figure:
    figure = Figure(figsize=(12, 4.3), layout="constrained")
    error, coverage, speed = figure.subplots(1, 3, width_ratios=(3, 3, 2.4))
    for name, (_, scramble, colour, style) in METHODS.items():
        rows, look = results[name], {"color": colour, "mfc": "white" if scramble else colour}
        error.semilogy(list(rows), [r["median_error"] for r in rows.values()], style, **look)
        shares = [100 * row["coverage"] for row in rows.values()]
        coverage.plot(list(rows), shares, style, label=name, **look)
    margin = np.sqrt(STUDENT * (1 - STUDENT) / trials)
    band = 100 * (STUDENT - margin), 100 * (STUDENT + margin)
    coverage.axhspan(*band, color=GREY, alpha=0.3, label=r"Student's $t$, $\pm 1\sigma$")
    error.set(
        xlabel="Dimension", ylabel="Median relative error", title="Error with $2^{14}$ points"
    )
    coverage.set(xlabel="Dimension", ylabel=r"True errors below $\epsilon_K$ (%)", ylim=(-3, 103))
    coverage.set_title(f"Coverage, {trials} Gaussians a point")
    speed.bar_label(speed.bar(list(TIMED.values()), list(times.values()), color=GREY), fmt="%.0f")
    speed.set(yscale="log", ylabel="ns per 40-dimensional point", title="Time to generate")
    speed.set_ylim(1, 3 * max(times.values()))
    speed.tick_params(axis="x", labelrotation=20)
    figure.legend(loc="outside lower center", ncols=6, frameon=False)
    return figure


def main(argv: list[str] | None = None) -> None:
    args = options(__doc__, argv)
    dimensions, trials = ((3, 10), 40) if args.quick else (range(1, 11), 400)
    with jax.enable_x64(True):
        results = {
            name: {dimension: study(dimension, trials, *method[:2]) for dimension in dimensions}
            for name, method in METHODS.items()
        }
    times = {sequence: generation_time(sequence, 1 if args.quick else 50) for sequence in TIMED}
    numbers = {"trials": trials, "results": results, "nanoseconds_per_point": times}
    save(args.output, "gaussians", draw(results, times, trials), numbers)


if __name__ == "__main__":
    main()
