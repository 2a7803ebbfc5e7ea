"""How long an analysis and its maps take, and what tracing borders saves a stability map."""

import numpy as np
from common import best_time, show

import fraccontrol as fc
from fraccontrol.linear.statespace import unstable_roots


def main() -> None:
    scenario = fc.load_scenario("indonesia-equilibrium")
    show(
        "R0, sensitivities, equilibria and delays of indonesia",
        best_time(lambda: fc.analyze(scenario).to_dict(), 2),
        "s",
    )

    analysis = fc.analyze(scenario, "state-pid")
    axes = {"controller.kp": np.linspace(-0.6, 0.2, 100), "plant.delay": np.linspace(0, 30, 100)}
    mapped = best_time(lambda: analysis.stability_map(axes), 1)
    show("100 by 100 stability map, gain and delay, 18 states", mapped, "s", "goal: seconds")
    linear = fc.linearize(scenario, "state-pid")
    one = best_time(lambda: unstable_roots(linear.delays, linear.A, a=linear.a, b=linear.b, q=linear.q), 3)
    show("  faster than 10,000 full counts of the roots", 1e4 * one / mapped)

    axes = {"model.parameters.beta": np.linspace(0.1, 1, 100), "model.parameters.Lambda": np.geomspace(1e-5, 0.01, 100)}
    show("100 by 100 map of R0", best_time(lambda: analysis.R0_map(axes), 1), "s")


if __name__ == "__main__":
    main()
