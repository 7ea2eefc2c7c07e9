"""Z/gamma* + 2 partons, with the boson decaying to electrons, muons or taus."""
