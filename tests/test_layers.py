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


@pytest.mark.parametrize(
    ("weighting", "dtype"),
    [
        ("whitened", torch.float64),
        slow("paper", torch.float64),
        slow("whitened", torch.complex128),
        ("paper", torch.complex128),
    ],
)
def test_gradients_reach_every_input(weighting, dtype):
    def cost(rows, signals, weights, sigma):
        moments = mra.MixedMoments(5)(rows)
        given, solved = (mra.MomentLoss(moments, own, weighting) for own in (sigma, None))
        faint = 0.3 * signals, weights
        return given(signals, weights), solved(*faint), solved.estimate_sigma(*faint)

    sigma = torch.tensor(0.3, dtype=torch.float64)
    inputs = [gaussian(4, 5, dtype=dtype), gaussian(2, 5, seed=1, dtype=dtype), WEIGHTS, sigma]
    inputs = [value.clone().requires_grad_() for value in inputs]
    checks = {"check_forward_ad": True, "check_batched_grad": True}
    assert torch.autograd.gradcheck(cost, inputs, fast_mode=True, **checks)
    assert torch.autograd.gradgradcheck(cost, inputs, fast_mode=True)


SHAPES = pytest.mark.parametrize(
    ("shape", "dtype"), [((9,), torch.float64), ((6,), torch.complex128), ((2, 6), torch.float64)]
)


@SHAPES
def test_an_unknown_sigma_is_the_one_of_least_cost(shape, dtype):
    truth = gaussian(2, *shape, dtype=dtype) + 3
    moments, signals = mra.Moments.from_signals(truth, WEIGHTS, 0.4), truth * 0.99
    loss = mra.MomentLoss(moments)
    assert_near(loss.estimate_sigma(truth, WEIGHTS), 0.4)
    sigmas = loss.estimate_sigma(signals) * torch.tensor([1, 0.999, 1.001]).double()
    costs = mra.MomentLoss(moments, sigmas)(signals)
    assert_near(loss(signals), costs[0])
    assert costs.argmin() == 0
    loud = (3 * truth).requires_grad_()
    assert (sigma := loss.estimate_sigma(loud)) == 0
    assert not torch.autograd.grad(sigma, loud)[0].any()


@SHAPES
@pytest.mark.parametrize("sigma", [None, 0.4])
def test_a_model_and_its_moments_cost_what_its_signals_do(shape, dtype, sigma):
    moments = mra.Moments.from_signals(truth := gaussian(2, *shape, dtype=dtype) + 3, WEIGHTS, 0.4)
    loss, model = (
        mra.MomentLoss(moments, sigma),
        mra.HeteroMRAModel.from_moments(moments, 2, WEIGHTS, seed=0),
    )
    costs = loss(model.signals, WEIGHTS), loss(model), loss(model())
    assert_near(costs[1:], costs[:1] * 2)
    assert_near(*(torch.autograd.grad(cost, model.parameters()) for cost in costs[1:]))
    model.signals = truth
    # Noise that the model has added is not added again.
    assert loss(model(0.4)) < 1e-20 < 1e-3 < loss(model(0.3))


def test_moments_of_rows_must_say_whether_they_hold_noise(tmp_path):
    loss, moments = make_loss(), mra.MixedMoments(8)(signals := gaussian(2, 8))
    assert_near(loss(moments, sigma=0.5), loss(signals))
    mra.Moments.from_signals(signals).save(path := tmp_path / "exact.npz")
    for unknown in (moments, mra.Moments.load(path)):
        with pytest.raises(ValueError, match="may hold noise already"):
            loss(unknown)
    with pytest.raises(ValueError, match=r"of shape \(7,\)"):
        loss(mra.Moments.from_signals(signals[:, 1:]))
    with pytest.raises(TypeError, match="no attribute signals"):
        loss(torch.nn.Linear(8, 8))


@SHAPES
def test_minibatches_that_share_their_whitening_have_the_whole_datas_gradient(shape, dtype):
    truth = gaussian(2, *shape, dtype=dtype) + 3
    layer = mra.MixedMoments(shape[-1], channels=shape[0] if len(shape) > 1 else None)
    rows, signals = mra.simulate(truth, 400, 0.5, seed=0), (0.5 * (truth + 3)).requires_grad_()
    whole, batches = layer(rows), layer(rows.view(25, 16, *shape))

    def gradient(moments, **options):
        cost = mra.MomentLoss(moments, 0.5, **options)(signals)
        return torch.autograd.grad(cost.mean(), signals)[0]

    expected = gradient(whole)
    assert_near((gradient(batches, whiten_by=whole), gradient(batches)), (expected, expected))
    assert (gradient(batches, whiten_by=batches) - expected).norm() > 0.05 * expected.norm()


def test_minibatches_have_the_whole_datas_minimum_if_sigma_is_unknown_too():
    layer, rows = mra.MixedMoments(8), mra.simulate(truth := gaussian(1, 8), 8000, 0.7, seed=0)
    batches = layer(rows.view(-1, 16, 8))

    def minimum(loss):
        start = torch.nn.ParameterDict({"signals": truth.clone()})
        return mra.fit_model(lambda: start, lambda m: loss(m).mean(), 1, max_iter=15).model.signals

    whole, shared, apart = (
        minimum(mra.MomentLoss(moments, whiten_by=by))
        for moments, by in ((layer(rows), None), (batches, None), (batches, batches))
    )
    assert (shared - whole).norm() < 0.1 * (apart - whole).norm()


@SHAPES
def test_a_long_stack_of_different_data_is_not_taken_for_minibatches(shape, dtype):
    layer = mra.MixedMoments(shape[-1], channels=shape[0] if len(shape) > 1 else None)
    rows = torch.stack(
        [2 ** (i % 4) * gaussian(10, *shape, seed=i, dtype=dtype) for i in range(12)]
    )
    signals = gaussian(2, *shape, dtype=dtype)
    looped = [mra.MomentLoss(layer(own), 0.5)(signals) for own in rows]
    assert_near(mra.MomentLoss(layer(rows), 0.5)(signals), torch.stack(looped))


def test_an_unknown_sigma_is_found_at_the_ends_of_single_precision():
    for scale in (1e-15, 1e15):
        moments = mra.Moments.from_signals(truth := scale * gaussian(2, 8), sigma=scale)
        assert_near(mra.MomentLoss(moments).estimate_sigma(truth.float()) / scale, 1, 1e-4)


def test_each_data_set_of_a_batch_whitens_its_own_minibatches():
    rows, signals = (
        gaussian(3, 6, 4, 8) * torch.tensor([1, 10, 100]).view(3, 1, 1, 1),
        gaussian(2, 8),
    )
    layer = mra.MixedMoments(8)
    looped = [mra.MomentLoss(layer(own), 0.5, whiten_by=layer(own.view(-1, 8))) for own in rows]
    assert_near(
        mra.MomentLoss(layer(rows), 0.5)(signals), torch.stack([f(signals) for f in looped])
    )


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


def test_the_loss_of_a_model_compiles_to_one_graph():
    moments = mra.compute_moments(gaussian(50, 5))
    loss, model = mra.MomentLoss(moments), mra.HeteroMRAModel.from_moments(moments, 2, seed=0)
    torch.compiler.reset()
    assert_near(torch.compile(loss, fullgraph=True, backend="eager")(model), loss(model))


@pytest.mark.slow
@weightings
@dtypes
def test_layers_compile_to_one_graph(weighting, dtype):
    layer, loss = mra.MixedMoments(11), make_loss(weighting, dtype)
    moments = mra.compute_moments(gaussian(50, 11, dtype=dtype))
    model, first = mra.HeteroMRAModel.from_moments(moments, 2, seed=0), moments
    first = first if weighting == "whitened" else None

    def network(rows, signals):
        inner = mra.MomentLoss(layer(rows), 0.3, weighting)(rows[:2])
        solved = mra.MomentLoss(layer(rows), None, weighting, whiten_by=first)(model())
        inner = inner + solved + mra.log_likelihood(rows, model.signals, 0.5).sum()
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
    for loss in (mra.MomentLoss(moments, None, weighting), make_loss(weighting).to("meta")):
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
        model.signals.mul_(0.2).add_(truth)
    optimizer = import_geoopt().optim.RiemannianAdam(model.parameters(), 0.03, (0.9, 0.99))
    for _ in range(450):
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
