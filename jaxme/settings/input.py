"""Settings of the event readers."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Input:
    """How files are interpreted."""
