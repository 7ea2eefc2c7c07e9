"""Showered events from Pythia 8 in a generic detector, for training, calibration and tests."""
