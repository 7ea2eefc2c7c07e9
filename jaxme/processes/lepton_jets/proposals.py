"""The ranges of the fast method's variables, and their first proposals.

An event that fits no assignment has several peaks: on shell with a jet far in its tail, or off
shell with the jets as measured. A resonance's first proposal therefore mixes its Breit-Wigner
with a peak at the mass that the measured jets imply, and a floor.
"""

import numpy as np

from jaxme.engine.problem import Variable
from jaxme.engine.proposals import cell_edges, normalised
from jaxme.physics.couplings import top_width
from jaxme.processes.lepton_jets.integrand import active_variables
from jaxme.processes.lepton_jets.slots import B_HAD, B_LEP, FIRST, SECOND, Slot
from jaxme.processes.model import Model
from jaxme.qmc.maps import centres

#: The width of the smoothing in the adaptation, in each variable's own units.
_BANDWIDTH = {"angle": 0.06, "b_lep": 0.11, "balance": 0.09, "lepton": 1.5}
_RESONANCE_BANDWIDTH = 0.75


def _poles(model: Model, masses: np.ndarray) -> dict[str, tuple[float, float]]:
    """(M^2, M Gamma) of the W, and of the top at the central hypothesis."""
    physics, middle = model.config.physics, float(masses.mean())
    return {
        "w": (physics.w_mass**2, physics.w_mass * physics.w_width),
        "top": (middle**2, middle * top_width(physics, middle)),
    }


def variables(model: Model, masses: np.ndarray) -> tuple[Variable, ...]:
    """The variables that this model integrates over, for these mass nodes."""
    poles, most = _poles(model, masses), model.config.collider.energy**2
    limits = {"angle": (0, 1), "b_lep": (-3, 2.5), "balance": (-2.5, 2.5), "lepton": (-7, 9)}
    # A top's virtuality shifts with the hypothesis, so start low enough for the heaviest.
    for kind, least in (("w", 1.0), ("top", poles["top"][0] - masses.max() ** 2)):
        ends = np.arcsinh((np.array([least, most]) - poles[kind][0]) / poles[kind][1])
        limits[f"{kind}_had"] = limits[f"{kind}_lep"] = tuple(ends)
    return tuple(
        Variable(name, *limits[name], _BANDWIDTH.get(name, _RESONANCE_BANDWIDTH), name == "angle")
        for name in active_variables(model)
    )


def _bell(x: np.ndarray) -> np.ndarray:
    """Student's t with three degrees of freedom, unnormalised."""
    return 1 / (1 + x**2 / 3) ** 2


def _resonance(y: np.ndarray, pole: tuple[float, float], hint: np.ndarray) -> np.ndarray:
    """A proposal for y = asinh((s - M^2) / (M Gamma)); ``hint`` is the measured squared mass."""
    s = np.maximum(pole[0] + pole[1] * np.sinh(y), 1)
    peak = normalised(_bell(np.log(s / hint[:, None]) / 0.2) * np.cosh(y) / s)
    # The further the measured mass lies from the pole, the likelier it is to be the true one.
    distance = np.log(hint / pole[0])[:, None] ** 2
    core = normalised(1 / np.cosh(y)) + 0.05 * normalised(_bell((y - 3) / 2.5))
    return core + 0.5 * peak * distance / (distance + 0.6**2)


def first_proposals(model: Model, slots: Slot, masses: np.ndarray) -> np.ndarray:
    """The probability of each cell before any point is drawn: (slots, variables, cells)."""
    poles, energy = _poles(model, masses), slots.jet_energy
    w_had = energy[:, FIRST] * energy[:, SECOND] * slots.gaps[:, 1]
    light = energy[:, FIRST] * slots.gaps[:, 2] + energy[:, SECOND] * slots.gaps[:, 3]
    lepton_b = slots.lepton_energy * energy[:, B_LEP] * slots.gaps[:, 0]
    hints = {
        "w_had": w_had,
        "top_had": w_had + energy[:, B_HAD] * light,
        "w_lep": np.full_like(w_had, poles["w"][0]),
        "top_lep": np.maximum(1.2 * lepton_b + poles["w"][0], poles["top"][0]),
    }
    names = active_variables(model)
    cells = centres(cell_edges(variables(model, masses)))
    proposals = np.ones((len(energy), *cells.shape))
    for i, (name, x) in enumerate(zip(names, cells, strict=True)):
        if name in hints:
            proposals[:, i] = _resonance(x, poles[name.split("_")[0]], hints[name])
        elif name == "lepton":
            proposals[:, i] = np.exp(-0.5 * x**2) + 0.06 * _bell(x / 1.5)
        elif name == "b_lep":
            proposals[:, i] = _bell((x - 0.1) / 0.28)
        elif name == "balance":
            proposals[:, i] = _bell(x / 0.13) + 0.5 * model.detector.stray[0] * _bell(x / 0.6)
    return normalised(proposals)
