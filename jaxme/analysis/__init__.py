"""A whole measurement from one file: variations, blinding, and the steps between."""
