import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import adjusted_rand_score
from support import assert_near, gaussian

from torchmra.mixture._search import ClassSearchSettings, class_log_likelihoods
from torchmra.selection import (
    Effect,
    Verdict,
    agreement,
    check,
    class_agreements,
    is_better,
    principal_axes,
)


def hard(classes):
    return torch.nn.functional.one_hot(torch.as_tensor(classes).long()).double()


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 3)), min_size=6, max_size=40))
def test_agreement_of_sure_classes_is_the_adjusted_rand_index(pairs):
    first, second = zip(*[(0, 0), (0, 0), (1, 1), *pairs], strict=True)
    expected = max(adjusted_rand_score(first, second), 0)
    assert agreement(hard(first), hard(second)) == pytest.approx(expected)


def test_fits_that_agree_on_not_knowing_do_not_agree():
    unsure = torch.full((50, 2), 0.5).double()
    assert agreement(unsure, unsure) == pytest.approx(0, abs=1e-9)
    assert class_agreements(unsure, unsure).tolist() == pytest.approx([0, 0], abs=1e-9)


def test_a_class_agrees_by_its_correlation_with_the_most_similar_one():
    first, second = torch.tensor([0] * 6 + [1] * 3 + [2]), torch.tensor([1] * 6 + [0] * 4)
    expected = [
        torch.corrcoef(torch.stack([first == k, second == j]).double())[0, 1]
        for k, j in enumerate([1, 0, 0])
    ]
    assert_near(class_agreements(hard(first), hard(second)), torch.stack(expected))


def test_a_gap_makes_a_class_and_a_long_cloud_does_not():
    points, sides = gaussian(600, 4) * torch.tensor([20, 1, 1, 1]), torch.arange(600) % 2

    def gain(points, classes):
        two, one = (
            class_log_likelihoods(5 * points, own, own, 2, ClassSearchSettings())[0, 0]
            for own in (classes[None].long(), 0 * sides[None])
        )
        return is_better(two, one)

    assert not gain(points, points[:, 0] > 0)
    points[:, 1] += 8 * sides
    assert gain(points, sides)


def test_a_check_fails_only_for_an_effect_that_is_sure_and_matters():
    effects = Effect(0.3, 0.01), Effect(0.3, 0.1), Effect(0.01, 1e-6)
    checks = [check("shapes", effect, 0.05, harm=0.19) for effect in effects]
    assert [own.failed for own in checks] == [True, False, False]
    assert Verdict(tuple(checks[1:])).passed
    assert "by 19% of the signal" in Verdict(tuple(checks)).doubt


def test_principal_axes_are_those_of_the_singular_value_decomposition():
    points = gaussian(200, 60) * 0.7 ** torch.arange(60)
    (variances, axes), (_, values, vectors) = principal_axes(points, 4), torch.linalg.svd(points)
    assert_near(variances, values[:4].square() / 200, 1e-6)
    assert_near((axes @ vectors[:4].T).abs(), torch.eye(4), 1e-3)
