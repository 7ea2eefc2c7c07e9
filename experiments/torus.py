"""Convergence on the torus integrand: Sobol against Mersenne Twister, to 2^27 points."""

from typing import Any

import jax
import numpy as np
from integration_common import BLUE, GREEN, GREY, ORANGE, options, save, slope, torus
from matplotlib.figure import Figure

from jaxme.qmc import convergence

PAPER = {"sobol": 5.7e-7, "mersenne": 1.0e-3}


def true_errors(sizes: list[int], **settings: Any) -> np.ndarray:
    """Relative errors along one three-dimensional sequence."""
    results = convergence(torus, 3, sizes, replicas=1, **settings)
    return np.array([abs(result.value - 1) for result in results])


def typical_errors(sizes: list[int], seeds: int, sequence: str) -> np.ndarray:
    errors = [true_errors(sizes, sequence=sequence, seed=seed) for seed in range(seeds)]
    return np.sqrt(np.mean(np.square(errors), axis=0))


def main(argv: list[str] | None = None) -> None:
    args = options(__doc__, argv)
    last, seeds = (18 if args.quick else 27), 4
    sizes = [2**n for n in range(10, last + 1)]
    with jax.enable_x64(True):
        curves = {
            "sobol": true_errors(sizes, scramble=False),
            "sobol_scrambled": typical_errors(sizes, seeds, "sobol"),
            "mersenne": typical_errors(sizes, seeds, "mersenne"),
        }
    figure = Figure(figsize=(7, 4.4), layout="constrained")
    axes = figure.subplots()
    for name, label, colour in (
        ("mersenne", f"Mersenne Twister, r.m.s. of {seeds} seeds", ORANGE),
        ("sobol_scrambled", f"Scrambled Sobol, r.m.s. of {seeds} seeds", GREEN),
        ("sobol", "Plain Sobol", BLUE),
    ):
        axes.loglog(sizes, curves[name], "o-", color=colour, label=label, markersize=3)
    for name, power, style, label in (
        ("mersenne", 0.5, "--", r"$\propto 1/\sqrt{N}$"),
        ("sobol_scrambled", 1, ":", r"$\propto 1/N$"),
    ):
        guide = np.array(sizes, float) ** -power
        guide *= np.exp(np.mean(np.log(curves[name] / guide)))
        axes.loglog(sizes, guide, style, color=GREY, label=label)
    axes.plot([2**26] * 2, list(PAPER.values()), "k*", markersize=10, label="Brandt et al. (2014)")
    axes.set_xscale("log", base=2)
    axes.set(xlabel="Points $N$", ylabel="True relative error", title="Torus in three dimensions")
    axes.legend(loc="lower left")
    numbers = {
        name: {"slope": slope(sizes, errors), "error": dict(zip(sizes, errors, strict=True))}
        for name, errors in curves.items()
    }
    save(args.output, "torus", figure, numbers)


if __name__ == "__main__":
    main()
