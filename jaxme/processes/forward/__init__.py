"""Draw, measure and select. Then sum for sigma_obs, or unweight."""
