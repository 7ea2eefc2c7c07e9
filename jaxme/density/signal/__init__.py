"""The top-pair density, its normalisation, and events drawn from it."""
