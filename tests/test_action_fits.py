"""Fits under an action: their accuracy, and what their verdict knows."""

import math

import pytest
import torch
from _actions import PROBLEMS, Cropped, recording, rotated, uneven
from marks import slow
from support import assert_near, gaussian
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import torchmra as mra
from torchmra import reference
from torchmra.actions import Dihedral, Rotations, Shifts, Windows

TRUTH, WEIGHTS = gaussian(2, 8), torch.tensor([0.7, 0.3], dtype=torch.float64)
SHIFTS = Shifts(8)
ROWS = mra.simulate(TRUTH, 3000, 0.3, WEIGHTS, seed=0)


class Polarity(Shifts):
    def orbit(self, signals):
        return torch.cat([super().orbit(signals), -super().orbit(signals)], 1)


class Tiles(mra.Action):
    def orbit(self, signals):
        places = torch.cartesian_prod(*map(torch.arange, self.shape)).tolist()
        return torch.stack([signals.roll(place, (1, 2)) for place in places], 1)


class Gains(Shifts):
    def __init__(self, L, gain):
        super().__init__(L)
        self.gain = nn.Parameter(torch.tensor(gain))

    def orbit(self, signals):
        return torch.cat([super().orbit(signals), self.gain * super().orbit(signals)], 1)


def is_right(result, truth, most):
    error = mra.relative_error(truth, result.signals, action=result.action)
    return result.fits_data and result.converged and error < min(most, 2 * result.expected_error)


@pytest.fixture(scope="module")
def result():
    return mra.fit(ROWS, 2, action=Shifts(8, True), seed=0)


@pytest.mark.slow
def test_shifts_agree_with_the_fast_path():
    rows = mra.simulate(gaussian(2, 20), 5000, 1.0, WEIGHTS, seed=0)
    general, fast = (mra.fit(rows, 2, action=action, seed=0) for action in (Shifts(20), None))
    assert mra.relative_error(fast.signals, general.signals) < 0.1 * fast.expected_error
    assert general.expected_error == pytest.approx(fast.expected_error, rel=0.2)
    assert_near((general.weights, general.sigma), (fast.weights, fast.sigma), 2e-3)


@pytest.mark.slow
def test_a_step_of_em_is_that_of_the_reference():
    start, options = TRUTH + 0.3 * gaussian(2, 8, seed=1), {"weights": WEIGHTS, "action": SHIFTS}
    found = mra.em(ROWS, 2, 0.3, start, accelerate=False, max_iter=1, **options)
    assert_near(found.signals, reference.em_step(ROWS, start, WEIGHTS, 0.3, math.inf), 1e-4)
    assert not found.converged


def test_assignments_are_the_posterior(result):
    assert is_right(result, TRUTH, 0.02)
    found = mra.assign(ROWS, result)
    posterior = reference.posterior(ROWS, result.signals, result.weights, result.sigma)
    posterior *= result.action.distribution.detach()
    posterior /= posterior.sum((1, 2), True)
    assert_near(found.probabilities, posterior.sum(2))
    assert torch.equal(found.shifts, posterior[range(3000), found.classes].argmax(1))
    arguments = ROWS, result.signals, result.sigma, result.weights
    assert_near(found.log_likelihoods, mra.log_likelihood(*arguments, action=result.action))


def test_a_stored_result_holds_parameters_and_no_code(result, tmp_path):
    result.save(tmp_path / "a.npz")
    bare = mra.FitResult.load(tmp_path / "a.npz")
    assert (bare.action, bare.summary()) == (None, result.summary())
    with pytest.raises(ValueError, match=r"load\(path, action=Shifts"):
        mra.assign(ROWS, bare)
    bare.save(tmp_path / "b.npz")
    again = mra.FitResult.load(tmp_path / "b.npz", action=Shifts(8, True))
    assert torch.equal(again.action.distribution, result.action.distribution)
    assert_near(again.to_model().signals, result.signals)
    for other in Dihedral(8), Cropped(8), Shifts(9):
        with pytest.raises(ValueError, match="does not give the orbits of the Shifts"):
            mra.FitResult.load(tmp_path / "a.npz", action=other)


@pytest.mark.slow
@pytest.mark.parametrize("name", list(PROBLEMS)[:4])
def test_four_kinds_of_action_are_recovered(name):
    truth, rows, action, order = PROBLEMS[name](20)
    result = mra.fit(rows, len(truth), action=action, order=order, seed=0)
    assert is_right(result, truth, 0.06 if order == 2 else 0.012)
    assert (result.fallback is not None) == isinstance(action, Rotations)


@pytest.mark.slow
def test_one_sphere_is_flagged():
    _, rows, action, _ = rotated(Rotations(1, 4), 1, 3000, 0.7, 0)
    result = mra.fit(rows, 1, action=action, refine=False, seed=0)
    assert (list(result.failed_checks), result.expected_error) == (["undetermined"], math.inf)


@pytest.mark.slow
def test_em_on_a_coarse_quadrature_is_not_believed():
    truth, rows, action, _ = rotated(Rotations(3, 2), 1, 5000, 0.3, 0)
    assert "action_drift" in mra.em(rows, 1, init=truth, action=action, seed=0).failed_checks


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [1.0, 1.5, 2.0])
def test_a_quadrature_that_is_a_little_coarse_spoils_no_fit(sigma):
    truth, rows, action, _ = rotated(Rotations(3, 1), 1, 20_000, sigma / 2, 0)
    fits = (mra.fit(rows, 1, action=action, refine=own, seed=0) for own in (False, "auto"))
    assert is_right(by_moments := next(fits), truth, 1)
    assert is_right(next(fits), truth, 2 * by_moments.expected_error)


@pytest.mark.parametrize("refine", [False, slow("auto")])
def test_either_polarity_takes_the_likelihood(refine):
    rows = mra.simulate(TRUTH[:1], 1000, 0.3, seed=0, action=Polarity(8))
    result = mra.fit(rows, 1, action=Polarity(8), refine=refine, seed=0)
    assert is_right(result, TRUTH[:1], 0.03) if refine else "do not determine" in result.summary()


@pytest.mark.slow
def test_a_class_that_the_moments_cannot_show_is_missed_by_no_fit():
    truth, action = gaussian(2, 10, seed=1), Polarity(10)
    rows = mra.simulate(truth, 5000, 1.2, seed=0, action=action)
    assert not mra.fit(rows, 1, action=action, seed=0).fits_data
    assert is_right(mra.fit(rows, "auto", action=action, seed=0), truth, 0.1)


@pytest.mark.slow
def test_an_offset_in_one_channel_hides_no_vague_fit():
    truth, action = gaussian(1, 2, 8) + torch.tensor([[0], [1000]]), Shifts((2, 8))
    rows = mra.simulate(truth, 1000, 4.0, seed=0, action=action)
    assert "vague" in mra.fit(rows, 1, action=action, refine=False, seed=0).failed_checks


@pytest.mark.slow
def test_em_goes_on_under_the_action_that_it_is_given(result):
    assert mra.em(ROWS, 2, init=result).action.learn_distribution
    assert not mra.em(ROWS, 2, init=result, action=SHIFTS).action.learn_distribution


@pytest.mark.slow
def test_windows_learn_the_background():
    truth = 1 + gaussian(1, 6)
    samples = recording(truth, 200_000, [0.03], 0.5, 0)
    result = mra.fit((samples - samples.mean())[:, None].numpy(), 1, action=Windows(6), seed=0)
    assert is_right(result, truth, 0.03)
    assert result.action.level.item() == pytest.approx(-samples.mean().item(), abs=0.01)


@pytest.mark.slow
def test_a_sample_that_is_never_seen_is_flagged():
    class Blind(mra.Action):
        def orbit(self, signals):
            return torch.stack([signals[:, 1:], signals[:, 1:].flip(1)], 1)

    result = mra.fit(
        mra.simulate(TRUTH[:1], 1000, 0.3, seed=0, action=Blind(8)), 1, action=Blind(8)
    )
    assert result.failed_checks["no_information"] == 1
    assert mra.cramer_rao_bound(TRUTH, 1000, 0.3, action=Blind(8)) == math.inf


@pytest.mark.slow
def test_another_exact_answer_is_flagged():
    """Two moments of a signal without a mean leave its sign open, and nothing else."""

    class Halves(mra.Action):
        def orbit(self, signals):
            return torch.stack([2 * signals, -signals, -signals], 1)

    exact = mra.PlainMoments.from_signals(TRUTH[:1], action=Halves(8))
    two, three = (mra.fit(exact, 1, action=Halves(8), order=own, seed=0) for own in (2, 3))
    assert (list(two.failed_checks), three.fits_data) == (["rivals"], True)


@pytest.mark.slow
def test_strong_noise_and_a_wrong_K_are_flagged():
    faint = mra.simulate(TRUTH, 2000, 4.0, seed=0)
    assert not mra.fit(faint, 2, action=SHIFTS, refine=False, seed=0).fits_data
    assert "unexplained" in mra.fit(ROWS, 1, action=SHIFTS, seed=0).failed_checks
    assert is_right(mra.fit(ROWS, "auto", action=SHIFTS, seed=0), TRUTH, 0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("scale", "offset"), [(50, 1000), (1e-9, 0), (1e6, -3e6)])
def test_raw_units_do_not_matter(scale, offset):
    truth, action = offset + scale * gaussian(2, 3, 4), Tiles((3, 4))
    rows = mra.simulate(truth, 5000, 0.7 * scale, seed=0, action=action).float()
    result = mra.fit(iter(rows.split(700)), 2, action=action, seed=0)
    assert is_right(result, truth, 0.03 * scale / math.hypot(scale, offset))
    assert result.sigma == pytest.approx(0.7 * scale, rel=0.02)


@pytest.mark.slow
def test_an_actions_parameters_and_distribution_are_learned():
    given = Gains(8, 0.8)
    rows = mra.simulate(TRUTH[:1], 5000, 0.3, seed=0, action=Gains(8, 0.5))
    gain = mra.fit(rows, 1, action=given, seed=0).action.gain.item()
    assert (min(gain, 1 / gain), given.gain.item()) == pytest.approx((0.5, 0.8), abs=0.02)
    true = uneven(Dihedral, 8, 0)
    rows = mra.simulate(TRUTH[:1], 20_000, 0.3, seed=0, action=true)
    found = mra.fit(rows, 1, action=Dihedral(8, True), optimizer="adam", seed=0).action
    assert_near(found.distribution.sort().values, true.distribution.sort().values, 0.05)


@pytest.mark.slow
def test_windows_find_two_signals_and_their_rates():
    truth, rates = gaussian(2, 10, seed=20), [0.012, 0.008]
    result = mra.fit(recording(truth, 10**7, rates, 1.0, 20), 2, action=Windows(10), seed=0)
    assert is_right(result, truth, 0.05)
    assert_near(result.action.rate * result.weights, rates, 0.05)


@pytest.mark.slow
def test_refinement_reads_all_the_rows_only_if_it_is_asked_to():
    source = mra.SyntheticDataset(TRUTH, 600_000, 1.0, seed=0)
    once, again = (mra.fit(source, 2, action=SHIFTS, refine=own, seed=0) for own in ("auto", True))
    assert (once.sample_count, again.sample_count, again.passes < 8) == (1 << 19, None, True)
    assert is_right(again, TRUTH, 0.01)
    assert again.expected_error < once.expected_error


@pytest.mark.slow
def test_the_test_and_the_expected_error_are_calibrated():
    action, errors, results = Cropped(12), [], []
    truth = 5 + gaussian(1, 12)
    for seed in range(20):
        rows = mra.simulate(truth, 4000, 1.0, seed=seed, action=action)
        results.append(mra.fit(rows, 1, action=action, refine=False, seed=seed))
        errors.append(mra.relative_error(truth, results[-1].signals, action=action))
    facts = torch.tensor([[own.misfit, own.expected_error, own.fits_data] for own in results]).mean(
        0
    )
    assert facts.tolist() == pytest.approx([1, math.hypot(*errors) / 20**0.5, 1], rel=0.2)
    assert all(own.fits_data for own in results)


@pytest.mark.slow
def test_the_layers_fit_and_check_fit_judges():
    action = uneven(Shifts, 8, 0)
    rows, blind = mra.simulate(TRUTH, 20_000, 0.5, WEIGHTS, 0, action=action), Shifts(8, True)
    moments = mra.compute_moments(100 + 7 * rows, action=blind)
    best = mra.fit_model(
        lambda: mra.HeteroMRAModel.from_moments(moments, 2, action=blind), mra.MomentLoss(moments)
    )
    assert mra.relative_error(TRUTH, (best.model.signals - 100) / 7, action=blind) < 0.03
    assert mra.check_fit(moments, best.model.signals, action=blind).fits_data
    check = mra.check_fit(moments, 100 + 7 * TRUTH, action=blind)
    assert (check.fits_data, check.sigma) == (True, pytest.approx(3.5, rel=0.03))
    assert_near(check.weights, WEIGHTS, 0.03)
    for wrong in TRUTH[:1], TRUTH + 0.1 * gaussian(2, 8, seed=1):
        assert not mra.check_fit(moments, 100 + 7 * wrong, action=blind).fits_data


@pytest.mark.slow
def test_a_fit_logs_repeats_and_stops_in_time(tmp_path, result):
    again = mra.fit(ROWS, 2, action=Shifts(8, True), seed=0, log_dir=tmp_path, truth=TRUTH)
    assert torch.equal(again.signals, result.signals)
    events = EventAccumulator(str(tmp_path)).Reload()
    assert events.Scalars("relative_error")[-1].value < 0.02
    assert events.Images("signals")
    with pytest.warns(UserWarning, match="stopped at max_seconds"):
        assert not mra.fit(ROWS, 2, action=SHIFTS, max_seconds=1e-3).converged
