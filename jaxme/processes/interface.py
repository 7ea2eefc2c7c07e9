"""A process that a user writes out in full."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxme.detector.events import Events
from jaxme.detector.model import Model
from jaxme.engine.problem import Slots, Variable
from jaxme.errors import InputError
from jaxme.processes.assignments import event_keys
from jaxme.processes.views import make_views, whole_events
from jaxme.qmc.owen import mix


class Process:
    """A way to produce events, with the probability P(x) = sum of integrals / sigma_obs.

    Subclass it, give it a ``name``, and write ``integrand`` and ``sigma_obs``; ``generate`` is
    needed only to draw events. docs/extending.md has a whole example.

    The integral over ``variables``, summed over ``assignments``, is dsigma / (dE dOmega)^5 for the
    lepton's flavour and charge, the jets in any order, and their pattern of tags. Any unit will do
    if ``sigma_obs`` has the same.

    >>> class Flat(Process):
    ...     name = "flat"
    ...     def integrand(self, model, data, points, mt, kjes):
    ...         return 1e-16
    ...     def sigma_obs(self, model, mt, kjes):
    ...         return 1.0
    >>> Flat()
    <process flat>
    """

    #: Names its fraction in a result, and its columns in a weight file.
    name: str = ""
    #: Whether it depends on m_t. If not, it is integrated at one mass only.
    uses_mass: bool = False
    #: Whether its density is that of every lepton and jet, and per d^2pT of the missing momentum.
    #: The presets that end in -v2 or -dilepton need that.
    whole_event: bool = False

    def __repr__(self) -> str:
        return f"<process {self.name}>"

    def assignments(self, model: Model, events: Events) -> Slots:
        """The terms of each event's sum, on the host. By default one per choice of four jets.

        Their data then has ``lepton_id``, ``channel``, ``lepton_energy``, ``lepton_direction``,
        ``jet_energy``, ``jet_direction``, ``jet_abs_eta``, ``jet_tagged`` and ``met``.
        With ``whole_event`` there is one term, whose arrays run over all leptons and all jets.
        """
        if self.whole_event:
            keys = mix(event_keys(events), model.config.integration.seed)
            data = whole_events(events, model.config)
            return Slots(data, np.arange(len(events)), keys, np.ones(len(events)))
        views = make_views(events, model.config)
        return Slots(views, views.owner, views.key, np.exp(views.log_weight))

    def variables(self, model: Model, masses: np.ndarray) -> Sequence[Variable]:
        """What is integrated over. By default the unit interval, which a closed form can ignore."""
        return (Variable("u", 0.0, 1.0, bandwidth=0.05),)

    def integrand(
        self, model: Model, data: Any, points: Array, mt: Array, kjes: Array
    ) -> ArrayLike:
        """One assignment's integrand, in JAX, as anything that broadcasts to (mt, kjes, points).

        ``points`` has shape (variables, points), ``mt`` (masses, 1, 1) and ``kjes`` (1, scales, 1).
        """
        raise InputError(f"the process {self.name!r} has no integrand")

    def sigma_obs(self, model: Model, mt: np.ndarray, kjes: np.ndarray) -> ArrayLike:
        """The density's integral over all selected events of both charges, on the host.

        ``mt`` has shape (masses, 1) and ``kjes`` (1, scales). The result must broadcast to
        (channels, masses, scales). A channel is the number of muons.
        """
        raise InputError(f"the process {self.name!r} has no sigma_obs")

    def generate(self, model: Model, count: int, mt: float, kjes: float, seed: int) -> Events:
        """``count`` independent events. Any that fail the selection are replaced by the caller."""
        raise InputError(f"the process {self.name!r} has no generator")
