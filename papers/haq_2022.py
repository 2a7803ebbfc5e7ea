"""Haq, Ali and Ahmad (2022), the model `quarantine`: Figures 2 to 10. The orders are assumed."""

from common import Figures, parameters, print_scheme_errors, run_script

import fraccontrol as fc

ORDERS = [1, 0.9, 0.8, 0.7, 0.6]


def main(folder):
    figures = Figures(folder, "haq")
    base = fc.load_scenario("quarantine").replace({"plant.order": 1, "simulation.every": 0.1})
    results = {"with delta and c": base.run(), "delta = c = 0": base.replace(parameters(delta=0, c=0)).run()}
    figures.overlay("02", "Figure 2: the effect of delta and c", results)
    figures.family("03-09", "Figures 3 to 9: the order", base, {"plant.order": ORDERS})
    figures.together("10", "Figure 10: every state, with Lambda = 0.8", results["with delta and c"])
    daily = base.replace({"simulation.every": 1})
    cases = {f"order {order:g}": daily.replace({"plant.order": order}) for order in (1, 0.8, 0.6)}
    print_scheme_errors("lagrange", cases, (0.1, 0.01, 0.001))


if __name__ == "__main__":
    run_script(main, __doc__)
