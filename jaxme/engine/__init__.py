"""Sampling integration on a grid of hypotheses, shared by every process. It knows no physics."""
