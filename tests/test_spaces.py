"""A third kind of data needs a space and nothing else."""

import inspect

import pytest
import torch
from support import assert_near, gaussian

import torchmra as mra
from torchmra._util.monitor import Monitor
from torchmra.io import Source
from torchmra.moments import Space, Table, merge, sum_source
from torchmra.optim import FitOptions
from torchmra.selection.moment_fit import fit_sums

CHANNELS, L = 2, 11


class Channels(Space):
    """Signals of odd length with several channels that shift together."""

    def analyse(self, observations):
        return torch.fft.rfft(observations, norm="ortho").mT.flatten(-2)

    def synthesise(self, coefficients):
        return torch.fft.irfft(coefficients.unflatten(-1, (-1, CHANNELS)).mT, L, norm="ortho")


FREQUENCIES = torch.arange(L // 2 + 1).repeat_interleave(CHANNELS)
SPACE = Channels((CHANNELS, L), FREQUENCIES, Table.of_frequencies(FREQUENCIES.tolist()))
TRUTH = gaussian(2, CHANNELS, L)
ROWS = torch.stack([TRUTH[int(j % 10 < 3)].roll(j, -1) for j in range(110)]).repeat(200, 1, 1)
ROWS += 0.5 * gaussian(*ROWS.shape, seed=1)


def the_pass(rows):
    return sum_source(Source(rows, 2), lambda batch: SPACE, Monitor())


def test_the_pass_ignores_shifts_and_merges():
    parts = the_pass(ROWS[:99].roll(3, -1)), the_pass(ROWS[99:])
    assert_near(merge(parts).packed, the_pass(ROWS).packed)


def test_the_search_finds_the_signals_and_the_verdict_their_error():
    found = fit_sums(the_pass(ROWS), FitOptions(K="auto", seed=0).checked())
    estimates, weights = found.rendered("auto", sort=True)
    turns = torch.exp(1j * torch.linspace(0, 2 * torch.pi, 4000)[:, None, None] * FREQUENCIES)
    moved = SPACE.synthesise(SPACE.analyse(estimates) * turns)
    error = (moved - TRUTH).square().sum((2, 3)).amin(0).sum().sqrt() / TRUTH.norm()
    assert found.fits_data
    assert weights.tolist() == pytest.approx([0.7, 0.3], abs=0.02)
    assert found.expected_error / 2 < error < 2 * found.expected_error < 0.03


def test_the_verdict_sees_too_small_a_K():
    assert fit_sums(the_pass(ROWS), FitOptions(K=1, seed=0).checked()).fits_data is False


def test_em_names_the_function_alone():
    assert inspect.isfunction(mra.em)
    with pytest.raises(ModuleNotFoundError):
        __import__("torchmra.em")
