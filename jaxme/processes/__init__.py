"""From a process's declaration to its densities, sigma_obs, events and reconstruction."""
