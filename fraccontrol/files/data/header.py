"""Finding the table in a file: its sheet or delimiter, its header and its time column."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from ...errors import InputError, quoted
from ..text import decode
from .dates import compact_readings, is_date
from .names import DATE_NAMES, TIME_NAMES, find, folded, role
from .numerals import is_number
from .options import Options
from .report import Report, on_lines, refusal
from .rows import Row, Workbook, text_rows

_TITLE_ROWS = 100
_LOOKAHEAD = 8
_DELIMITERS = ",;\t| "


@dataclass(frozen=True)
class Source:
    """A table that has been found but not yet read."""

    line: int  # of the header
    header: list[str]
    names: list[str]  # the header, made unique
    times: list[int]  # the time column; those of year, month and day; or, when `wide`, every dated column
    wide: bool
    sample: list[Row]
    rows: Iterator[Row]
    delimiter: str  # empty for a workbook
    guessed_encoding: bool


@dataclass(frozen=True)
class _Guess:
    """A header at `rows[index]`. The lower its `rank`, the surer it is."""

    rank: int
    index: int
    wide: bool = False


def locate(content: bytes, options: Options, report: Report) -> Source:
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("it is an old xls workbook, or has a password. Save it as xlsx without one, or as CSV.")
    if content.startswith(b"PK\x03\x04"):
        return _in_workbook(Workbook(content), options, report)
    text, guessed = decode(content, "it", options.encoding)
    if not text or text.isspace():
        raise InputError("it is empty. Download or export it again.")
    if re.match(r"\s*(<!doctype|<html|<\?xml|version https://git-lfs)", text[:200], re.IGNORECASE):
        raise InputError("it is a web page or a link to the data, not the data. Download the raw file.")
    found: list[tuple[_Guess, list[Row], Iterator[Row], str]] = []
    first_rows, failure = [], None
    for delimiter in options.delimiter or _DELIMITERS:
        if delimiter == " " and found:
            break
        rows, top = text_rows(text, delimiter), []
        try:
            for line, cells in itertools.islice(rows, _TITLE_ROWS + _LOOKAHEAD):
                commented_names = delimiter == " " and cells[0] == "#" and not any(map(is_number, cells[:200]))
                top.append((line, cells[1:] or cells if commented_names else cells))
        except InputError as error:
            failure = failure or error
            rows = _failing(error)
        first_rows.append(top)
        if guess := _guess(top, options):
            found.append((guess, top, rows, delimiter))
            if guess.rank == 0:
                break
    if not found:
        raise failure or _no_table(first_rows, options)
    guess, top, rows, delimiter = min(found, key=lambda entry: entry[0].rank)
    return _source(guess, top, rows, delimiter, guessed, options, report)


def _failing(error: InputError) -> Iterator[Row]:
    """Rows that raise once read: an error counts only if its delimiter proves to be the file's."""
    yield from ()
    raise error


def _in_workbook(book: Workbook, options: Options, report: Report) -> Source:
    found, first_rows = {}, []
    for sheet in book.sheets if options.sheet is None else [find(options.sheet, book.sheets, "sheet")]:
        rows = book.rows(sheet)
        first_rows.append(top := list(itertools.islice(rows, _TITLE_ROWS + _LOOKAHEAD)))
        if guess := _guess(top, options):
            found[sheet] = (guess, top, rows)
    if not found:
        raise _no_table(first_rows, options)
    if len(found) > 1:
        raise InputError(f"several sheets hold a table: {quoted(list(found), 200)}. Set sheet to the name of one.")
    ((sheet, (guess, top, rows)),) = found.items()
    if len(book.sheets) > 1:
        report.notes.append(f"Read the sheet {sheet!r}.")
    return _source(guess, top, rows, "", False, options, report)


def _no_table(first_rows: list[list[Row]], options: Options) -> InputError:
    line, cells = max((row for rows in first_rows for row in rows[:5]), key=lambda row: len(row[1]), default=(1, []))
    wanted = "a column of dates, or of times named time, t or day"
    remedy = "Add a header if there is none, or set time_column or delimiter"
    if options.time_column is not None:
        wanted, remedy = f"dates or times in a column {quoted(options.time_column)}", "Check time_column"
    return InputError(
        f"found no header with data rows below it and {wanted}. Line {line} has {quoted(cells, 200)}. {remedy}."
    )


def _cell(cells: list[str], index: int) -> str:
    return cells[index] if index < len(cells) else ""


def _cleaned(cells: list[str]) -> list[str]:
    """A header without spare spaces, or the comment sign that NumPy puts before it."""
    names = [" ".join(cell.split()) for cell in cells]
    return [re.sub(r"^# ?(?=\w)", "", names[0]), *names[1:]]


def _time_named(cells: list[str], options: Options) -> list[int]:
    """The columns whose names say that they hold dates or times, the likeliest first."""
    names = _cleaned(cells)
    if options.time_column is not None:
        wanted = folded(options.time_column)
        matches = [index for index, name in enumerate(names) if folded(name) == wanted]
        return sorted(matches, key=lambda index: names[index] != options.time_column)
    known = DATE_NAMES + TIME_NAMES
    ranks = {index: (known.index(role(name)), name == "T") for index, name in enumerate(names) if role(name) in known}
    return sorted(ranks, key=ranks.__getitem__)


def _dated(cells: list[str]) -> list[int]:
    return [index for index, cell in enumerate(cells) if is_date(cell)]


def _holds_dates(below: list[Row], index: int) -> bool:
    return 2 * sum(is_date(_cell(cells, index)) for _, cells in below) > len(below)


def _guess(rows: list[Row], options: Options) -> _Guess | None:
    """The header: a row that names a time column, one that runs through dates, or words above a column of dates."""
    fallback = None
    for index, (_, cells) in enumerate(rows[:_TITLE_ROWS]):
        below = rows[index + 1 : index + 1 + _LOOKAHEAD]
        if len(cells) < 2 or not below:
            continue
        dated = _dated(cells[:200])
        if not dated and (named := _time_named(cells, options)):
            for _, lower in below:
                if any(is_date(cell) or is_number(cell) for cell in (_cell(lower, column) for column in named[:20])):
                    return _Guess(0, index)
                if _time_named(lower, options):
                    break
        if fallback or options.time_column is not None:
            continue
        if dated:
            labelled = dated[0] > 0 and len(dated) > 1 and not _dated(below[0][1][:200])
            if labelled and any(is_number(_cell(lower, column)) for _, lower in below for column in dated):
                fallback = _Guess(1, index, wide=True)
                if len(dated) > 3:
                    break
        elif not any(map(is_number, cells[:200])) and any(
            _holds_dates(below, column) for column in _dated(below[0][1][:200])
        ):
            # A row of units stands between the names and the data.
            above = rows[index - 1][1] if index else []
            units = all(re.fullmatch(r"|-|[(\[].*[)\]]", cell.strip()) for cell in cells) and len(above) > 1
            fallback = _Guess(2, index - units)
    return fallback


def _source(
    guess: _Guess, top: list[Row], rest: Iterator[Row], delimiter: str, guessed: bool, options: Options, report: Report
) -> Source:
    line, cells = top[guess.index]
    header, below = _cleaned(cells), top[guess.index + 1 :]
    counts = Counter(header)
    names = [
        name if name and counts[name] == 1 else f"{name} (column {index})".strip()
        for index, name in enumerate(header, 1)
    ]
    times = _dated_columns(line, header, report) if guess.wide else _time_columns(line, header, names, below, options)
    for number, above in top[: guess.index]:
        time = _cell(above, times[0])
        if not guess.wide and (is_date(time) or is_number(time)) and sum(map(is_number, above)) > is_number(time):
            raise refusal(number, f"data stands above the header on line {line}. Move the header to the top.")
    if guess.index:
        title = quoted(" ".join(top[0][1]).strip())
        report.notes.append(f"Skipped {on_lines([n for n, _ in top[: guess.index]])} above the header: {title}.")
    return Source(line, header, names, times, guess.wide, below, itertools.chain(below, rest), delimiter, guessed)


def _dated_columns(line: int, header: list[str], report: Report) -> list[int]:
    dated = _dated(header)
    for index in sorted(set(range(dated[0], len(header))) - set(dated)):
        if index < dated[-1] and header[index]:
            raise refusal(line, f"{quoted(header[index])} stands among dates but is not one. Correct or remove it.")
        if header[index]:
            report.warnings.append(f"line {line}: left out the column {quoted(header[index])}, which is not a date.")
    return dated


def _time_columns(line: int, header: list[str], names: list[str], below: list[Row], options: Options) -> list[int]:
    named, roles, below = _time_named(header, options), list(map(role, header)), below[:_LOOKAHEAD]
    dated = [index for index in range(len(header)) if _holds_dates(below, index)]
    usable = [
        index
        for index in named
        if any(is_date(cell) or is_number(cell) for cell in (_cell(cells, index) for _, cells in below))
    ]
    if options.time_column is not None:
        return usable[:1]
    by_date_name = [index for index in usable if roles[index] in DATE_NAMES and index in dated]
    by_date_name = by_date_name or [
        index
        for index in usable
        if roles[index] in DATE_NAMES and any(compact_readings(_cell(cells, index)) for _, cells in below)
    ]
    choices = by_date_name or [index for index in usable if index in dated] or dated
    if len(choices) > 1:
        listed = quoted([names[index] for index in choices], 200)
        raise refusal(line, f"several columns hold dates: {listed}. Set time_column to one of them.")
    if choices:
        return choices
    if {"year", "month", "day"} <= set(roles):
        return [roles.index(part) for part in ("year", "month", "day")]
    if not usable or ("month" in roles and roles[usable[0]] == "day"):
        raise refusal(line, "no column holds whole dates or plain times. Add one, or set time_column.")
    return usable[:1]
