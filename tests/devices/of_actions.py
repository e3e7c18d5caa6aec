import pytest
import torch
from marks import slow
from settings import GPU, gpu  # noqa: F401
from support import gaussian

import torchmra as mra

# ruff: noqa: F811

TRUTH, MIXING = gaussian(1, 6), torch.eye(6) + 0.1 * gaussian(6, 6).float()


class Mixed(mra.actions.Shifts):
    """Its matrix stays on the CPU."""

    def orbit(self, signals):
        return super().orbit(signals) @ MIXING


ACTION = Mixed(6, learn_distribution=True)
ROWS = mra.simulate(TRUTH, 600, 0.3, seed=0, action=ACTION)
MOMENTS = mra.compute_moments(ROWS, action=ACTION)
COST = mra.MomentLoss(MOMENTS, action=ACTION)(1.1 * TRUTH).detach()
mostly_slow = pytest.mark.parametrize(
    "gpu", ["single", slow("plain"), slow("default")], indirect=True
)


@mostly_slow
def test_the_pass_and_the_layers(gpu):
    rows, layer = (
        mra.simulate(gpu(TRUTH), 600, 0.3, seed=0, action=ACTION),
        mra.MixedMoments(action=ACTION),
    )
    layer.update(rows[:100])
    layer.update(rows[100:])
    for moments in (
        layer.compute(),
        mra.compute_moments(ROWS, action=ACTION, device=GPU),
        layer(rows),
    ):
        gpu.agrees(moments.third, MOMENTS.third.cpu())
    assert isinstance(moments, mra.PlainMoments)
    model = mra.HeteroMRAModel.from_moments(moments, 1, action=ACTION)
    model.signals = 1.1 * TRUTH
    (cost := mra.MomentLoss(moments)(model)).backward()
    gpu.agrees(cost, COST, 1e-6)
    assert isinstance(model.action, mra.Action)
    assert model.action.logits.grad.device == GPU
    gpu.agrees(mra.MomentLoss(MOMENTS).to(GPU)(model()), COST, 1e-6)
    logs = mra.log_likelihood(rows, gpu(TRUTH), 0.3, action=ACTION)
    gpu.agrees(logs, mra.log_likelihood(ROWS, TRUTH, 0.3, action=ACTION))


@pytest.mark.slow
def test_a_fit_and_what_follows(gpu, tmp_path):
    result = mra.fit(gpu(ROWS), 1, action=ACTION, seed=0)
    assert result.signals.device.type == result.action.distribution.device.type == gpu.home
    assert result.fits_data
    assert mra.relative_error(gpu(TRUTH), result.signals, action=result.action) < 0.05
    assert mra.em(ROWS, 1, init=result, device=GPU).fits_data
    assert mra.assign(gpu(ROWS), result).shifts.device == GPU
    assert mra.check_fit(MOMENTS.to(GPU), gpu(TRUTH), action=result.action).fits_data
    assert 0.005 < mra.cramer_rao_bound(gpu(TRUTH), 600, 0.3, action=result.action) < 0.03
    result.save(tmp_path / "a.npz")
    assert mra.FitResult.load(tmp_path / "a.npz", action=ACTION).action.logits.is_cpu
    gpu.agrees(result.to_model().signals, result.signals.cpu())


@pytest.mark.slow
def test_passes_beyond_the_sample(gpu):
    source = mra.SyntheticDataset(TRUTH, 530_000, 0.3, seed=0, action=ACTION)
    result = mra.fit(source, 1, action=ACTION, refine=True, device=GPU, seed=0)
    assert (result.fits_data, result.converged, result.sample_count) == (True, True, None)


@pytest.mark.slow
def test_the_actions_that_come_with_it(gpu):
    kinds = mra.actions
    for action in kinds.Dihedral(4, True), kinds.Windows(4), kinds.Rotations(1, 1):
        signals = gpu(torch.ones(1, *action.shape, device="cpu").cumsum(-1))
        expected = mra.PlainMoments.from_signals(signals.cpu(), action=action).second
        found = mra.PlainMoments.from_signals(signals, action=action.to(GPU))
        gpu.agrees(found.second, expected, 1e-6)
