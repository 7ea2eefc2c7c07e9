"""Event densities, their normalisation, and events drawn from them."""
