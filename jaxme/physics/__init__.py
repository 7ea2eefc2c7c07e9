"""Four-vectors, parton densities and matrix elements."""
