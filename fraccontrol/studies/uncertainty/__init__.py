"""What uncertain numbers do to a closed loop."""

from .risk import monte_carlo
from .variance import sobol

__all__ = ["monte_carlo", "sobol"]
