"""fraccontrol fit"""

from pathlib import Path
from typing import Annotated, Any

import typer

from . import options as shared


def _text(summary: str, metavar: str | None = None) -> Any:
    return typer.Option(help=summary, metavar=metavar)


def fit(
    scenario: shared.ScenarioName,
    data: Annotated[Path | None, _text("A CSV, TSV or xlsx file, in place of fit.data.")] = None,
    controller: Annotated[
        str | None, typer.Option("--controller", "-c", help="What moved the inputs. Default: they are nominal.")
    ] = None,
    settings: shared.Overrides = None,
    loss: Annotated[str | None, _text("least-squares or negative-binomial.")] = None,
    holdout: Annotated[float | None, _text("The share of the time to forecast; 0 for none. Default: 0.2.")] = None,
    starts: Annotated[int | None, _text("Starting points of the search. Default: 16.")] = None,
    seed: Annotated[int, _text("Decides the starting points and the stored draws.")] = 0,
    kernels: Annotated[
        bool, typer.Option("--compare-kernels", help="Fit the ordinary model and each kernel, and keep the best.")
    ] = False,
    out: Annotated[Path | None, _text("Save the fitted scenario, with its uncertainty.")] = None,
    plot: shared.PlotFile = None,
    country: Annotated[str | None, _text("The country to read from the data.")] = None,
    where: Annotated[list[str] | None, _text("Read only such rows; repeat for more.", "COLUMN=VALUE")] = None,
    time_column: Annotated[str | None, _text("The column of dates or times.")] = None,
    date_order: Annotated[str | None, _text("day-first, month-first or year-first.")] = None,
    decimal: Annotated[str | None, _text("The decimal mark: . or ,")] = None,
    delimiter: Annotated[str | None, _text("What separates cells; write tab for a tab.")] = None,
    encoding: Annotated[str | None, _text("The code page of a file that is not Unicode.")] = None,
    sheet: Annotated[str | None, _text("The sheet of a workbook.")] = None,
    duplicates: Annotated[str | None, _text("For one time with several values: first, last, sum or mean.")] = None,
    missing: Annotated[list[str] | None, _text("A cell that means a gap; repeat for more.")] = None,
    threads: shared.Threads = None,
    scheduler: shared.Scheduler = None,
    as_json: shared.AsJson = False,
) -> None:
    """Estimate a scenario's free numbers from data."""
    given = locals()
    from ..report.tables import print_table
    from ..scenario.fit_settings import READER_OPTIONS
    from ..studies import fitting

    changes = {
        key: given[key] for key in (*READER_OPTIONS, "loss", "holdout", "starts") if given[key] not in (None, [])
    }
    if where:
        changes["where"] = dict(shared.assignment(each, "--where") for each in where)
    if delimiter in ("tab", r"\t"):
        changes["delimiter"] = "\t"
    loaded = shared.open_scenario(scenario, settings, controller)
    study: Any = fitting.compare_kernels if kernels else fitting.fit
    with shared.dask_client(scheduler) as client:
        found = study(loaded, controller, data=data, seed=seed, threads=threads, client=client, **changes)
    best = found[found.best] if kernels else found
    if not as_json:
        (heading, estimates), series = best._tables()
        title = f"The model with the least {found._label}: {found.best}" if kernels else loaded.title
        print_table(heading, estimates, title)
        print_table(*series)
        print("\n".join([f"{best._headline()}.", *best.notes]))
        if kernels:
            print_table(*found._table())
            print(found.verdict)
    if out is not None:
        best.save(out)
        shared.announce(out, as_json)
    shared.save_plot(plot, found.plot, as_json)
    if as_json:
        shared.print_json(best.to_dict() | ({"kernels": found.to_dict()} if kernels else {}))
