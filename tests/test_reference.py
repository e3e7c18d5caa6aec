"""The oracle of the other tests is itself held to the authors' values and to brute force."""

from itertools import permutations

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import arrays, assert_near, gaussian

import torchmra as mra
from torchmra import reference

dtypes = st.sampled_from([torch.float64, torch.complex128])
WEIGHTS = torch.tensor([0.3, 0.7], dtype=torch.float64)


@pytest.fixture(params=[8, 9])
def authors(shared, request):
    with np.load(shared / "reference" / f"values_L{request.param}.npz") as values:
        return {name: torch.from_numpy(array) for name, array in values.items()}


@pytest.mark.parametrize("kind", ["", "complex_"])
def test_moments_are_the_authors(authors, kind):
    expected = [authors[kind + name] for name in ("mean", "power_spectrum", "bispectrum")]
    assert_near(reference.moments(authors[kind + "observations"]), expected)


def test_cost_and_gradient_are_the_authors(authors):
    signals, M = authors["signals"].requires_grad_(), reference.moments(authors["observations"])
    cost = reference.cost(signals, authors["weights"], M, float(authors["sigma"]))
    cost.backward()
    assert_near((cost, signals.grad), (authors["cost"], authors["cost_gradient"]))


def test_em_step_is_the_authors(authors):
    signals, sigma = authors["signals"], float(authors["sigma"])
    equal = torch.ones_like(authors["weights"]) / len(signals)
    found = reference.em_step(authors["observations"], signals, equal, sigma)
    assert_near(found, authors["em_step"])


@given(st.integers(2, 12), dtypes, st.integers(0, 99))
def test_invariants_ignore_shifts(L, dtype, seed):
    x = gaussian(3, L, seed=seed, dtype=dtype)
    assert_near(reference.invariants(x.roll(seed, -1)), reference.invariants(x))


@given(st.integers(2, 12), dtypes, st.floats(0, 3), st.integers(0, 99))
def test_the_layers_expected_moments_are_the_papers(L, dtype, sigma, seed):
    x = gaussian(2, L, seed=seed, dtype=dtype) + 1
    found = arrays(mra.Moments.from_signals(x, WEIGHTS, sigma))
    assert_near(found, reference.expected_moments(x, WEIGHTS, sigma))


@given(st.integers(2, 9), st.integers(1, 4), dtypes, st.integers(0, 99))
def test_the_distance_is_the_least_over_all_shifts_and_orders(L, K, dtype, seed):
    truth, estimate = gaussian(2, K, L, seed=seed, dtype=dtype)
    least = min(
        sum(
            min((x - estimate[j].roll(s)).norm() ** 2 for s in range(L))
            for x, j in zip(truth, order, strict=True)
        )
        for order in permutations(range(K))
    )
    assert_near(reference.distance(truth, estimate), least**0.5)
