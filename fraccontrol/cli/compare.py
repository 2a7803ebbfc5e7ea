"""fraccontrol compare"""

from typing import Annotated

import typer

from . import options as shared


def compare(
    scenario: shared.ScenarioName,
    controller: Annotated[
        list[str] | None, typer.Option("--controller", "-c", help="Repeat for more. Default: all.")
    ] = None,
    settings: shared.Overrides = None,
    plot: shared.PlotFile = None,
    signal: shared.Signals = None,
    as_json: shared.AsJson = False,
) -> None:
    """Run several controllers on the same plant."""
    from ..report.plots import plot_results
    from ..report.tables import metric_table, print_table

    loaded = shared.open_scenario(scenario, settings)
    results = {name: loaded.run(name) for name in controller or ["none", *loaded.controllers]}
    if as_json:
        shared.print_json({name: result.metrics for name, result in results.items()})
    else:
        print_table(*metric_table(results), title=loaded.title)
    shared.save_plot(plot, lambda: plot_results(results, signal or None), as_json)
