"""10,000 Monte Carlo runs of the Indonesia closed loop, Sobol indices, and the redraw behind a slider."""

import importlib.util
import itertools

from common import best_time, show

import fraccontrol as fc

RUNS = 10_000


def main() -> None:
    scenario = fc.load_scenario("indonesia")
    together = best_time(lambda: fc.monte_carlo(scenario, "fopid", size=RUNS, progress=False), 1)
    show(f"{RUNS:,} Monte Carlo runs of indonesia under fopid, all cores", together, "s", "under 10 s")

    some = fc.ensemble(scenario, size=20)
    plants = [{key: values[plant] for key, values in some.items()} for plant in range(some.size)]
    alone = best_time(lambda: [scenario.replace(plant).run("fopid").metrics for plant in plants], 1) / some.size
    show("  faster than replace and run in a loop", alone * RUNS / together)

    delays = scenario.replace({"uncertainty.plant.delay": {"type": "uniform", "min": 0.5, "max": 1.5}})
    apart = best_time(lambda: fc.monte_carlo(delays, "fopid", size=RUNS // 20, progress=False), 1)
    show("  slower when every plant has a delay of its own", 20 * apart / together)

    indices = best_time(lambda: fc.sobol(scenario, "fopid", size=256, progress=False), 1)
    show(f"Sobol indices of {len(scenario.uncertainty)} numbers, 256 samples", indices, "s")

    if importlib.util.find_spec("ipywidgets"):
        slider = fc.explore(scenario, "fopid").sliders["controller.loops.distancing.kp"]
        places = itertools.cycle([slider.index + 1, slider.index])
        show(
            "Solve and redraw after a slider moves",
            1e3 * best_time(lambda: setattr(slider, "index", next(places))),
            "ms",
        )


if __name__ == "__main__":
    main()
