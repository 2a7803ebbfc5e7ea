"""The time of a fit, and how well the four country scenarios match their data.

    python benchmarks/fitting.py [DATA]

DATA is JHU's time_series_covid19_confirmed_global.csv, or a folder with indonesia.csv and the like. Without it, the
Indonesia scenario is timed on cases simulated from its own model.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
from common import best_time, show

import fraccontrol as fc

COUNTRIES = {"indonesia": 0.98, "saudi-arabia": 0.95, "pakistan": 0.95, "turkey": 0.95}


def simulated_cases() -> dict[str, np.ndarray]:
    flow = fc.load_scenario("fit-indonesia").run()["reported"]
    daily = np.random.default_rng(0).negative_binomial(30, 30 / (30 + flow))
    return {"date": np.datetime64("2021-06-01") + np.arange(len(daily)), "confirmed": daily.cumsum()}


def weekly_r2(fit) -> float:
    points = fit.to_pandas()
    points = points[points["time"] <= points["time"].max() // 7 * 7]
    weeks = points.groupby(np.ceil(points["time"] / 7))[["observed", "fitted"]].sum()
    return 1 - np.mean((weeks["observed"] - weeks["fitted"]) ** 2) / np.var(weeks["observed"])


def main(data: Path | None = None) -> None:
    def file(country: str) -> Path:
        return data / f"{country.replace('-', '_')}.csv" if data.is_dir() else data

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fc.FraccontrolWarning)
        cases, kind = (simulated_cases(), "simulated") if data is None else (file("indonesia"), "real")
        taken = best_time(lambda: fc.fit("fit-indonesia", data=cases, progress=False), 2)
        show(f"Indonesia fit, 16 starts, with the held-out refit ({kind} cases)", taken, "s", "under 10")
        for country, goal in COUNTRIES.items() if data else ():
            fit = fc.fit(f"fit-{country}", data=file(country), progress=False)
            errors = fit.held_out["reported"]
            show(f"{country}: R2 on weekly cases", weekly_r2(fit), "", f"at least {goal}")
            naive = f"naive: {100 * errors['naive_relative_error']:.0f}"
            show(f"{country}: error on the held-out tail", 100 * errors["relative_error"], "%", naive)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:2]))
