"""Every code block of the manual runs, and every link leads somewhere.

A page's blocks run in order in an empty folder. A TOML block that opens with `# NAME.toml`, or a CSV block after
`<!-- NAME.csv -->`, is written to that file. Of a shell block, the `fraccontrol` lines run.
"""

import re
import shlex
import tomllib
from pathlib import Path

import pytest
from typer.testing import CliRunner

import fraccontrol as fc
from fraccontrol.cli import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?:<!-- (\S+) -->\n+)?^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.filterwarnings("ignore::fraccontrol.errors.FraccontrolWarning")
def test_code_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for name, language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        if language == "toml":
            tomllib.loads(code)
            name = (re.match(r"# (\S+\.toml)\n", code) or [None, None])[1]
        if name:
            Path(name).write_text(code, encoding="utf-8")
        elif language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        elif language == "sh":
            for line in code.replace("\\\n", " ").splitlines():
                if line.startswith("fraccontrol "):
                    done = CliRunner().invoke(app, shlex.split(line, comments=True)[1:], catch_exceptions=False)
                    assert done.exit_code == 0, f"{line}\n{done.output}"


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"(?m)^    .*", "", BLOCK.sub("", page.read_text(encoding="utf-8")))
    for path, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_api_page_lists_every_public_name():
    listed = set(re.findall(r"`(\w+)", (ROOT / "docs" / "api.md").read_text(encoding="utf-8")))
    assert set(fc.__all__) <= listed


def test_the_citation_has_this_version():
    assert f"version: {fc.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
