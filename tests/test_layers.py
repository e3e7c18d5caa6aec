import copy
import io

import numpy as np
import pytest
import torch
from marks import slow
from support import arrays, assert_near, dense_moments, gaussian

import torchmra as mra
from torchmra.loss import import_geoopt

weightings = pytest.mark.parametrize("weighting", ["whitened", "paper"])
dtypes = pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
WEIGHTS = torch.tensor([0.3, 0.7], dtype=torch.float64)


def make_loss(weighting="whitened", dtype=torch.float64):
    rows = mra.simulate(gaussian(2, 8, dtype=dtype), 500, 0.5, seed=0)
    return mra.MomentLoss(mra.compute_moments(rows), 0.5, weighting)


@pytest.mark.parametrize("L", [8, 9])
def test_paper_cost_and_gradient_agree_with_the_authors_code(shared, L):
    values = np.load(shared / "reference" / f"values_L{L}.npz")
    loss = mra.MomentLoss(mra.compute_moments(values["observations"]), values["sigma"], "paper")
    signals = torch.tensor(values["signals"], requires_grad=True)
    (cost := loss(signals, values["weights"])).backward()
    assert_near((cost, signals.grad), (values["cost"], values["cost_gradient"]))


@dtypes
@pytest.mark.parametrize("L", [6, 7])
def test_paper_cost_equals_the_dense_formula(dtype, L):
    rows, signals = gaussian(9, L, dtype=dtype) + 1, gaussian(2, L, seed=1, dtype=dtype)
    loss = mra.MomentLoss(mra.compute_moments(rows), 0.7, "paper", P=3.0)
    expected = mra.reference.cost(signals, WEIGHTS, mra.reference.moments(rows), 0.7, P=3.0)
    assert_near(loss(signals, WEIGHTS), expected)


@weightings
@dtypes
def test_loss_vanishes_at_the_truth_only(weighting, dtype):
    signals = gaussian(2, 9, dtype=dtype) + 2
    loss = mra.MomentLoss(mra.Moments.from_signals(signals, WEIGHTS, 0.4), 0.4, weighting)
    assert loss(signals.roll(2, 1), WEIGHTS) < 1e-20 < 1e-2 < loss(signals.flip(1), WEIGHTS)


@weightings
@dtypes
def test_gradients_reach_every_input(weighting, dtype):
    def cost(rows, signals, weights, sigma):
        return mra.MomentLoss(mra.MixedMoments(5)(rows), sigma, weighting)(signals, weights)

    sigma = torch.tensor(0.3, dtype=torch.float64)
    inputs = [gaussian(4, 5, dtype=dtype), gaussian(2, 5, seed=1, dtype=dtype), WEIGHTS, sigma]
    inputs = [value.clone().requires_grad_() for value in inputs]
    checks = {"check_forward_ad": True, "check_batched_grad": True}
    assert torch.autograd.gradcheck(cost, inputs, fast_mode=True, **checks)
    assert torch.autograd.gradgradcheck(cost, inputs, fast_mode=True)


@dtypes
@pytest.mark.parametrize("K", [1, 8, 11])
def test_fused_loss_agrees_with_the_torch_path(dtype, K):
    loss = make_loss(dtype=dtype)
    inputs = gaussian(K, 8, dtype=dtype).requires_grad_(), gaussian(K).abs().requires_grad_()
    # Under torch.func the loss is made of torch's own operations.
    gradients, cost = torch.func.grad_and_value(loss, (0, 1))(*inputs)
    assert_near((loss(*inputs), *torch.autograd.grad(loss(*inputs), inputs)), (cost, *gradients))


@weightings
def test_gradients_are_finite_at_zero(weighting):
    rows, signals, weights = inputs = [
        torch.zeros(s, requires_grad=True) for s in ((3, 8), (2, 8), 2)
    ]
    cost = mra.MomentLoss(mra.MixedMoments(8)(rows), 0.0, weighting)(signals, weights)
    gradients = torch.autograd.grad(cost + make_loss(weighting)(signals, weights), inputs)
    assert all(gradient.isfinite().all() for gradient in gradients)


@weightings
def test_batch_dimensions_vmap_and_grad_agree_with_a_loop(weighting):
    loss, signals = make_loss(weighting), gaussian(3, 2, 8).requires_grad_()
    looped = torch.stack([loss(own, WEIGHTS) for own in signals])
    assert_near(loss(signals[None], WEIGHTS)[0], looped)
    assert_near(torch.func.vmap(loss, (0, None))(signals, WEIGHTS), looped)
    gradients = torch.func.vmap(torch.func.grad(loss), (0, None))(signals, WEIGHTS)
    assert_near(gradients, torch.autograd.grad(looped.sum(), signals)[0])


def test_moments_of_batched_observations():
    layer, rows, signals = mra.MixedMoments(8), gaussian(3, 5, 8), gaussian(2, 8)
    for moments in (layer(rows), torch.func.vmap(layer)(rows)):
        assert_near(tuple(part[1] for part in arrays(moments)), dense_moments(rows[1]))
    looped = torch.stack([mra.MomentLoss(layer(own), 0.1)(signals) for own in rows])
    assert_near(mra.MomentLoss(layer(rows), 0.1)(signals), looped)
    assert_near(torch.func.vmap(lambda own: mra.MomentLoss(layer(own), 0.1)(signals))(rows), looped)
    with pytest.raises(ValueError, match="no observations"):
        layer.compute()


@pytest.mark.parametrize(
    ("weighting", "dtype"),
    [
        ("whitened", torch.float64),
        slow("paper", torch.float64),
        slow("whitened", torch.complex128),
        slow("paper", torch.complex128),
    ],
)
def test_layers_compile_to_one_graph(weighting, dtype):
    layer, loss = mra.MixedMoments(11), make_loss(weighting, dtype)

    def network(rows, signals):
        inner = mra.MomentLoss(layer(rows), 0.3, weighting)(rows[:2])
        return loss(signals, WEIGHTS) + layer(rows).bispectrum.real.sum() + inner

    torch.compiler.reset()
    inputs = [
        gaussian(5, 11, dtype=dtype).requires_grad_(),
        gaussian(2, 8, dtype=dtype).requires_grad_(),
    ]
    compiled = torch.compile(network, fullgraph=True, backend="aot_eager")(*inputs)
    assert_near(compiled, eager := network(*inputs))
    assert_near(torch.autograd.grad(compiled, inputs), torch.autograd.grad(eager, inputs))


def test_bfloat16_under_autocast_is_computed_in_single_precision():
    loss, signals = make_loss(), gaussian(2, 8).bfloat16().requires_grad_()
    with torch.autocast("cpu", torch.bfloat16):
        cost, moments = loss(signals, WEIGHTS.bfloat16()), mra.MixedMoments(8)(signals)
    cost.backward()
    assert_near(cost, loss(signals.double(), WEIGHTS.bfloat16()), 1e-5)
    assert_near(arrays(moments), dense_moments(signals.double()), 1e-5)
    assert signals.grad.dtype == torch.bfloat16


@weightings
@dtypes
def test_loss_survives_casts_copies_and_a_state_dict(weighting, dtype):
    loss, signals = make_loss(weighting, dtype), gaussian(2, 8, seed=2, dtype=dtype)
    other = mra.MomentLoss(mra.Moments.from_signals(signals), 0.0, weighting)
    other.load_state_dict(loss.state_dict())
    for twin in (
        other,
        copy.deepcopy(loss).to(torch.float64),
        copy.deepcopy(loss).float().double(),
    ):
        assert_near(twin(signals), loss(signals), 1e-5)


@weightings
def test_forward_reads_no_value_and_assumes_no_device(weighting):
    rows, model = torch.empty(5, 8, device="meta"), mra.HeteroMRAModel(8, 2).to("meta")
    moments = mra.MixedMoments(8).to("meta")(rows)
    for loss in (mra.MomentLoss(moments, 0.5, weighting), make_loss(weighting).to("meta")):
        assert loss(model.signals, model.weights).is_meta
    assert moments.bispectrum.is_meta
    assert model().power_spectrum.is_meta


@pytest.mark.parametrize("simplex", ["sphere", "softmax"])
@dtypes
def test_model_learns_signals_and_weights_by_riemannian_adam(simplex, dtype):
    truth = gaussian(2, 32, seed=5, dtype=dtype)
    loss = mra.MomentLoss(mra.Moments.from_signals(truth, WEIGHTS), 0.0)
    model = mra.HeteroMRAModel(32, 2, simplex=simplex, dtype=dtype, seed=1)
    with torch.no_grad():
        model.signals.mul_(0.5).add_(truth)
    optimizer = import_geoopt().optim.RiemannianAdam(model.parameters(), 0.03)
    for _ in range(1000):
        optimizer.zero_grad()
        loss(model.signals, model.weights).backward()
        optimizer.step()
    assert mra.relative_error(truth, model.signals) < 0.03
    assert mra.tv_distance(WEIGHTS, model.weights) < 0.03


def test_model_copies_keep_their_values_and_manifolds():
    model, fresh = mra.HeteroMRAModel(6, 3, seed=0).double(), mra.HeteroMRAModel(6, 3).double()
    torch.save(model.state_dict(), file := io.BytesIO())
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    for twin in (fresh, copy.deepcopy(model)):
        assert_near(arrays(twin()), dense_moments(model.signals, model.weights))
        assert [p.manifold.name for p in twin.parameters()] == ["Euclidean", "Sphere"]
    assert len(list(mra.HeteroMRAModel(6, 2, [0.2, 0.8]).parameters())) == 1


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")
def test_a_gpu_gives_what_the_cpu_gives():
    truth = gaussian(2, 20)
    rows = mra.simulate(truth, 20_000, 0.5, seed=0)
    assert_near(mra.compute_moments(rows.cuda()).bispectrum.cpu(), dense_moments(rows)[2])
    result = mra.fit(rows.cuda(), 2, refine=True, seed=0)
    assert result.signals.is_cuda
    assert mra.relative_error(truth, result.signals) < 0.02
