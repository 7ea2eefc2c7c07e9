"""The paper's three algorithms for the top-pair integral."""
