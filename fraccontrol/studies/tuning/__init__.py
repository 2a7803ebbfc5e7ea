"""Tuning a PID's settings on the real loop. See docs/tuning.md."""

from .front import TradeOff, trade_off
from .result import Tuning
from .single import tune

__all__ = ["TradeOff", "Tuning", "trade_off", "tune"]
