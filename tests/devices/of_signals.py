from pathlib import Path

import numpy as np
import pytest
import torch
import torch.distributed as dist
from marks import slow
from settings import GPU, gpu, only_plain, only_stand_in, stand_in  # noqa: F401
from support import arrays, assert_near, dense_moments, gaussian, in_one_way
from torch.utils._pytree import tree_leaves
from torch.utils.data import DataLoader, TensorDataset

import torchmra as mra
from torchmra._util.devices import whatever_the_default
from torchmra._util.face import inner
from torchmra._util.monitor import Monitor
from torchmra.io import SampleSettings, Source, _batch, _items
from torchmra.loss import import_geoopt
from torchmra.optim import FitOptions, SolverSettings, StoppingRule
from torchmra.selection.moment_fit import MomentFitSettings
from torchmra.signals import SignalPipeline, _sums
from torchmra.signals.fitting import SignalSettings

# ruff: noqa: F811

TRUTH = gaussian(2, 16)
ROWS = mra.simulate(TRUTH, 1500, 0.3, seed=0)
RAW = ROWS * (1 + 0.2 * gaussian(1500, 1)) + gaussian(1500, 1, seed=1)
RAW[7] *= 100
MOMENTS, FIT = mra.compute_moments(ROWS), mra.fit(ROWS, 2, seed=0)
WEIGHTS = torch.tensor([0.4, 0.6], dtype=torch.float64)
SIGMA = torch.tensor([0.3], dtype=torch.float64)


mostly_slow = pytest.mark.parametrize(
    "gpu", ["plain", slow("default"), slow("single")], indirect=True
)


def check_fit(result, gpu):
    assert result.signals.device.type == result.weights.device.type == gpu.home
    assert result.fits_data
    pair = TRUTH, result.signals.cpu()
    assert mra.relative_error(*(own - own.mean(1, True) for own in pair)) < 0.06
    assert "explains the data" in result.summary()


@only_plain
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("L", [2, 3, 4, 7, 12, 25])
@pytest.mark.parametrize("products", [1, 200, 1 << 20])
def test_strips_give_the_dense_formula(gpu, monkeypatch, dtype, L, products):
    monkeypatch.setattr(_sums, "_PRODUCTS", products)
    rows = gaussian(6, L, dtype=dtype) + 2
    for found, dense in zip(
        arrays(mra.compute_moments(gpu(rows))), dense_moments(rows), strict=True
    ):
        gpu.agrees(found, dense)


def test_the_pass_takes_every_source(gpu, tmp_path):
    np.save(tmp_path / "a.npy", ROWS)
    MOMENTS.save(tmp_path / "m.npz")
    there = gpu(ROWS)
    items = mra.ObservationItems([{"y": part} for part in there.split(500)], "y")
    files = mra.ObservationFiles(tmp_path / "a.npy")
    assert torch.equal(torch.cat(list(files)), ROWS)
    for source in (there, items, ROWS, files, tmp_path / "m.npz"):
        moments = mra.compute_moments(source, device=GPU)
        assert moments.mean.device.type == gpu.home
        gpu.agrees(moments.bispectrum, MOMENTS.bispectrum.cpu())
    mra.Moments.merge([moments, MOMENTS]).to(GPU).save(tmp_path / "both.npz")
    gpu.agrees(mra.Moments.load(tmp_path / "both.npz").power_spectrum, MOMENTS.power_spectrum)


@pytest.mark.parametrize("gpu", ["default"], indirect=True)
def test_a_users_stream_keeps_its_default_device(gpu):
    stream = (gpu(part) + torch.zeros(16) for part in ROWS.split(500))
    gpu.agrees(mra.compute_moments(stream).power_spectrum, MOMENTS.power_spectrum)


def test_simulations_and_errors(gpu):
    rows = mra.simulate(gpu(TRUTH), 1500, 0.3, seed=0)
    assert rows.device == GPU
    gpu.agrees(rows, ROWS)
    gpu.agrees(mra.SyntheticDataset(gpu(TRUTH), 1500, 0.3, seed=0)[9], ROWS[9])
    for subsample in (False, True):
        found = mra.align(gpu(TRUTH), TRUTH.flip(0).roll(3, 1), subsample)
        assert isinstance(found, mra.Alignment)
        gpu.agrees(found.signals, TRUTH)
    assert mra.relative_error(TRUTH, gpu(TRUTH)) < 1e-6
    assert mra.tv_distance(gpu(WEIGHTS), WEIGHTS.flip(0)) == pytest.approx(0.2)


def test_the_streaming_layer(gpu):
    layer, twin = mra.MixedMoments(16).to(GPU), mra.MixedMoments(16)
    layer.update(gpu(ROWS[:500]))
    layer.update(gpu(ROWS[500:1000]), np.ones(500))
    twin.load_state_dict(layer.state_dict())
    twin.merge(mra.compute_moments(ROWS[1000:]))
    gpu.agrees(twin.to(GPU).compute().bispectrum, MOMENTS.bispectrum)
    slopes = []
    for rows in (gpu(ROWS[:60]), ROWS[:60].clone()):
        moments = layer(rows.requires_grad_().view(2, 30, 16))
        slopes += torch.autograd.grad(moments.bispectrum.abs().square().sum(), rows)
    gpu.agrees(*slopes)


@pytest.mark.parametrize("weighting", ["whitened", "paper"])
def test_the_loss_takes_weights_and_sigma_from_the_cpu(gpu, weighting):
    start = TRUTH.roll(1, 0) + 0.1
    expected = mra.MomentLoss(MOMENTS, SIGMA, weighting)(start, WEIGHTS)
    for loss in (
        mra.MomentLoss(MOMENTS, 0.3, weighting).to(GPU),
        mra.MomentLoss(MOMENTS.to(GPU), SIGMA, weighting),
    ):
        gpu.agrees(loss(gpu(start), WEIGHTS, SIGMA), expected)
        gpu.agrees(loss(gpu(start), [0.4, 0.6]).view(1), expected)
    exact = mra.Moments.from_signals(gpu(TRUTH), WEIGHTS, SIGMA)
    gpu.agrees(exact.bispectrum, mra.Moments.from_signals(TRUTH, WEIGHTS, 0.3).bispectrum)


def test_the_loss_without_a_sigma_and_the_likelihood(gpu):
    def values(place, loss):
        signals, batch = place(TRUTH), mra.MixedMoments(16)(place(ROWS[:40]))
        costs = loss(signals), loss(mra.Moments.from_signals(signals)), loss.estimate_sigma(signals)
        of_batch = mra.MomentLoss(batch, whiten_by=MOMENTS)(signals)
        likelihood = mra.log_likelihood(place(ROWS[:40]), signals, SIGMA, WEIGHTS)
        return *costs, loss.reweighted(signals)(signals), of_batch, likelihood

    expected = values(torch.clone, mra.MomentLoss(MOMENTS))
    for pair in zip(values(gpu, mra.MomentLoss(MOMENTS).to(GPU)), expected, strict=True):
        gpu.agrees(*pair, 1e-6, 1e-2)
    check = mra.check_fit(MOMENTS.to(GPU), gpu(FIT.signals))
    assert isinstance(check, mra.FitCheck)
    assert (check.fits_data, check.weights.device.type) == (True, gpu.home)


@pytest.mark.parametrize("gpu", ["default"], indirect=True)
def test_a_model_is_made_on_the_default_device(gpu, monkeypatch):
    # The stand-in cannot be the data of geoopt's parameters.
    geoopt = import_geoopt()
    monkeypatch.setattr(geoopt, "ManifoldParameter", lambda data, manifold: data)
    model = mra.HeteroMRAModel(16, 2, seed=0)
    assert model(0.3).bispectrum.device == GPU


@mostly_slow
@pytest.mark.parametrize("optimizer", ["lbfgs", "adam"])
def test_a_model_of_ones_own_is_fitted(gpu, optimizer, tmp_path):
    loss, start = mra.MomentLoss(MOMENTS, 0.3).to(GPU), gpu(TRUTH + 0.1)

    def make_model():
        return torch.nn.ParameterDict({"signals": start.clone()})

    best = mra.fit_model(
        make_model, lambda m: loss(m.signals), 1, optimizer, 0, tmp_path, max_iter=8, lr=0.02
    )
    assert isinstance(best, mra.ModelResult)
    assert best.model.signals.device == GPU
    assert best.cost < loss(start).item() / 2


def test_lbfgs_takes_the_steps_that_it_takes_on_the_cpu(gpu):
    def descend(start):
        x = start.clone().requires_grad_()

        def closure():
            x.grad = None
            (cost := (x.square() - x).square().sum()).backward()
            return cost

        mra.RiemannianLBFGS([x], max_iter=4, history_size=3).step(closure)
        return x.detach()

    gpu.agrees(descend(gpu(TRUTH)), descend(TRUTH))


def test_the_reference(gpu):
    def values(y, x, w):
        M = mra.reference.moments(y)
        found = mra.reference.cost(x, w, M, 0.3), mra.reference.relative_error(x, y[:2])
        return *found, mra.reference.em_step(y, x, w, 0.3)

    inputs = ROWS[:20], TRUTH, WEIGHTS
    for found, expected in zip(values(*map(gpu, inputs)), values(*inputs), strict=True):
        gpu.agrees(found, expected)


@in_one_way
def test_fits_and_assignments(gpu, tmp_path):
    result = mra.fit(gpu(ROWS), "auto", seed=0, log_dir=tmp_path, truth=gpu(TRUTH))
    check_fit(result, gpu)
    result.save(tmp_path / "r.npz")
    gpu.agrees(mra.FitResult.load(tmp_path / "r.npz").signals, result.signals.cpu())
    check_fit(mra.em(gpu(ROWS), 2, init=result, seed=0), gpu)
    found = mra.assign(gpu(ROWS), result)
    assert isinstance(found, mra.Assignment)
    assert torch.equal(found.classes.cpu(), mra.assign(ROWS, result).classes)
    by_templates = mra.assign(gpu(ROWS[:200]), result.signals).classes
    assert torch.equal(by_templates.cpu(), mra.assign(ROWS[:200], result.signals.cpu()).classes)
    scaled = mra.fit(gpu(ROWS[:200]), 2, size_matters=False, seed=0)
    assert mra.assign(gpu(ROWS[:200]), scaled).gains.device == found.gains.device


@in_one_way
def test_rows_on_the_host_are_fitted_on_the_device_that_is_named(gpu):
    loader = DataLoader(TensorDataset(ROWS), 100)
    check_fit(result := mra.fit(loader, 2, refine=False, seed=0, device=GPU), gpu)
    check_fit(mra.fit(MOMENTS, 2, seed=0, device=GPU), gpu)
    check_fit(mra.em(loader, 2, init=result, seed=0, device=GPU), gpu)
    classes = mra.assign(loader, result, device=GPU).classes
    assert classes.device.type == gpu.home
    assert torch.equal(classes.cpu(), mra.assign(ROWS, result).classes)


@mostly_slow
@pytest.mark.parametrize("shape", [(16,), slow((2, 12))])
def test_a_stream_is_scored_as_on_the_cpu(gpu, shape):
    truth = TRUTH if len(shape) == 1 else CHANNELS
    settings = SignalSettings(sample=SampleSettings(most_rows=2000))
    rows = mra.simulate(truth.float(), 6000, 1.0, seed=0)

    @whatever_the_default
    def fit(device):
        source = Source(iter(rows.split(700)), len(shape), device=device)
        options = FitOptions(K=2, seed=0, refine="auto").checked()
        return SignalPipeline(options, Monitor(), settings).run(source)

    found, expected = fit(GPU), fit(None)
    assert found.scored == expected.scored == len(rows)
    assert mra.relative_error(expected.signals, found.signals) < 0.1 * expected.expected_error
    bounds = (mra.cramer_rao_bound(own, 6000, 1.0) for own in (gpu(truth[..., :4]), truth[..., :4]))
    assert next(bounds) == pytest.approx(next(bounds), rel=1e-4)


@only_plain
@pytest.mark.parametrize(
    ("scale", "offset"), [(1, 0), (1, 1e4), (1e-13, 0), (1e14, 0), (1e10, 1e14)]
)
def test_single_precision_products_lose_nothing_to_an_offset_or_a_scale(gpu, scale, offset):
    """The sampling error of even 1e10 rows is larger. The bands of energy are the same too."""
    if scale != 1 and not gpu.has_double:
        pytest.skip("such cubes need double precision")
    rows = (scale * mra.simulate(TRUTH, 9000, 0.3, seed=0) + offset).float()
    found, exact = (inner(mra.compute_moments(own)) for own in (gpu(rows), rows.double()))
    units = scale ** exact.space.table.degree.double()
    assert_near(found.about(offset).cpu() / units, exact.about(offset) / units, 2e-6)
    assert found.bands.keys() == exact.bands.keys()


@only_plain
def test_a_stream_may_fill_its_buffer_again_and_a_bad_row_is_named(gpu, monkeypatch):
    monkeypatch.setattr(_items, "_JOINED_NUMBERS", 0)
    monkeypatch.setattr(_batch, "_DEVICE_NUMBERS", 400 * 16)
    host = ROWS[:100].clone()
    host = host.pin_memory() if GPU.type == "cuda" else host
    for buffer in (gpu(host).clone(), host):
        stream = (buffer.copy_(part) for part in ROWS.split(100))
        gpu.agrees(mra.compute_moments(stream, device=GPU).bispectrum, MOMENTS.bispectrum)
    spoilt = ROWS.index_fill(0, torch.tensor([731]), torch.nan)
    with pytest.raises(ValueError, match="NaN or infinity in observation 731"):
        mra.compute_moments(spoilt.split(100), device=GPU)


@pytest.mark.slow
def test_a_recording_is_refined(gpu):
    result = mra.fit(gpu(RAW), 2, refine=True, seed=0)
    check_fit(result, gpu)
    assert {"baseline", "gain"} <= result.nuisances.keys()
    gpu.agrees(mra.assign(gpu(RAW), result).gains, mra.assign(RAW, result).gains)


CHANNELS = gaussian(2, 2, 12)
UNMOVED = CHANNELS[torch.arange(60) % 2] + 0.1 * gaussian(60, 2, 12, seed=1)


@mostly_slow
def test_channels_and_bounded_shifts(gpu):
    truth = CHANNELS
    rows = mra.simulate(gpu(truth), 800, 0.3, seed=0)
    moments = mra.compute_moments(rows.mT, channel_axis=2)
    layer = mra.MixedMoments(12, channels=2)
    layer.update(rows)
    for own in (moments, layer.compute(), layer(rows)):
        gpu.agrees(own.bispectrum, mra.compute_moments(rows.cpu(), channel_axis=1).bispectrum)
    assert mra.MomentLoss(moments, 0.3).to(GPU)(gpu(truth)).device == GPU
    result = mra.fit(rows, 2, refine=True, seed=0, channel_axis=1)
    assert result.signals.device.type == gpu.home
    assert mra.relative_error(truth, result.signals) < 0.05
    found, expected = (mra.assign(own, result) for own in (rows, rows.cpu()))
    gpu.agrees(found.log_likelihoods, expected.log_likelihoods)
    assert mra.em(gpu(UNMOVED), 2, seed=0, max_shift=1, channel_axis=1).fits_data


@pytest.mark.parametrize("gpu", ["default"], indirect=True)
def test_the_estimator_ignores_the_default_device(gpu):
    rows = ROWS.numpy()
    estimator = mra.MRAClustering(2, refine=False, random_state=0, device=GPU.type).fit(rows)
    assert estimator.transform(rows).argmin(1).tolist() == estimator.labels_.tolist()


@only_stand_in
@pytest.mark.parametrize(("rows", "model"), [(ROWS, ()), slow(RAW, ("baseline", "gain", "spike"))])
def test_a_large_search_stays_on_the_device_even_in_inference_mode(gpu, monkeypatch, rows, model):
    """Its result must be on the CPU when it is sent to the other ranks."""
    decide, sent = Source.decide, []
    monkeypatch.setattr(Source, "decide", lambda *own: sent.append(decide(*own)) or sent[-1])
    brief = StoppingRule(iterations=60, tolerance=2e-3)
    solver = SolverSettings(least_on_gpu=0, start=brief, brief_start=brief)
    moments = MomentFitSettings(solver, finish=brief, refit=brief, inlier_revisions=1)
    settings = SignalSettings(moments=moments)
    options = FitOptions(K=2, restarts=2, seed=0, model=model, refine=False).checked()
    stand_in.operations.clear()
    with torch.inference_mode():
        result = SignalPipeline(options, Monitor(), settings).run(Source(gpu(rows)))
    check_fit(result, gpu)
    assert any(site.startswith("optim/_lbfgs") for site in stand_in.operations)
    assert not any(isinstance(leaf, stand_in.OnGpu) for leaf in tree_leaves(vars(sent[0])))


@only_stand_in
def test_a_default_group_that_serves_the_device_alone_reduces(gpu, monkeypatch):
    def all_reduce(values, group):
        assert values.device.type == "gpu"

    monkeypatch.setattr(dist, "get_backend", lambda group: "undefined")
    monkeypatch.setattr(dist, "get_backend_config", lambda group: "gpu:own")
    monkeypatch.setattr(dist, "get_world_size", lambda group: 1)
    monkeypatch.setattr(dist, "all_gather_object", lambda to, own, group: to.__setitem__(0, own))
    monkeypatch.setattr(dist, "all_reduce", all_reduce)
    layer = mra.MixedMoments(16)
    layer.update(gpu(ROWS))
    assert layer.all_reduce().mean.device == GPU
    gpu.agrees(layer.all_reduce().bispectrum, MOMENTS.bispectrum)


@pytest.mark.parametrize("gpu", ["plain", slow("single")], indirect=True)
def test_commands(gpu, run):
    np.save("a.npy", ROWS)
    fit = "-K", 2, "--seed", 0, "--device", GPU.type
    assert run("moments", "a.npy", "--device", GPU.type, "--out", "m.npz")[0] == 0
    assert run("fit", "m.npz", *fit, "--out", "first")[0] == 0
    assert run("fit", "a.npy", *fit, "--refine", "--assign", "--out", "second")[0] == 0
    for folder in ("first", "second"):
        assert mra.relative_error(TRUTH, mra.FitResult.load(f"{folder}/result.npz").signals) < 0.05


@pytest.mark.slow
@only_stand_in
def test_a_sweep(gpu, run):
    stand_in.operations.clear()
    words = (
        "data=sampled",
        "data.N=2000",
        "sigma=0.3",
        "experiment.methods=[moments,one_pass,em,refined]",
    )
    assert run("sweep", "L=12", "K=1", *words, "device=gpu,cpu", "out=s")[0] == 0
    assert stand_in.operations
    assert run("report", "s")[1].count("1 cells, 4 recovered") == 2
    assert "gpu" in Path("s/results.csv").read_text()


@pytest.mark.parametrize("gpu", ["default"], indirect=True)
def test_the_demo_ignores_the_default_device(gpu, run):
    assert "explains the data" in run("demo", "-L", 12, "-K", 1, "-N", 2000, "--sigma", 0.3)[1]
