"""The manual's code samples and the examples run as written."""

import re
import runpy
import shlex
from pathlib import Path

import pytest

import torchmra as mra
from torchmra.model import import_geoopt

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SAMPLE = re.compile(r"^```(python|console)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if SAMPLE.search(p.read_text())], ids=lambda p: p.name
)
def test_samples_run(page, run):
    names = {}
    for language, code in SAMPLE.findall(page.read_text()):
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
        for command in re.findall(r"^\$ torchmra (.*)", code, re.MULTILINE):
            status, _, errors = run(*shlex.split(command, comments=True))
            assert status == 0, errors


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_public_name_is_documented():
    text = (ROOT / "docs" / "interface.md").read_text()
    assert [name for name in mra.__all__ if f"`{name}" not in text] == []


@pytest.mark.parametrize("name", ["decoder.py", "training_loop.py"])
def test_examples_recover_their_signals(name, capsys):
    import_geoopt()
    runpy.run_path(str(ROOT / "examples" / name))
    assert float(capsys.readouterr().out.split()[-1]) < 0.05
