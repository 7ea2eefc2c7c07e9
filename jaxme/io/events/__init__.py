"""Events from files and arrays, selected, and the event table that stores them."""

from jaxme.detector.cutflow import CutFlow
from jaxme.io.events.read import iter_events, read_events
from jaxme.io.events.write import write_events

__all__ = ["CutFlow", "iter_events", "read_events", "write_events"]
