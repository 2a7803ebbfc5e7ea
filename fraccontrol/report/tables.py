"""Tables of numbers, for the terminal and for HTML. User text is always escaped."""

import html
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

Table = tuple[list[str], list[list[Any]]]
_TRACKING = {
    "iae": "IAE",
    "ise": "ISE",
    "itae": "ITAE",
    "overshoot": "overshoot (%)",
    "settling_time": "settling time",
    "final_error": "final error",
}
_FULL_TRACKING_UP_TO = 2  # tracked signals; past that only the gist of each is shown


def flatten(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested tables as one, by dotted key."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value}
    return flat


def cell(value: Any) -> str:
    """A value as a table shows it: five digits, with thousands set off, and a dash for none."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, numbers.Real):
        return f"{value:,.0f}" if 1e4 <= abs(float(value)) < 1e10 else f"{value + 0:.5g}"
    if isinstance(value, list | tuple):
        return ", ".join(map(cell, value[:8])) + (", ..." if len(value) > 8 else "") if value else "none"
    return "".join(each if each.isprintable() else " " for each in str(value))


def metric_table(results: Mapping[str, Any]) -> Table:
    """The metrics that matter most, with a column for each result."""
    scenario = next(iter(results.values())).scenario
    flat = [flatten(result.metrics) | {"error_estimate": result.error_estimate} for result in results.values()]
    present = dict.fromkeys(key for each in flat for key in each)
    labels = {"cost": "cost"} if scenario.objective.to_dict() else {}
    for name in (*(scenario.model.infected or scenario.plant.states[:9]), *scenario.constraints):
        labels[f"peak.{name}"] = f"peak {name}"
    labels |= {"peak.doses": "peak doses", "total.doses": "total doses"}
    labels |= {key: f"  by {key.partition('.')[2]}" for key in present if key.startswith("doses_by_input.")}
    labels |= {
        f"total.{name}": f"total {name}" for name, limit in scenario.constraints.items() if limit.total is not None
    }
    labels |= {key: key.replace("_", " ") for key in ("infections", "infections_averted", "people_moved")}
    labels["averted_per_dose"] = "averted per extra dose"
    tracked = list(dict.fromkeys(key.split(".")[1] for key in present if key.startswith("tracking.")))
    brief = len(tracked) > _FULL_TRACKING_UP_TO or (len(results) > 1 and bool(scenario.objective.to_dict()))
    for name in tracked:
        shown = ("iae", "settling_time") if brief else _TRACKING
        labels |= {f"tracking.{name}.{key}": f"{name}: {_TRACKING[key]}" for key in shown}
    labels |= {f"limits.{name}.time_over": f"time over the limit on {name}" for name in scenario.constraints}
    labels |= {"limits_broken": "limits broken"} if scenario.constraints else {}
    rows = [[label, *(each.get(key) for each in flat)] for key, label in labels.items() if key in present]
    return ["metric", *results], [*rows, ["error estimate", *(f"{each['error_estimate']:.1e}" for each in flat)]]


def print_table(heading: Sequence[str], rows: Iterable[Sequence[Any]], title: str = "", align: str = "right") -> None:
    """Print a table. It is never cut to fit, so a narrow terminal or a pipe loses no digits."""
    from rich import box
    from rich.console import Console
    from rich.table import Table as RichTable
    from rich.text import Text

    table = RichTable(box=box.SIMPLE_HEAD, pad_edge=False)
    for place, name in enumerate(heading):
        table.add_column(Text(cell(name)), justify="left" if not place or align == "left" else "right", overflow="fold")
    for row in rows:
        table.add_row(*(Text(cell(value)) for value in row))
    console = Console()
    if align != "left":
        console = Console(width=max(console.width, Console(width=10_000).measure(table).maximum))
    if title:
        console.print(Text(cell(title), style="bold"))
    console.print(table)


def text_table(heading: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A table as plain aligned text, for a repr."""
    cells = [[cell(value) for value in row] for row in (heading, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in cells
    )


def _indented(text: str) -> str:
    return "&nbsp;" * (len(text) - len(text.lstrip(" "))) + text.lstrip(" ")


def html_table(heading: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    def line(values: Sequence[Any], tag: str) -> str:
        sides = ["left", *["right"] * len(values)]
        cells = (
            f'<{tag} style="text-align:{side}">{_indented(html.escape(cell(value)))}</{tag}>'
            for value, side in zip(values, sides, strict=False)
        )
        return f"<tr>{''.join(cells)}</tr>"

    return (
        f"<table><thead>{line(heading, 'th')}</thead><tbody>{''.join(line(row, 'td') for row in rows)}</tbody></table>"
    )


def html_notes(notes: Iterable[str]) -> str:
    return "".join(f"<p>{html.escape(note)}</p>" for note in notes)
