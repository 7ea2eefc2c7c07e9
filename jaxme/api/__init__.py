"""The public functions: thin layers over the rest of the package, which check their arguments."""
