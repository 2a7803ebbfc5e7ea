"""From a file to a table of observed series."""

import datetime
import itertools
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError, quoted, warn
from ..atomic import PathLike
from ..text import read_bytes
from .cumulative import faults, looks_cumulative
from .dates import compact_readings, is_date, read_dates, spelt
from .header import Source, locate
from .merge import Merger
from .names import DATE_NAMES, find, role
from .numerals import Numerals, is_number
from .options import Options, checked
from .records import Records, collect
from .report import Report, some
from .rows import MAX_BYTES
from .table import Data

Array = NDArray[np.float64]

_UNIX_DAY = datetime.date(1970, 1, 1).toordinal()
_ENCODING_ADVICE = "The file is not UTF-8 and was read as Windows-1252. If names look wrong, set encoding."


def read_data(
    path: PathLike,
    *,
    columns: Iterable[str] | None = None,
    country: str | None = None,
    where: Mapping[str, str | int] | None = None,
    start: datetime.date | str | float | None = None,
    end: datetime.date | str | float | None = None,
    cumulative: Iterable[str] | None = None,
    time_column: str | None = None,
    date_order: Literal["day-first", "month-first", "year-first"] | None = None,
    decimal: Literal[".", ","] | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    duplicates: Literal["first", "last", "sum", "mean"] | None = None,
    missing: Iterable[str | float] | None = None,
) -> Data:
    """Read observed series from a CSV, TSV or xlsx file of at most 250 MB.

    The layout and the spelling of dates and numbers are taken from the file. What it leaves ambiguous raises an
    InputError that names the line, the value and the option that settles it.

    Args:
        path: The file, with a row for each date or time, or a column for each date.
        columns: The series to read. By default, every column of numbers.
        country: The name or code of the country to keep. In a wide file its provinces are summed.
        where: Other columns, each with the value that a row must have.
        start: The first date or time to keep.
        end: The last date or time to keep.
        cumulative: The columns to check for falls and reporting jumps. By default, those that look cumulative.
        time_column: The column of dates or times.
        date_order: How to read 01/02/2021.
        decimal: The decimal mark, which says how to read 1.234 and 1,234.
        delimiter: What separates cells: a comma, semicolon, tab, bar or space.
        encoding: The code page of a text file that is not Unicode.
        sheet: The name of the sheet in a workbook.
        duplicates: What to do when one time has several values.
        missing: Further cells that mean a gap, such as "<5" or -999.
    """
    options = checked(**{name: value for name, value in locals().items() if name != "path"})
    report, source = Report(), None
    content = read_bytes(path, max_bytes=MAX_BYTES)
    name = os.fspath(path)
    try:
        source = locate(content, options, report)
        del content
        time, dates, values = _read(source, os.path.basename(name), options, report)
    except InputError as error:
        advice = f" {_ENCODING_ADVICE}" if source and source.guessed_encoding and not error.reason.isascii() else ""
        raise InputError(f"{name}: {error.reason}{advice}", error.key) from None
    if source.guessed_encoding:
        used = [*values, options.country or "", *options.where.values()]
        (report.notes if "".join(used).isascii() else report.warnings).append(_ENCODING_ADVICE)
    messages = tuple(f"{os.path.basename(name)}: {message}" for message in report.warnings)
    for message in messages:
        warn(message)
    return Data(time=time, dates=dates, values=values, warnings=messages, notes=tuple(report.notes))


def _read(
    source: Source, file_name: str, options: Options, report: Report
) -> tuple[Array, NDArray[np.datetime64] | None, dict[str, Array]]:
    records = collect(source, file_name, options, report)
    sampled = itertools.zip_longest(*(cells for _, cells in source.sample), fillvalue="")
    evidence = [*records.columns.values(), *sampled]
    numerals = Numerals(evidence, source.delimiter, options, report)
    without_gaps = Numerals(evidence, source.delimiter, replace(options, missing=None), report)
    times, dated = _times(source, records, without_gaps, options, report)
    spell: Callable[[float], str] = spelt if dated else "t = {:.15g}".format
    first, last = (_bound(getattr(options, key), key, dated) for key in ("start", "end"))
    inside = (times >= (-np.inf if first is None else first)) & (times <= (np.inf if last is None else last))
    if not inside.any():
        raise InputError(
            f"no row lies between start and end. It runs from {spell(times.min())} to {spell(times.max())}."
        )
    kept = inside.tolist()
    lines = list(itertools.compress(records.lines, kept))
    merger = Merger(times[inside], np.array(records.parts)[inside], lines, options.duplicates, spell, report)
    values, texts = {}, []
    for name, cells in records.columns.items():
        if options.columns is None and not source.wide and numerals.is_text(cells):
            texts.append(name)
        else:
            own_lines = [records.series_lines[name]] * len(cells) if records.series_lines else records.lines
            values[name] = merger.merged(name, numerals.read(name, cells, own_lines, kept))
    if not values:
        raise InputError(f"no column beside the times holds numbers: {quoted(texts, 200)}. Check the delimiter.")
    if mixed := [name for name in texts if any(map(is_number, records.columns[name]))]:
        report.warnings.append(f"left out {some(list(map(quoted, mixed)))}: more text than numbers. See `missing`.")
    if texts:
        report.notes.append(f"Left out the columns of text: {some(list(map(quoted, texts)))}.")
    _check_cumulative(merger.times, values, spell, options, report)
    if not dated:
        return merger.times, None, values
    dates = (merger.times - _UNIX_DAY).astype(np.int64).astype("datetime64[D]")
    return merger.times - (merger.times[0] if first is None else first), dates, values


def _times(
    source: Source, records: Records, numerals: Numerals, options: Options, report: Report
) -> tuple[Array, bool]:
    """The time of each record, and whether those are dates, which are given as `date.toordinal` counts them."""
    first_lines: dict[str, int] = {}
    for text, line in zip(records.times, records.lines, strict=True):
        first_lines.setdefault(text, source.line if source.wide else line)
    name = source.header[source.times[0]]
    day_numbers = all(text.strip().isdecimal() and len(text.strip()) < 5 for text in first_lines)
    if (
        any(is_date(text) for text in first_lines if not is_number(text))
        or all(map(compact_readings, first_lines))
        or (role(name) in DATE_NAMES and not day_numbers)
        or len(source.times) > 1
    ):
        days = read_dates(first_lines, options.date_order, report)
        return np.array([days[text] for text in records.times], dtype=np.float64), True
    return numerals.read(name, records.times, records.lines, [True] * len(records.lines)), False


def _bound(value: datetime.date | float | None, key: str, dated: bool) -> float | None:
    if value is not None and isinstance(value, datetime.date) != dated:
        has, needs = ("dates", "a date") if dated else ("plain times", "a number")
        raise InputError(f"it has {has}, so {key} must be {needs}, not {value}.", key)
    return value.toordinal() if isinstance(value, datetime.date) else value


def _check_cumulative(
    times: Array, values: dict[str, Array], spell: Callable[[float], str], options: Options, report: Report
) -> None:
    if options.cumulative is None:
        names = [name for name, column in values.items() if looks_cumulative(name, column)]
    else:
        names = [find(name, values, "cumulative column") for name in options.cumulative]
    for name in dict.fromkeys(names):
        report.warnings += faults(name, times, values[name], spell)
