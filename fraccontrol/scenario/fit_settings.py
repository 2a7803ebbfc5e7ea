"""The [fit] table of a scenario."""

from ..spec import Bounds, Spec


class FitSettings(Spec):
    data: str | None = None
    free: dict[str, Bounds] = {}
