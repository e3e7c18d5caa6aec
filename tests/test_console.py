"""No terminal, pipe, encoding or degenerate result may cost what a command has computed."""

import io
import json
import math
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from marks import examples, slow
from support import blobs, gaussian

import torchmra as mra
from torchmra.cli import main
from torchmra.cli._output import summary_writer
from torchmra.images import image_figure
from torchmra.signals import fit_figure
from torchmra.signals.nuisances import NUISANCES

FIT, IMAGES = "fit y.npy -K 1 --assign --out o", "images s.npy -K 1 --pixel-size 2 --out o"
COMMANDS = {
    FIT: "o/assignments.csv",
    IMAGES: "o/classes.png",
    "moments y.npy --out m.npz": "m.npz",
    "demo -L 12 -K 1 -N 500 --out o": "o/signals.png",
}


@pytest.fixture
def inputs(run):
    np.save("y.npy", mra.simulate(gaussian(1, 12), 300, 0.3, seed=0))
    np.save("s.npy", mra.simulate_images(blobs(1, 12), 100, 0.3, seed=0))


class Broken(io.StringIO):
    def write(self, text):
        raise BrokenPipeError


@pytest.mark.parametrize("stream", [Broken(), None], ids=["broken", "closed"])
@pytest.mark.parametrize("command", COMMANDS)
def test_a_command_that_cannot_print_writes_all_the_same(inputs, monkeypatch, command, stream):
    monkeypatch.setattr(sys, "stdout", stream)
    monkeypatch.setattr(sys, "stderr", stream)
    assert main(command.split()) == 0
    assert Path(COMMANDS[command]).exists()


@pytest.mark.parametrize("command", [FIT, IMAGES])
def test_the_result_is_on_disk_before_a_pipe_can_block(inputs, monkeypatch, command):
    found = []

    class Watching(io.StringIO):
        def write(self, text):
            found.append(Path("o/result.npz").exists())

    monkeypatch.setattr(sys, "stdout", Watching())
    main(command.split())
    assert set(found) == {True}


@pytest.mark.parametrize("command", [slow(FIT), "images --help"])
def test_a_pipe_without_a_reader_ends_the_process_quietly(inputs, command):
    reader, writer = os.pipe()
    os.close(reader)
    words = [sys.executable, "-m", "torchmra", *command.split()]
    done = subprocess.run(words, stdout=writer, stderr=subprocess.PIPE, check=False)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")
    assert Path("o/assignments.csv").exists() == (command == FIT)


@pytest.mark.parametrize("encoding", ["cp932", "ascii"])
def test_what_an_encoding_lacks_is_spelled_plainly(inputs, monkeypatch, encoding):
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), encoding))
    assert main(IMAGES.split()) == 0
    with pytest.raises(SystemExit, match="0"):
        main(["images", "--help"])
    print(result := mra.ImageResult.load("o/result.npz"), flush=True)
    printed = stream.buffer.getvalue()
    assert (printed.count(b"is 2 A, as given"), b"angstrom" in printed) == (2, True)
    assert "2 Å" in result.summary()


def test_a_figure_that_fails_costs_nothing_else(inputs, run, monkeypatch):
    def without_latex(*arguments, **options):
        raise RuntimeError("latex could not be found")

    monkeypatch.setattr("matplotlib.figure.Figure.savefig", without_latex)
    status, _, errors = run(*FIT.split())
    assert (status, errors) == (
        0,
        "torchmra: warning: There is no signals.png: latex could not be found\n",
    )
    assert sorted(os.listdir("o")) == ["assignments.csv", "result.npz", "summary.json"]  # noqa: PTH208


FIGURES = st.sampled_from([0.0, 1e-300, 0.3, 1e300, math.inf, math.nan])


@st.composite
def results(draw, of_images):
    """Every field is at one of its extremes, in any combination."""
    K = draw(st.integers(1, 3))

    def each(values):
        return torch.tensor(draw(st.lists(values, min_size=K, max_size=K)))

    shapes = gaussian(K, *[8] * (1 + of_images))
    shapes = (shapes.T if not of_images else shapes.permute(1, 2, 0)) * each(
        st.sampled_from([0.0, 1e-30, 1.0, 1e30, math.nan])
    )
    shapes = shapes.movedim(-1, 0) + draw(st.sampled_from([0.0, 5.0]))
    fields = {
        "weights": each(st.sampled_from([0.0, 1e-9, 1.0])),
        "sigma": draw(FIGURES),
        "cost": draw(FIGURES),
        "start_costs": each(FIGURES),
        "converged": draw(st.booleans()),
        "expected_error": draw(st.none() | FIGURES),
        "fits_data": draw(st.none() | st.booleans()),
        "misfit": draw(st.none() | FIGURES),
        "count": draw(st.sampled_from([1, 10**10])),
        "costs_by_K": each(FIGURES) if draw(st.booleans()) else None,
        "outliers": draw(st.sampled_from([0, 1, 10**10])),
        "seed": 0,
    }
    if not of_images:
        nuisances = draw(st.dictionaries(st.sampled_from(sorted(NUISANCES)), FIGURES))
        return mra.FitResult(signals=shapes, nuisances=nuisances, **fields)
    fields |= {"components": 0, "pixel_size": draw(st.sampled_from([None, 1e-3, 1e4]))}
    if draw(st.booleans()):
        lengths = ("diameter", "shift_spread", "resolution_limit")
        fields |= {"method": "EM", **{name: draw(FIGURES) for name in lengths}}
        if draw(st.integers(0, 3)):
            fields |= {"counts": each(st.integers(0, 1)), "junk": each(st.booleans())}
            fields |= {"resolutions": each(FIGURES)}
    return mra.ImageResult(images=shapes, **fields)


@examples(300)
@given(results(of_images=True) | results(of_images=False))
def test_every_degenerate_result_has_a_summary(result):
    with tempfile.TemporaryDirectory() as folder:
        summary_writer(result, {})(path := Path(folder, "summary.json"))
        stored = json.loads(path.read_text(), parse_constant=pytest.fail)
    assert f"\nK = {len(result.weights)} " in "\n" + stored["text"]
    if getattr(result, "junk", None) is not None:
        assert ("no resolution" in stored["text"]) == bool(result.junk.all())


@examples(40)
@given(results(of_images=True) | results(of_images=False))
def test_every_degenerate_result_has_a_figure(result):
    is_image = isinstance(result, mra.ImageResult)
    figure = image_figure(result) if is_image else fit_figure(result, None, None)
    figure.savefig(png := io.BytesIO(), format="png", dpi=20)
    assert png.getvalue().startswith(b"\x89PNG")
    panels = figure.axes[0].images if is_image else figure.axes
    assert len(panels) == len(result.weights)


def test_pure_noise_gives_a_result_that_says_so(run):
    blank = np.zeros((1, 16, 16))
    np.save("noise.npy", mra.simulate_images(blank, 300, 1.0, seed=0, noise_spectrum=[5, 1, 1]))
    status, out, _ = run("images", "noise.npy", "-K", 2, "--seed", 0, "--out", "o")
    assert (status, "Every class may be junk" in out) == (0, True)
    assert Path("o/classes.png").exists()
