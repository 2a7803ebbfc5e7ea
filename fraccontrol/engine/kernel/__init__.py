"""The Numba kernel. It is imported only to be compiled: a run loads the cached machine code instead.

Functions take the workspace `w` (see layout.py) and compute on Lanes, one value for each run of a block.
"""
