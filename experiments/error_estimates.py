"""Epsilon_K and the standard estimate against the true error, on the torus with Sobol points."""

from typing import Any

import jax
import numpy as np
from integration_common import BLUE, GREEN, GREY, ORANGE, options, save, torus
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxme.qmc import convergence

STYLES = {
    "standard": ("Standard estimate", GREY),
    "true": ("True error", BLUE),
    "epsilon_k": (r"$\epsilon_K$, $K = 4$", ORANGE),
}


def scan(first: int, last: int, per_octave: int, **settings: Any) -> dict[str, np.ndarray]:
    """The errors at evenly spaced sizes in each octave from 2^first to 2^last."""
    steps = range(per_octave, 2 * per_octave)
    sizes = [2**n * i // per_octave for n in range(first, last) for i in steps] + [2**last]
    with jax.enable_x64(True):
        results = list(convergence(torus, 3, sizes, **settings))
    return {
        "sizes": np.array(sizes),
        "true": np.array([abs(result.value - 1) for result in results]),
        "epsilon_k": np.array([result.error for result in results]),
        "standard": np.array([result.standard_error for result in results]),
    }


def typical(first: int, last: int, seeds: int) -> dict[str, np.ndarray]:
    """The root mean square over scramblings, in which chance zeros no longer hide the dips."""
    scans = [scan(first, last, 16, seed=seed) for seed in range(seeds)]
    means = {name: np.sqrt(np.mean([s[name] ** 2 for s in scans], axis=0)) for name in STYLES}
    return means | {"sizes": scans[0]["sizes"]}


def draw(axes: Axes, errors: dict[str, np.ndarray], names: list[str], title: str) -> None:
    for name in names:
        label, colour = STYLES[name]
        axes.loglog(errors["sizes"], errors[name], color=colour, label=label, linewidth=1)
    axes.set_xscale("log", base=2)
    axes.set(xlabel="Points $N$, all replicas together", ylabel="Relative error", title=title)


def dip(errors: dict[str, np.ndarray], name: str, per_octave: int) -> float:
    """The error at powers of two over that in the half octave on each side, as a geometric mean."""
    half, values = per_octave // 2, errors[name]
    ratios = [
        values[i] / np.exp(np.log(values[i - half : i + half + 1]).mean())
        for i in range(per_octave, len(values) - 1, per_octave)
    ]
    return float(np.exp(np.mean(np.log(ratios))))


def main(argv: list[str] | None = None) -> None:
    args = options(__doc__, argv)
    last, zoom_range, seeds = (18, (12, 14), 8) if args.quick else (27, (18, 22), 32)
    whole, zoom = scan(12, last, 16, scramble=False), scan(*zoom_range, 32, scramble=False)
    averaged = typical(*zoom_range, seeds)
    figure = Figure(figsize=(12, 4), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    draw(left, whole, list(STYLES), "Torus, plain Sobol")
    draw(middle, zoom, ["true", "epsilon_k"], "Zoom, plain Sobol")
    draw(right, averaged, ["true", "epsilon_k"], f"Zoom, r.m.s. of {seeds} scramblings")
    for axes in (middle, right):
        for size in averaged["sizes"][::16]:
            axes.axvline(size, color=GREEN, linestyle="--", linewidth=0.8, zorder=0)
    left.legend(loc="lower left")
    numbers = {
        "sizes": len(whole["sizes"]),
        "coverage": float(np.mean(whole["true"] < whole["epsilon_k"])),
        "median_epsilon_k_over_true": float(np.median(whole["epsilon_k"] / whole["true"])),
        "median_standard_over_true": float(np.median(whole["standard"] / whole["true"])),
        "dip_of_true_error": dip(whole, "true", 16),
        "dip_of_epsilon_k": dip(whole, "epsilon_k", 16),
        "dip_of_scrambled_true_error": dip(averaged, "true", 16),
        "dip_of_scrambled_epsilon_k": dip(averaged, "epsilon_k", 16),
        "at_largest_size": {name: float(whole[name][-1]) for name in STYLES},
    }
    save(args.output, "error_estimates", figure, numbers)


if __name__ == "__main__":
    main()
