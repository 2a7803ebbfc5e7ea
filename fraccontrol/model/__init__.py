"""Models: expressions, their symbolic form, equilibria and the built-in models."""
