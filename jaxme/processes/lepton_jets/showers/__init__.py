"""Top pairs under ``detector.showers``: with radiation, and with displaced and lost quarks."""
