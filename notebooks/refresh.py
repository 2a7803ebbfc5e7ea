"""Run the notebooks and store their outputs: `python notebooks/refresh.py [NOTEBOOK ...]`. Then check the prose."""

import os
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

NOTEBOOKS = sorted(Path(__file__).parent.glob("*.ipynb"))


def executed(path, folder):
    """The notebook at `path`, run in `folder` by a new kernel."""
    notebook = nbformat.read(path, as_version=4)
    client = NotebookClient(notebook, timeout=600, record_timing=False, store_widget_state=False, coalesce_streams=True)
    environment = os.environ | {"IPYTHONDIR": str(Path(folder, "ipython"))}
    environment.pop("MPLBACKEND", None)  # any other backend than Jupyter's own leaves the pictures out
    return client.execute(cwd=str(folder), env=environment)


def main():
    for path in sys.argv[1:] or NOTEBOOKS:
        for _ in range(2):  # the first run may have to compile, and says so
            with tempfile.TemporaryDirectory() as folder:
                notebook = executed(path, folder)
            if "fraccontrol: compiling" not in nbformat.writes(notebook):
                break
        nbformat.write(notebook, path)


if __name__ == "__main__":
    main()
