"""P_sig for a batch of events, by the configured method."""

import jax

from jaxme.density.model import Model
from jaxme.density.signal.fast import fast_density
from jaxme.density.signal.paper import paper_density
from jaxme.density.signal.result import SignalDensity
from jaxme.density.signal.slots import make_slots
from jaxme.density.views import make_views
from jaxme.detector.events import Events


def signal_density(model: Model, events: Events, *, assignments: bool = False) -> SignalDensity:
    """The signal integral of each selected event on the configured grid."""
    settings = model.config.integration
    method = fast_density if settings.method == "fast" else paper_density
    slots = make_slots(model, make_views(events, model.config))
    with jax.enable_x64(settings.dtype == "float64"):
        return method(model, slots, len(events), assignments)
