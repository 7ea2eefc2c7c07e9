"""What the three integration studies share: the torus, the options and the output."""

import argparse
import json
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure

MAJOR, MINOR = 0.6, 0.3
TORUS_INTEGRAL = 2 * np.pi**2 * MAJOR * MINOR**2
BLUE, ORANGE, GREEN, GREY = "#0072b2", "#d55e00", "#009e73", "#666666"


def torus(u: Array) -> Array:
    """1 + cos(pi rho^2 / r^2) inside the tube, on [-1, 1]^3, divided by its exact integral."""
    x, y, z = 2 * u - 1
    depth = ((jnp.sqrt(x * x + y * y) - MAJOR) ** 2 + z * z) / MINOR**2
    return jnp.where(depth < 1, 1 + jnp.cos(jnp.pi * depth), 0) * (8 / TORUS_INTEGRAL)


def slope(sizes: Any, errors: Any) -> float:
    """The power of N that the errors follow."""
    return float(np.polyfit(np.log(sizes), np.log(errors), 1)[0])


def options(description: str | None, argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a small run of a few seconds")
    parser.add_argument("--output", type=Path, default=Path("results"), metavar="DIR")
    return parser.parse_args(argv)


def save(folder: Path, name: str, figure: Figure, numbers: dict[str, Any]) -> None:
    """Write NAME.png and NAME.json, and print the numbers."""
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=90)
    text = json.dumps(numbers, indent=1)
    (folder / f"{name}.json").write_text(text + "\n")
    print(text)
