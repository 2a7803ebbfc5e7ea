"""The observed columns on the scenario's clock, from files or from tables in memory."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, quoted
from ...files.data import Data, read_data
from ...files.data.cumulative import faults
from ...files.data.names import DATE_NAMES, TIME_NAMES, find, role
from ...scenario.fit_settings import READER_OPTIONS, FitSettings
from ...scenario.library import shelf


@dataclass(frozen=True, eq=False)
class Column:
    """The known values of one column, in time order, with t = 0 at `fit.start`."""

    time: np.ndarray
    values: np.ndarray


class Sources:
    """Reads `columns` by observed name. `origin` is the date of t = 0, if the data have dates.

    The reader issues its own warnings, which are kept in `issued`; those in `warnings` are still to be issued.
    """

    def __init__(self, settings: FitSettings, table: Any, folder: Path) -> None:
        self.settings, self.folder = settings, folder
        self.columns: dict[str, Column] = {}
        self.origin: np.datetime64 | None = None
        self.issued: list[str] = []
        self.warnings: list[str] = []
        self.notes: list[str] = []
        groups: dict[str | None, dict[str, str]] = {}
        for name, each in settings.observe.items():
            groups.setdefault(each.data or settings.data, {})[name] = each.column or name
        if len(groups) > 1 and settings.start is None:
            raise InputError("the series come from several files. Give the date or time of t = 0.", "start")
        for path, wanted in groups.items():
            if path is None and table is None:
                raise InputError("there are no data. Name a file here, or with --data or `data=`.", "data")
            self._take(self._from_memory(table, wanted) if path is None else self._read(path, wanted), wanted, path)

    def _read(self, path: str, wanted: dict[str, str]) -> Data:
        settings = self.settings
        totals = [column for name, column in wanted.items() if settings.observe[name].cumulative]
        options = {key: getattr(settings, key) for key in (*READER_OPTIONS, "start", "end")}
        try:
            data = read_data(
                data_file(path, self.folder), columns=list(dict.fromkeys(wanted.values())), cumulative=totals, **options
            )
        except InputError as error:
            raise (error if error.key in options else InputError(str(error), "data")) from None
        self.issued += data.warnings
        self.notes += data.notes
        return data

    def _from_memory(self, table: Any, wanted: dict[str, str]) -> Data:
        if isinstance(table, Data):
            self.issued += table.warnings
            return table
        try:
            return _as_data(table, list(wanted.values()), self.settings.time_column)
        except InputError as error:
            raise (error if error.key else error._under("data")) from None

    def _take(self, data: Data, wanted: dict[str, str], path: str | None) -> None:
        start, end = (self._on_clock(data, key) for key in ("start", "end"))
        clock = data.time if data.dates is None else data.dates.astype(float)
        if start is None:
            start = 0.0 if data.dates is None else clock[0] - data.time[0]
            if early := int(np.sum(clock < start)):
                self.warnings.append(f"{early} rows lie before t = 0 and are left out. Set fit.start to use them.")
        if data.dates is not None:
            self.origin = np.datetime64(int(start), "D")
        inside = (clock >= start) & (clock <= (np.inf if end is None else end))
        for name, column in wanted.items():
            try:
                values = data[column]
            except InputError as error:
                raise error._under(f"observe.{name}.column") from None
            known = inside & ~np.isnan(values)
            self.columns[name] = found = Column(clock[known] - start, values[known])
            if path is None and self.settings.observe[name].cumulative and not data.warnings:
                self.warnings += faults(column, found.time, found.values, "t = {:g}".format)

    def _on_clock(self, data: Data, key: str) -> float | None:
        value = getattr(self.settings, key)
        if value is not None and isinstance(value, str) != (data.dates is not None):
            has, needs = ("plain times", "a number") if data.dates is None else ("dates", "a date")
            raise InputError(f"the data have {has}, so {key} must be {needs}, not {value}.", key)
        return float(np.datetime64(value, "D").astype(float)) if isinstance(value, str) else value


def data_file(path: str, folder: Path) -> Path:
    """The file that a scenario names. A copy of a shipped scenario still finds the data shipped with it."""
    own = folder / os.path.expanduser(path)
    shipped = shelf("scenarios").get(own.stem)
    if shipped is not None and path == own.name and not own.exists() and shipped.with_name(path).is_file():
        return shipped.with_name(path)
    return own


def _as_data(table: Any, wanted: list[str], time_column: str | None) -> Data:
    """A DataFrame or a table of arrays as Data."""
    if not isinstance(table, Mapping) and not hasattr(table, "columns"):
        raise InputError(f"{quoted(table)} cannot be used. Give a path, fc.Data, a DataFrame or a dict of arrays.")
    columns = {str(name): table[name] for name in (table if isinstance(table, Mapping) else table.columns)}
    timed = [name for names in (DATE_NAMES, TIME_NAMES) for name in columns if role(name) in names]
    index = getattr(table, "index", None)
    if time_column is not None or timed:
        stamps = columns[timed[0] if time_column is None else find(time_column, columns)]
    elif index is not None and (index.name is not None or type(index).__name__ != "RangeIndex"):
        stamps = index
    else:
        raise InputError("no column is named date or time. Name the column that holds them.", "time_column")
    clock, dated = _clock(stamps)
    order = np.argsort(clock, kind="stable")
    if len(repeated := np.flatnonzero(np.diff(clock[order]) == 0)):
        when = clock[order[repeated[0]]]
        raise InputError(
            f"{np.datetime64(int(when), 'D') if dated else when} has two rows. Keep one row for each time."
        )
    names = [find(name, columns) for name in wanted]
    values = {name: _numbers(columns[name], name, len(clock))[order] for name in names}
    if not dated:
        return Data(time=clock[order], dates=None, values=values)
    return Data(time=clock[order] - clock.min(), dates=clock[order].astype(int).astype("datetime64[D]"), values=values)


def _clock(stamps: Any) -> tuple[np.ndarray, bool]:
    """Plain times, or days since 1970, and whether they are dates."""
    try:
        array = np.asarray(stamps)
        dated = array.dtype.kind not in "iuf"
        if dated:  # through ISO text, which keeps the local date of a time with a zone
            days = [str(each)[:10] for each in array]
            if not all(len(day) == 10 and day[4] == "-" for day in days):
                raise ValueError
            array = np.array(days, "datetime64[D]")
        if array.ndim == 1 and array.size and np.isfinite(array).all():
            return array.astype(float), dated
    except (ValueError, TypeError):
        pass
    raise InputError("the times cannot be used. Give a number, or a date such as 2021-06-01, in every row.")


def _numbers(column: Any, name: str, rows: int) -> np.ndarray:
    try:
        values = column.to_numpy(float, na_value=np.nan) if hasattr(column, "isna") else np.asarray(column, float)
    except (ValueError, TypeError):
        raise InputError(f"the column {quoted(name)} holds more than numbers. Write NaN for a gap.") from None
    if values.shape != (rows,):
        raise InputError(f"the column {quoted(name)} has shape {values.shape}, but there are {rows} times.")
    if np.isinf(values).any():
        raise InputError(f"the column {quoted(name)} holds infinity. Write NaN for a gap.")
    return values
