"""Pieces of W(x, y), each with its density and its sampler side by side."""
