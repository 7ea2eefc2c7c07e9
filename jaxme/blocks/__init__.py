"""Changes of variables, each of which places some of a chain's legs."""
