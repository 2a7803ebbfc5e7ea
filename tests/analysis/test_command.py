import json

import matplotlib.pyplot as plt
import pytest
from typer.testing import CliRunner

import fraccontrol as fc
from fraccontrol.cli import app

EVERYTHING = [
    *("--threshold", "beta", "--effective-r", "--positivity", "--existence", "--horizon", "0.5"),
    *("--r0-map", "model.parameters.beta=0.1:1:5", "--r0-map", "model.parameters.gamma=0.1,0.2"),
    *("--stability-map", "plant.delay=0:6:4", "--stability-map", "plant.order=0.8,1"),
    *("--bifurcation", "model.parameters.beta=0.1:1:5"),
]


@pytest.fixture
def path(sirs, tmp_path):
    sirs.save(tmp_path / "sirs.toml")
    return str(tmp_path / "sirs.toml")


def test_json_holds_everything_that_was_asked_for(path):
    done = CliRunner().invoke(app, ["analyze", path, *EVERYTHING, "--json"], catch_exceptions=False)
    document = json.loads(done.stdout, parse_constant=pytest.fail)
    assert (document["R0"], document["thresholds"]["beta"]) == pytest.approx((2.5, 0.2))
    assert document["equilibria"]["endemic"]["confirmation"]["confirmed"] is True
    assert document["equilibria"]["disease-free"]["critical_delay"] is None
    assert document["effective_R"]["values"][0] == pytest.approx(2.475)
    assert document["R0_map"]["values"][-1] == pytest.approx([10, 5])
    assert [row[1] for row in document["stability_map"]["values"]] == [1, 1, 0, 0]
    assert document["bifurcation"]["backward"] is False
    assert document["positivity"]["population_bound"] == 1000
    assert document["existence"]["horizon"] == 0.5


@pytest.mark.parametrize("options", [["--no-confirm"], EVERYTHING])
def test_text_and_picture(path, tmp_path, options):
    picture = tmp_path / "analysis.png"
    done = CliRunner().invoke(app, ["analyze", path, *options, "--plot", str(picture)], catch_exceptions=False)
    plt.close("all")
    assert "critical delay" in done.stdout
    assert ("Ulam-Hyers" in done.stdout) == ("confirmed" in done.stdout) == (options is EVERYTHING)
    assert picture.stat().st_size > 10_000


def test_results_show_themselves_in_a_notebook(sirs):
    analysis = fc.analyze(sirs)
    for shown in (analysis, analysis.equilibria["endemic"], analysis.positivity(), fc.linearize(sirs)):
        assert "<table>" in shown._repr_html_()
        assert "object at" not in repr(shown)
