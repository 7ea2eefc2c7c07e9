"""Configurations, event files and weight files."""
