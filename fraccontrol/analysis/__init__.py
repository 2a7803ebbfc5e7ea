"""Equilibria, R0, stability and existence bounds."""
