"""The manual's code samples and the examples run as written."""

import inspect
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import mrcfile
import numpy as np
import pytest
import torch
from _particles import projections, write_project
from _recordings import record
from _volumes import aligned
from marks import slow
from support import gaussian, molecule

import torchmra as mra
from torchmra.loss import import_geoopt

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
SAMPLE = re.compile(r"^```(python|console)\n(.*?)^```", re.MULTILINE | re.DOTALL)
GALLERY = [path for path in sorted(ROOT.glob("examples/*.py")) if "plt.show()" in path.read_text()]
LONG = "actions", "loss", "particles", "recordings", "sweeps", "volumes"


@pytest.mark.parametrize(
    "page",
    [
        slow(page) if page.stem in LONG else page
        for page in PAGES
        if SAMPLE.search(page.read_text())
    ],
    ids=lambda page: page.name,
)
def test_samples_run(page, run):
    names = {"__name__": page.stem}
    for language, code in SAMPLE.findall(page.read_text()):
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
        for command in re.findall(r"^\$ torchmra (.*)", code, re.MULTILINE):
            status, _, errors = run(*shlex.split(command, comments=True))
            assert status == 0, errors


@pytest.mark.slow
def test_the_readmes_shell_lines_run(run):
    """The lines that install and test cannot run inside a test, so .ci/run has to hold them."""
    np.savetxt("beats.csv", record("baseline", 32, 1000, 0.3)[1], delimiter=",")
    write_project(".", molecule(24), 400, 24, snr=1.0)
    [code] = re.findall(r"^```sh\n(.*?)^```", (ROOT / "README.md").read_text(), re.M | re.S)
    lines = [shlex.split(line, comments=True) for line in code.splitlines()]
    left = [words for words in lines if words[0] != "torchmra"]
    assert left == [["pip", "install", "."], ["make", "demo"], ["make", "test"]]
    assert re.search(r"make test .*make wheel-check", (ROOT / ".ci/run").read_text(), re.S)
    recipe = subprocess.check_output(["make", "-sn", "demo"], cwd=ROOT, text=True)
    for program, *words in [*lines, shlex.split(recipe.splitlines()[-1])]:
        if Path(program).name == "torchmra":
            status, output, errors = run(*words)
            assert (status, "Wrote" in output) == (0, True), errors
    assert len(list(Path().glob("torchmra-*/result.npz"))) == 4


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text()):
        target = page.parent / (name or page.name)
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", own).lower().replace(" ", "-") for own in titles
            ]


def test_every_public_name_is_documented():
    text = (ROOT / "docs" / "interface.md").read_text()
    assert [name for name in mra.__all__ if f"`{name}" not in text] == []
    pages = "".join(page.read_text() for page in ROOT.glob("docs/api/*.rst"))
    listed = re.findall(r"auto\w+:: (?:torchmra\.)?(\w+)", pages)
    assert sorted([*listed, "__version__"]) == dir(mra)


def test_the_interface_page_names_the_real_arguments():
    text = (ROOT / "docs" / "interface.md").read_text()
    calls = re.findall(r"^\| `(\w+)\((.*?)\)`", text, re.MULTILINE)
    assert len(calls) > 20
    for name, listed in calls:
        stated = [word.split("=")[0] for word in listed.split(", ") if word != "..."]
        real = list(inspect.signature(getattr(mra, name)).parameters)
        assert stated == [argument for argument in real if argument in stated], name


@pytest.mark.slow
@pytest.mark.parametrize("path", GALLERY, ids=lambda path: path.stem)
def test_the_gallery_recovers_its_signals_and_draws_them(path, capsys, monkeypatch):
    import_geoopt()
    plt.switch_backend("agg")
    monkeypatch.setattr(plt, "show", lambda: plt.gcf().canvas.draw())
    with torch.random.fork_rng():
        runpy.run_path(str(path))
    assert float(capsys.readouterr().out.split()[-1]) < 0.05
    assert any(panel.has_data() for panel in plt.gcf().axes)
    plt.close()


@pytest.mark.slow
def test_the_example_of_a_sweep_shows_that_the_smooth_prior_helps(tmp_path):
    command = [sys.executable, ROOT / "examples/own_sweep.py", "--multirun", "strength=0,100"]
    output = subprocess.check_output(command, cwd=tmp_path, text=True)
    plain, smooth = map(float, re.findall(r"relative error (.*)", output))
    assert smooth < min(0.7 * plain, 0.1)
    assert len(list(tmp_path.glob("multirun/**/events.*"))) == 2


@pytest.mark.slow
def test_the_motion_example_finds_the_motion(capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", ["motion.py"])
    with torch.random.fork_rng():
        runpy.run_path(str(ROOT / "examples/motion.py"), run_name="__main__")
    size, cosine = map(float, re.findall(r"[\d.]+", capsys.readouterr().out.splitlines()[-1]))
    assert (size, cosine > 0.9) == (pytest.approx(1, abs=0.05), True)


@pytest.mark.slow
def test_the_volume_example_finds_a_small_map(run, monkeypatch):
    grid = np.moveaxis(np.indices((15, 15, 15)), 0, -1) - 7
    spots = {(3, 0, 0): 1.0, (-2, 2, 0): 0.7, (-1, -2, 2): 1.3, (0, -1, -3): 0.5}
    truth = sum(height * np.exp(-((grid - at) ** 2).sum(-1) / 3) for at, height in spots.items())
    images = projections(truth.astype("f4"), 3000, 15, seed=0)
    np.save("stack.npy", images + 0.2 * gaussian(3000, 15, 15))
    words = "stack.npy", "--out", "map.mrc", "--starts", "2", "--steps", "24"
    monkeypatch.setattr("sys.argv", ["volume.py", *words])
    with torch.random.fork_rng():
        runpy.run_path(str(ROOT / "examples/volume.py"), run_name="__main__")
    assert aligned(truth, mrcfile.read("map.mrc"), rotations=600)[1] > 0.9
    assert Path("map.png").exists()
    assert list(Path("map.logs/best").glob("events.*"))
