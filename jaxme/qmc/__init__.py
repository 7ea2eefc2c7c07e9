"""Sequences, error estimates and integration over the unit cube. Knows no physics."""
