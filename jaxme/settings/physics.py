"""Settings of the beams and of the top-pair process. Energies are in GeV."""

from dataclasses import dataclass

from jaxme.checks import number_or, one_of, within


@dataclass(frozen=True)
class Collider:
    """The beams. The first, a proton, runs along +z."""

    beams: str = "ppbar"
    energy: float = 1960.0

    def __post_init__(self) -> None:
        one_of(self, "collider", "beams", ("ppbar", "pp"))
        within(self, "collider", 500, 1e6, "energy")


@dataclass(frozen=True)
class Physics:
    """Parton densities, couplings and the top-pair subprocesses."""

    pdf: str = "CTEQ6L1"
    processes: tuple[str, ...] = ("qq",)
    quarks: tuple[str, ...] = ("d", "u", "s", "c")
    quark_beam: str = "either"
    scale: float | str = "mass"
    alpha_s: float | str = "running"
    alpha_s_mz: float = 0.130
    g_weak: float = 0.653
    w_mass: float = 80.4
    w_width: float = 2.05

    def __post_init__(self) -> None:
        one_of(self, "physics", "processes", ("qq", "gg"))
        one_of(self, "physics", "quarks", "duscb")
        one_of(self, "physics", "quark_beam", ("either", "first"))
        number_or(self, "physics", "scale", "mass", 5, 1e4)
        number_or(self, "physics", "alpha_s", "running", 0.01, 1)
        within(self, "physics", 0.05, 0.2, "alpha_s_mz")
        within(self, "physics", 0.1, 2, "g_weak")
        within(self, "physics", 50, 95, "w_mass")
        within(self, "physics", 0.1, 10, "w_width")
