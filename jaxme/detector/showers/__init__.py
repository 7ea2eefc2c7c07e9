"""Showered jets: their masses, displaced and lost quarks, and radiation."""
