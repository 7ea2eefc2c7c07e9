"""The model: a configuration with its parton densities, detector arrays and user functions."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.detector.parameters import DetectorParameters, detector_parameters
from jaxme.detector.transfer import jet_density, jet_row
from jaxme.errors import InputError
from jaxme.physics.pdf import PdfGrid
from jaxme.qmc.fusion import pin
from jaxme.settings import Config

#: No event is lighter than this, in GeV; it sets the smallest x that a set must cover.
LIGHTEST_SYSTEM = 100.0


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Model:
    """A pytree whose leaves are ``pdf`` and ``detector``; the rest is static under ``jit``.

    ``transfer_fn(measured, parton, abs_eta, is_b)`` replaces the jets' density at k = 1.
    ``matrix_element_fn(partons, mt)`` replaces the top-pair matrix elements.
    """

    pdf: PdfGrid
    detector: DetectorParameters
    config: Config = field(metadata={"static": True})
    transfer_fn: Callable[..., Array] | None = field(default=None, metadata={"static": True})
    matrix_element_fn: Callable[..., Any] | None = field(default=None, metadata={"static": True})

    def for_kernel(self, dtype: Any) -> "Model":
        """Cast the arrays, and blank the sections that no kernel reads.

        A new seed, precision or grid then does not recompile.
        """
        blank = Config()
        config = replace(
            self.config, grid=blank.grid, integration=blank.integration, input=blank.input
        )
        return jax.tree.map(lambda leaf: cast(leaf, dtype), replace(self, config=config))

    def jet_row(self, is_b: Any, abs_eta: Any) -> Array:
        """The configured transfer function's parameters, for ``detector.transfer``."""
        return pin(jet_row(self.detector.jets, self.config.detector.jets.eta_edges, is_b, abs_eta))

    def jet_transfer(self, measured: Any, parton: Any, abs_eta: Any, is_b: Any, kjes: Any) -> Array:
        """W(measured | parton, k) = W(measured / k | parton, 1) / k."""
        inverse = 1 / kjes
        if self.transfer_fn is not None:
            return self.transfer_fn(measured * inverse, parton, abs_eta, is_b) * inverse
        return jet_density(self.jet_row(is_b, abs_eta), measured * inverse, parton) * inverse

    def lepton_terms(self, channel: Any) -> tuple[Array, Any]:
        """``terms`` and ``curved`` for the lepton functions of ``detector.transfer``."""
        curved = (channel == 1) & (self.config.detector.leptons.muon_variable == "curvature")
        return pin(jnp.moveaxis(jnp.asarray(self.detector.leptons)[channel], -1, 0)), curved


def cast(leaf: Any, dtype: Any) -> Any:
    """Give a floating-point array this dtype, and leave any other as it is."""
    return leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf


def build_model(config: Config, pdf: PdfGrid, **functions: Any) -> Model:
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
    return Model(pdf, detector_parameters(config.detector), config, **functions)
