"""Build the sdist and a wheel from it, install that in a new environment, and run the main job outside the checkout."""

import json
import os
import subprocess
import sys
import tempfile
import venv
import zipfile
from pathlib import Path

with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    subprocess.run(
        [sys.executable, "-m", "build", "--outdir", folder, Path(__file__).parents[1]], check=True, capture_output=True
    )
    (wheel,) = folder.glob("*.whl")
    assert "fraccontrol/py.typed" in zipfile.ZipFile(wheel).namelist()
    venv.create(folder / "env", with_pip=True)
    programs = folder / "env" / ("Scripts" if os.name == "nt" else "bin")
    subprocess.run([programs / "python", "-m", "pip", "install", "--quiet", "--no-compile", wheel], check=True)
    (folder / "controllers.py").write_text("raise RuntimeError('a user may well have a file of this name')")

    def document(*words):
        return json.loads(subprocess.check_output([programs / "fraccontrol", *words, "--json"], cwd=folder))

    metrics = document("compare", "indonesia", "-c", "none", "-c", "fopid", "-c", "threshold-law", "--plot", "demo.png")
    assert metrics["none"]["peak"]["H"] > 200_000 > metrics["fopid"]["peak"]["H"]
    assert (folder / "demo.png").stat().st_size
    assert document("fit", "fit-example")["estimates"]
    print(f"{wheel.name} runs the main job")
