"""The likelihood, pseudo-experiments and calibration."""
