"""Picking the wanted rows and columns from a long or a wide table, and accounting for every other row."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from itertools import zip_longest

from ...errors import InputError, quoted, unknown
from .dates import is_date
from .header import Source
from .names import CODE_NAMES, COUNTRY_NAMES, PROVINCE_NAMES, TOTAL, find, folded
from .numerals import is_gap, is_number
from .options import Options
from .report import Report, on_lines, refusal, some
from .rows import Row

MAX_VALUES = 5_000_000
_MAX_PADDING = 20_000_000  # or a small file with a wide header would cost rows times columns


@dataclass
class Records:
    """Cells that are still text. Every list has an item for each record, and records of different parts are summed."""

    columns: dict[str, list[str]]
    times: list[str] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    parts: list[int] = field(default_factory=list)
    series_lines: dict[str, int] = field(default_factory=dict)  # of series that run along one line


def collect(source: Source, file_name: str, options: Options, report: Report) -> Records:
    rows = _selected(source, options, report)
    records = _wide(source, rows, file_name, options, report) if source.wide else _long(source, rows, options, report)
    if not records.lines:
        raise refusal(source.line, "no data rows follow this header. Export the file again.")
    return records


def _columns_named(source: Source, names: tuple[str, ...]) -> list[int]:
    """The columns that have one of `names` and hold labels, in the order of `names`."""
    roles = [folded(name) for name in source.header]
    return [
        index
        for name in names
        for index in ([roles.index(name)] if name in roles else [])
        if not any(is_number(cells[index]) for _, cells in source.sample[:3] if index < len(cells))
    ]


def _selected(source: Source, options: Options, report: Report) -> Iterator[Row]:
    """The rows of the chosen country that meet `where`, each as wide as the header."""
    fold, width = cache(folded), len(source.header)
    places = _columns_named(source, COUNTRY_NAMES)[:1]
    tests = [
        (f"value of {quoted(name)}", [source.names.index(find(name, source.names))], value)
        for name, value in options.where.items()
    ]
    if options.country is not None:
        if columns := places + _columns_named(source, CODE_NAMES)[: 4 if places else 0]:
            tests.insert(0, ("country", columns, options.country))
        else:
            report.notes.append(f"No column names the country, so every row was taken to be {options.country!r}.")
    usual = Counter(len(cells) for _, cells in source.sample).most_common(1)[0][0]
    seen: list[dict[str, None]] = [{} for _ in tests]
    countries: dict[str, str] = {}
    passed, padding, unlabelled, short = 0, 0, [], []
    for line, cells in source.rows:
        length = len(cells)
        if length < width:
            cells += [""] * (width - length)
            if (padding := padding + width - length) > _MAX_PADDING:
                raise refusal(line, f"the rows are far shorter than the header's {width:,} cells. Trim the header.")
        for level, (_, columns, value) in enumerate(tests):
            if fold(value) not in [fold(cells[column]) for column in columns]:
                if not (label := cells[columns[0]].strip()):
                    unlabelled.append(line)
                elif len(seen[level]) < 5000:
                    seen[level][label] = None
                break
            passed = max(passed, level + 1)
        else:
            if source.delimiter and length > width:
                _check_long_row(source, line, cells, usual)
            if source.delimiter and length < width and any(source.header[length:]) and any(map(is_number, cells)):
                short.append(line)
            if places and options.country is None and options.duplicates != "sum":
                _check_one_country(source, (line, cells), places[0], countries)
            yield line, cells
    if passed < len(tests):
        kind, _, value = tests[passed]
        raise InputError(unknown(kind, value, [label[:100] for label in seen[passed]]))
    if unlabelled and not options.where:
        report.warnings.append(f"left out {on_lines(unlabelled)}, where no country is named. Fill it in to use them.")
    elif unlabelled:
        report.notes.append(f"Left out {on_lines(unlabelled)}, where the cell to select by is empty.")
    if short:
        report.warnings.append(
            f"{on_lines(short)}: fewer cells than the header has, so the last columns were read as gaps. "
            "Check that the file is whole and that no cell is missing in the middle."
        )


def _check_long_row(source: Source, line: int, cells: list[str], usual: int) -> None:
    """Spare empty cells are harmless, unless a number seems to have been split at its comma."""
    width = len(source.header)
    split = source.delimiter == "," and len(cells) > usual and re.search(r"(^|,)\d{1,3},\d{3},", ",".join(cells))
    if split or any(map(str.strip, cells[width:])):
        raise refusal(
            line,
            f"it has {len(cells)} cells and the header has {width}: {quoted(source.delimiter.join(cells))}. "
            f"Put quotes around any value that contains {source.delimiter!r}.",
        )


def _check_one_country(source: Source, row: Row, column: int, countries: dict[str, str]) -> None:
    line, cells = row
    label = cells[column].strip()
    if label and label != source.header[column] and any(map(is_number, cells)) and not TOTAL.fullmatch(folded(label)):
        countries.setdefault(folded(label), label)
        if len(countries) > 1:
            first = next(iter(countries.values()))
            raise refusal(line, f"{quoted(label)} follows {quoted(first)}. Set country to choose one of the countries.")


def _check_size(values: int) -> None:
    if values > MAX_VALUES:
        raise InputError(f"it has more than the limit of {MAX_VALUES:,} values to keep. Set columns or country.")


def _long(source: Source, rows: Iterator[Row], options: Options, report: Report) -> Records:
    """A row for each time."""
    available = {name: index for index, name in enumerate(source.names) if index not in source.times}
    if options.columns is None:
        wanted = {name: index for name, index in available.items() if source.header[index]}
    else:
        wanted = {(found := find(name, available)): available[found] for name in options.columns}
    unnamed = [index for index in available.values() if not source.header[index] and index]
    records = Records({name: [] for name in wanted})
    targets = [(records.columns[name], index) for name, index in wanted.items()]
    header, skipped, stray, first_skipped = [folded(name) for name in source.header], [], [], ""
    for line, cells in rows:
        time = cells[source.times[0]]
        if len(source.times) > 1 and time.strip().isdecimal():
            time = "-".join(cells[index].strip() for index in source.times)
        if not (time[:1].isdecimal() and any(map(is_number, cells))) and not (is_date(time) or is_number(time)):
            if not all(map(is_gap, cells)):
                _check_not_data(source, (line, cells), header)
                skipped.append(line)
                first_skipped = first_skipped or " ".join(filter(None, cells))
            continue
        if any(is_number(cells[index]) for index in unnamed) or any(map(is_number, cells[len(header) :])):
            stray.append(line)
        records.times.append(time)
        records.lines.append(line)
        for target, index in targets:
            target.append(cells[index])
        _check_size(len(records.lines) * (len(targets) + 1))
    records.parts = [0] * len(records.lines)
    if skipped:
        report.warnings.append(f"left out {on_lines(skipped)}, with no date or time: {quoted(first_skipped)}.")
    if stray and not any(index in unnamed for index in wanted.values()):
        report.warnings.append(f"{on_lines(stray)}: left out numbers in a column with no name. Name it to read them.")
    return records


def _check_not_data(source: Source, row: Row, header: list[str]) -> None:
    """Refuse a row without a time, unless it is a total, a comment, words alone or the same header again."""
    line, cells = row
    texts = [folded(cell) for cell in cells]
    time = texts[source.times[0]]
    if time == header[source.times[0]] != "" or sorted(texts) == sorted(header):
        if texts[: len(header)] != header:
            raise refusal(line, "a second table starts here, with other columns. Keep one table in a file.")
        return
    comment = texts[0].startswith("#") and not is_gap(texts[0])
    if any(map(is_number, cells)) and not comment and not any(map(TOTAL.match, [time] if time else texts)):
        found = f"{quoted(cells[source.times[0]])} is not a date or a time" if time else "the date is missing"
        raise refusal(line, f"{found}, yet the row has values. Correct it or remove the row.")


def _wide(source: Source, rows: Iterator[Row], file_name: str, options: Options, report: Report) -> Records:
    """A column for each date, and a row for each province or, without places, for each series."""
    provinces = _columns_named(source, PROVINCE_NAMES)
    of_places = bool(provinces or _columns_named(source, COUNTRY_NAMES))
    dates = [source.header[index] for index in source.times]
    kept: list[tuple[int, str, list[str]]] = []
    skipped, after = [], source.times[0]
    for line, cells in rows:
        values, labels = [cells[index] for index in source.times], cells[:after]
        label = ", ".join(filter(None, map(str.strip, [cells[i] for i in provinces] if of_places else labels)))
        total = of_places and any(TOTAL.fullmatch(folded(text)) for text in labels)
        if any(is_number(cell) for cell, name in zip_longest(cells[after:], source.header[after:]) if not name):
            raise refusal(line, "a number stands in a column with no date above it. Add the date or remove the number.")
        if values == dates or all(map(is_gap, values)) or (total and not options.where):
            skipped.append(line)
        else:
            kept.append((line, label, values))
            _check_size(len(kept) * len(dates))
    if skipped:
        report.warnings.append(f"left out {on_lines(skipped)}, with a total or with no values.")
    parts = {label: part for part, label in enumerate(dict.fromkeys(folded(label) for _, label, _ in kept))}
    if of_places:
        records = Records({_quantity(file_name, options): [value for _, _, values in kept for value in values]})
        for line, label, _ in kept:
            records.parts += [parts[folded(label)]] * len(dates)
            records.lines += [line] * len(dates)
        records.times = dates * len(kept)
        if len(parts) > 1:
            report.notes.append(f"Summed {len(kept)} rows: {some([label or '(no province)' for _, label, _ in kept])}.")
        return records
    return _series_in_rows(source, kept, dates, options)


def _series_in_rows(
    source: Source, kept: list[tuple[int, str, list[str]]], dates: list[str], options: Options
) -> Records:
    series: dict[str, list[str]] = {}
    for line, label, values in kept:
        if label in series:
            raise refusal(line, f"a second row is named {quoted(label)}. Rename it or remove it.")
        series[label] = values
    if options.columns is not None:
        series = {(found := find(name, series, "series")): series[found] for name in options.columns}
    count = len(dates) if series else 0
    return Records(series, dates, [source.line] * count, [0] * count, {label: line for line, label, _ in kept})


def _quantity(file_name: str, options: Options) -> str:
    """The name of a wide file's one series. JHU gives it only in the name of the file."""
    named = set(re.findall("confirmed|deaths|recovered", file_name.lower()))
    wanted = list(dict.fromkeys(options.columns or []))
    name = named.pop() if len(named) == 1 else wanted[0] if wanted else "value"
    for other in wanted:
        if folded(other) != folded(name):
            raise InputError(f"a wide file holds one series, here {quoted(name)}, so it has no column {quoted(other)}.")
    return name
