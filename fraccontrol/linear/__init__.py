"""Transfer functions that are exact in fractional powers and delays."""
