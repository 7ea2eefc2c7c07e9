"""The matrix element method in JAX."""
