"""The processes that ship."""

from jaxme.reactions.top_pairs import TOP_HAD, TOP_LEP

__all__ = ["TOP_HAD", "TOP_LEP"]
