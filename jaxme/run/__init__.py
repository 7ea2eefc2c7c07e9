"""Batching, resuming and workers."""
