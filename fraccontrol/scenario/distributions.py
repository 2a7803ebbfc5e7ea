"""The entries of a scenario's [uncertainty] table."""

from ..spec import Spec


class Distribution(Spec):
    """How one number varies."""
