"""q qbar or g g -> t tbar, at leading order with spin correlations."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxme.chains.tree import Chain, Decay, Resonance
from jaxme.chains.virtualities import shape_of
from jaxme.checks import require_type
from jaxme.detector.model import Model
from jaxme.engine.problem import Pilot
from jaxme.physics import ttbar
from jaxme.physics.couplings import LIFT, top_width
from jaxme.physics.ttbar import Partons, Top
from jaxme.physics.vectors import add, dot, scale
from jaxme.processes.luminosity import InitialStates
from jaxme.processes.reaction import Reaction
from jaxme.processes.sampling import Sampling
from jaxme.reactions.assignment_guess import drawn_assignments
from jaxme.settings import Config
from jaxme.settings.physics import Physics

_COLOURS = 3


@dataclass(frozen=True)
class TopPairSquare:
    """The shipped |M|^2 of top pairs. Give it as a ``matrix_element_fn``, to multiply it.

    Args:
        times: ``times(partons, mt)`` gives a factor on it. Parameters follow by keyword.

    It keeps the configuration's couplings, ``top_width`` and ``delta_mt``. Called, it gives what a
    ``matrix_element_fn`` returns.

    >>> def harder(partons, mt, power):
    ...     return (partons.lepton.e / mt) ** power
    >>> square = jaxme.TopPairSquare(times=harder)
    >>> jaxme.Theory(matrix_element_fn=square, parameters=[jaxme.Parameter("power", 0, -1, 1)])
    <Theory: matrix_element_fn, power>
    """

    times: Callable[..., Array] | None = None

    def __call__(
        self, partons: Partons, mt: Any, config: Config, **values: Any
    ) -> dict[str, Array]:
        """In GeV^-8 by initial state, for one order of two quarks in three colours."""
        require_type("config", config, Config, "a Config, from jaxme.load_config")
        tops = []
        for b, w in ((partons.b_lep, add(*partons[:2])), (partons.b_had, add(*partons[4:]))):
            tops.append(
                Top(dot(add(b, w), add(b, w)), dot(w, w), mt, top_width(config.physics, mt))
            )
        factor = self.times(partons, mt, **values) if self.times else 1
        analyser = scale(factor * dot(partons.b_had, partons.up), partons.down)
        found = ttbar.squares(config.physics, partons, analyser, tops, mt)
        return {name: square / LIFT**4 for name, square in found.items()}

    def initial_states(self, physics: Physics) -> InitialStates:
        codes = ["duscb".index(name) + 1 for name in physics.quarks]
        codes += [-code for code in codes] * (physics.quark_beam == "either")
        pairs = {"qq": tuple((code, -code) for code in codes), "gg": ((0, 0),)}
        return tuple((name, (pairs[name],)) for name in physics.processes)

    def square(
        self, model: Model, chain: Chain, decay: Decay, mt: Array, charge: Any
    ) -> dict[str, Array]:
        """As a ``MatrixElement``, with the model's own ``matrix_element_fn`` or ``factor_fn``.

        With two leptons, the second and its neutrino stand in the places of the d and the u. They
        have one order, and not the quarks' three colours.
        """
        paths = chain.children()
        (b_lep, lepton, neutrino), (b_had, down, up) = (
            decay.of(chain.legs(under=p)) for p in paths
        )
        orders = [Partons(lepton, neutrino, b_lep, b_had, down, up)]
        if chain.twins:
            orders.append(orders[0]._replace(down=up, up=down))
        share = 1 if chain.twins else 1 / _COLOURS
        # The partons do not say which top is which, so delta_mt is leptonic minus hadronic there.
        signed = model.at({"delta_mt": charge * model.value("delta_mt")})
        if model.matrix_element_fn is not None:
            each = [signed.call(model.matrix_element_fn, order, mt) for order in orders]
            names = model.config.physics.processes
            return {n: share * LIFT**4 * reduce(jnp.add, [one[n] for one in each]) for n in names}

        # |M|^2 is linear in the analyser, so one pass sums the orders.
        analysers = []
        for order in orders:
            factor = signed.call(model.factor_fn, order, mt) if model.factor_fn else 1
            analysers.append(scale(share * factor * dot(b_had, order.up), order.down))
        s = decay.virtualities
        pairs = zip(paths, (w for w in chain.resonances if w not in paths), strict=True)
        tops = [Top(s[p], s[w], *shape_of(model, chain, p, mt, charge)) for p, w in pairs]
        return ttbar.squares(model.config.physics, orders[0], add(*analysers), tops, mt)


W_LEP = Resonance("w_mass", "w_width", {"lepton": "lepton", "neutrino": "neutrino"})
W_HAD = Resonance("w_mass", "w_width", {"down": "light", "up": "light"})
TOP_LEP = Resonance("mt", top_width, {"b": "b", "w": W_LEP})
TOP_HAD = Resonance("mt", top_width, {"b": "b", "w": W_HAD})

_ONE_NEUTRINO = Sampling(gain=310.0, moving_thinning=8)
LEPTON_JETS = Reaction(
    "top pairs", {"top_lep": TOP_LEP, "top_had": TOP_HAD}, TopPairSquare(), _ONE_NEUTRINO
)
#: With the missing momentum in the density, a pilot can miss a whole assignment. That happens more
#: at low k, and so would bias a fit. Nearly all assignments then get further pilots.
_WITH_MET = replace(
    _ONE_NEUTRINO,
    gain=400.0,
    pilots=(Pilot(192, 10), Pilot(256, share=0.15)),
    adapting=(Pilot(256, 1e5), Pilot(768, 300), Pilot(3072), Pilot(12288)),
)
LEPTON_JETS_WITH_MET = replace(LEPTON_JETS, integrator=_WITH_MET)
#: Displaced jets smooth the integrand, so its pilots need less doubt and fewer points.
_SHOWERED = (Pilot(256, 0.2), Pilot(512), Pilot(1536), Pilot(4608), Pilot(13824))
LEPTON_JETS_V2 = replace(
    LEPTON_JETS,
    integrator=replace(
        _ONE_NEUTRINO,
        gain=540.0,
        adapting_gain=860.0,
        adapting=_SHOWERED,
        lottery_fn=drawn_assignments,
    ),
    corrected=True,
    # A showered model is a little too sure. This holds to 3% in the Tevatron training sample.
    true_odds=0.86,
)
#: Its weights have longer tails than those of lepton + jets, so replicas show less of the noise.
_TWO_NEUTRINOS = Sampling(gain=600.0, adapting_gain=1000.0, pilots=(Pilot(192, 1, 0.12),))
DILEPTON = Reaction(
    "top pairs", {"top": TOP_LEP, "antitop": TOP_LEP}, TopPairSquare(), _TWO_NEUTRINOS
)
DILEPTON_V2 = replace(DILEPTON, integrator=replace(_TWO_NEUTRINOS, adapting=_SHOWERED))
