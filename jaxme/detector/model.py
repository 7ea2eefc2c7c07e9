"""The model: a configuration with its parton densities, detector arrays and user functions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxme.detector.parameters import DetectorParameters, detector_parameters
from jaxme.detector.parts.recoil import efficiency_table
from jaxme.detector.transfer import jet_density, jet_row, widened
from jaxme.engine.compiled import cast
from jaxme.errors import InputError
from jaxme.physics.pdf import PdfGrid
from jaxme.physics.ttbar import Partons
from jaxme.qmc.fusion import pin
from jaxme.settings import Config
from jaxme.settings.parameters import SHIPPED

#: No event is lighter than this, in GeV; it sets the smallest x that a set must cover.
LIGHTEST_SYSTEM = 100.0


class TransferFn(Protocol):
    """The density per GeV of a jet's measured energy at k = 1. Parameters follow by keyword."""

    def __call__(self, measured: Array, parton: Array, abs_eta: Array, is_b: Any, /) -> Array: ...


class MatrixElementFn(Protocol):
    """|M|^2 in GeV^-8 for each of ``physics.processes``. Parameters follow by keyword."""

    def __call__(self, partons: Partons, mt: Array, /) -> Mapping[str, Array]: ...


@dataclass(frozen=True)
class UserFunction:
    """A user's function as ``jit`` must see it: the same only while it computes the same.

    ``program`` is a digest of what it traces to, with the current values of all that it reads.
    ``parameters`` are the named parameters among its arguments.
    """

    fn: Callable[..., Any] = field(compare=False)
    program: str
    parameters: tuple[str, ...]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Model:
    """What a process is given: ``config``, the detector's response and the parameters' values.

    It is a pytree whose leaves are ``pdf``, ``detector`` and ``values``. A shipped parameter that
    is not in ``values`` has its nominal value, and costs nothing.
    """

    pdf: PdfGrid
    detector: DetectorParameters
    config: Config = field(metadata={"static": True})
    transfer_fn: UserFunction | None = field(default=None, metadata={"static": True})
    matrix_element_fn: UserFunction | None = field(default=None, metadata={"static": True})
    #: The ``times`` of a ``TopPairSquare``
    factor_fn: UserFunction | None = field(default=None, metadata={"static": True})
    values: dict[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"Model({self.config!r})"

    @property
    def functions(self) -> dict[str, UserFunction]:
        """The user's, by their roles."""
        roles = ("transfer_fn", "matrix_element_fn", "factor_fn")
        return {role: getattr(self, role) for role in roles if getattr(self, role)}

    def value(self, name: str) -> Any:
        """A named parameter's value, which inside a kernel is a traced scalar."""
        if name not in self.values and name not in SHIPPED:
            raise InputError(f"the parameter {name!r} is read, but was not given in parameters")
        return self.values[name] if name in self.values else SHIPPED[name].nominal

    def at(self, values: Mapping[str, ArrayLike]) -> "Model":
        """The model with these parameters set."""
        arrays = {k: np.float64(v) if isinstance(v, int | float) else v for k, v in values.items()}
        return replace(self, values=self.values | arrays)

    def for_kernel(self, dtype: DTypeLike) -> "Model":
        """Cast the arrays, and blank the settings that no kernel reads.

        A new seed, precision or grid then does not recompile.
        """
        blank = Config()
        config = replace(
            self.config, grid=blank.grid, integration=blank.integration, input=blank.input
        )
        return jax.tree.map(lambda leaf: cast(leaf, dtype), replace(self, config=config))

    def call(self, function: UserFunction, *arguments: Any) -> Any:
        """A user's function, with the parameters that it takes."""
        return function.fn(*arguments, **{name: self.value(name) for name in function.parameters})

    def acts_on_jets(self, parameter: str) -> bool:
        """Whether the jets' transfer function reads a parameter."""
        own = self.transfer_fn.parameters if self.transfer_fn else ()
        return parameter in ("b_scale", "resolution", *own)

    def jet_row(self, is_b: ArrayLike, abs_eta: ArrayLike) -> Array:
        """The configured transfer function's numbers at this ``resolution``."""
        row = jet_row(self.detector.jets, self.config.detector.jets.eta_edges, is_b, abs_eta)
        return pin(widened(row, self.values["resolution"]) if "resolution" in self.values else row)

    def flavour_scale(self, is_b: Any) -> Any:
        """A jet's response over a light jet's: ``b_scale`` for a b jet, and otherwise 1."""
        if "b_scale" not in self.values or is_b is False:
            return 1.0
        return jnp.where(is_b, self.values["b_scale"], 1)

    def jet_transfer(self, measured: Any, parton: Any, abs_eta: Any, is_b: Any, kjes: Any) -> Array:
        """W(measured | parton) = W_1(measured / s | parton) / s, with s = k ``flavour_scale``."""
        inverse = 1 / (kjes * self.flavour_scale(is_b))
        if self.transfer_fn is not None:
            return self.call(self.transfer_fn, measured * inverse, parton, abs_eta, is_b) * inverse
        return jet_density(self.jet_row(is_b, abs_eta), measured * inverse, parton) * inverse

    def lepton_terms(self, channel: Any) -> tuple[Array, Any]:
        """``terms`` and ``curved`` for the lepton functions of ``detector.transfer``."""
        curved = (channel == 1) & (self.config.detector.leptons.muon_variable == "curvature")
        return pin(jnp.moveaxis(jnp.asarray(self.detector.leptons)[channel], -1, 0)), curved


class Tables(NamedTuple):
    """The masses and scales of one pass, with what every event shares."""

    mt: Array
    kjes: Array
    flux: Any  # the process's own table of parton densities
    met_efficiency: tuple[Array, Array]


def make_tables(model: Model, mt: Array, kjes: Array, flux: Any = None) -> Tables:
    return Tables(mt, kjes, flux, efficiency_table(model.detector.met, model.config.selection.met))


def build_model(config: Config, pdf: PdfGrid) -> Model:
    """Check that the parton densities cover the configuration, and join the two."""
    scale, masses = config.physics.scale, config.grid.mt_values
    scales = [masses[0], masses[-1]] if isinstance(scale, str) else [scale]
    scales += [config.background.scale] * config.background.enabled
    q_low, q_high = np.exp(pdf.log_q2[[0, -1]] / 2)
    x_low, x_needed = np.exp(pdf.log_x[0]), (LIGHTEST_SYSTEM / config.collider.energy) ** 2
    if (
        min(scales) < q_low * (1 - 1e-9)
        or max(scales) > q_high * (1 + 1e-9)
        or x_low > x_needed * 1.001
    ):
        raise InputError(
            f"physics.pdf = {config.physics.pdf!r} covers x > {x_low:.3g} and Q from {q_low:.4g} "
            f"to {q_high:.4g} GeV, but this configuration needs x > {x_needed:.3g} and Q from "
            f"{min(scales):g} to {max(scales):g} GeV. Choose another set, scale or collider.energy"
        )
    return Model(pdf, detector_parameters(config.detector), config)
