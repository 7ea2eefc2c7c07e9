"""Tree-level matrix elements for W(-> lepton neutrino) + n partons, with full colour."""
