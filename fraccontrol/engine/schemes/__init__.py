"""The numerical schemes of the published papers, on the same generated model function as the default method."""
