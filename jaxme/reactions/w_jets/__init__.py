"""The W + 4 partons background."""
