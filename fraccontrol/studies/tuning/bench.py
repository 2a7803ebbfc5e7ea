"""What the tuner needs of a plant, be it a scenario or a transfer function."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import IntEnum
from typing import Any

import numpy as np

from ...linear.transfer import TransferFunction
from ...runs.batch import Batch
from .space import Range, Space

ERRORS = ("iae", "ise", "itae")
TRACKING = (*ERRORS, "overshoot", "settling_time")


class Accuracy(IntEnum):
    """Of the global search, of the polish, and of the check of the winner."""

    ROUGH = 0
    FINE = 1
    CHECKED = 2


class Bench(ABC):
    """Runs candidate settings on each of `plants` plants."""

    space: Space
    plants: int
    metric_names: Sequence[str]
    names: Sequence[str]  # that a running cost may read
    usual_objective: str
    slow = False  # whether candidates are evaluated one at a time, not in batches
    limits: Sequence[str] = ()  # signals that the plant's own constraints bound

    def __init__(self) -> None:
        self.wanted: set[str] = set()  # metrics that a goal reads; the dear ones are computed only if listed here
        self.integrands: dict[str, str] = {}
        self.keeps_signals = False
        self.notes: list[str] = []

    def integral_of(self, text: str) -> str:
        """The name of a new metric: the time integral of an expression."""
        name = f"tuned_quantity_{len(self.integrands)}"
        self.integrands[name] = text
        return f"total.{name}"

    def make_room_for(self, row: np.ndarray) -> None:  # noqa: B027
        """Hear of a new best candidate, so that no limit on effort keeps the search from those like it."""

    @abstractmethod
    def propose(self, key: str, present: float | None) -> Range:
        """Bounds for a setting."""

    @abstractmethod
    def measure(self, values: np.ndarray, accuracy: Accuracy) -> Batch:
        """A run for each row of settings and each plant, with a candidate's runs side by side."""

    @abstractmethod
    def open_loops(self, row: np.ndarray) -> dict[str, TransferFunction]:
        """By input, the loops whose margins are measured under these settings."""

    @abstractmethod
    def response(self, controller: Any, name: str) -> Any:
        """A run at full accuracy to show the user, or None if it fails."""
