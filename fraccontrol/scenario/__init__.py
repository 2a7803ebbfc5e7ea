"""Scenarios, and the files that hold them, their controllers and their results."""
