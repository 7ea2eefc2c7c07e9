"""Top pairs with two leptons, and their background."""
