"""The parts of a showered detector that are learned against the model's own events."""
