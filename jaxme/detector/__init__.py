"""Measured events, transfer functions, tagging and the selection."""
