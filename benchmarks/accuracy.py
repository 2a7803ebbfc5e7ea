"""How often the true error exceeds rtol, over 1,000 random linear plants with exact solutions."""

import sys
import warnings
from pathlib import Path

import numpy as np
from common import show

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from exact import LinearPlant


def main():
    ratios, warned = [], 0
    with warnings.catch_warnings(action="ignore"):
        for seed in range(1000):
            plant, rtol = LinearPlant.random(seed), (1e-3, 1e-6, 1e-6, 1e-9)[seed % 4]
            result = plant.scenario(rtol).run()
            ratios.append(plant.true_error(result) / rtol)
            warned += bool(result.warnings)
    show("runs whose true error exceeds rtol", np.sum(np.array(ratios) > 1), "of 1,000")
    show("runs with a warning", warned, "of 1,000")
    show("true error over rtol, median", np.median(ratios))
    show("true error over rtol, worst", max(ratios), goal="never above 10 without a warning")


if __name__ == "__main__":
    main()
