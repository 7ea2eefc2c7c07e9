"""What decays to what: the tree, its resonances and its phase space."""
