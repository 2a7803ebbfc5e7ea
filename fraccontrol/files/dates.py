"""Dates as settings give them."""

import datetime

import numpy as np


def as_date(value: object) -> datetime.date | None:
    """The day of a date, a timestamp or ISO text, and None for any other type. Other text raises ValueError."""
    if isinstance(value, np.datetime64):
        value = str(value.astype("datetime64[D]"))
    if isinstance(value, str):
        value = datetime.date.fromisoformat(value)
    return datetime.date(value.year, value.month, value.day) if isinstance(value, datetime.date) else None
