"""Estimating a plant's numbers from observed series."""

from .kernels import compare_kernels
from .study import fit

__all__ = ["compare_kernels", "fit"]
