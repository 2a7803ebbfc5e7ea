"""Observed series, read from CSV, TSV and xlsx files as people really have them."""

from .reader import read_data
from .table import Data

__all__ = ["Data", "read_data"]
