"""The loss on stored moments of images, and the layer that gives a model's images their optics."""

import copy
import itertools

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import assert_near, blobs, gaussian

import torchmra as mra
from torchmra._kernels.native import threads
from torchmra._util.face import inner
from torchmra.images._moments import image_space_of
from torchmra.images.basis import FoldedMap, mixed
from torchmra.loss import Misfit, PairedMisfit
from torchmra.loss._cost import MisfitInputs
from torchmra.moments import Table

TRUTH = torch.nn.functional.pad(torch.from_numpy(blobs(4, 15)), (3, 3, 3, 3))
OPTICS = mra.CTF(6.0, torch.linspace(8e3, 2.5e4, 6000), 300.0, 20.0)
NOISE = {"noise_spectrum": [6, 2, 1, 1]}


@pytest.fixture(scope="module")
def moments():
    stack = mra.simulate_images(TRUTH, 6000, 0.3, seed=0, shift=0.8, ctf=OPTICS, **NOISE)
    return mra.compute_image_moments(stack + 5, ctf=OPTICS)


@pytest.fixture
def loss(moments):
    return mra.ImageMomentLoss(moments)


def model_images(n, seed=1):
    return mra.simulate_images(TRUTH, n, 0.0, seed=seed)


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


@given(st.lists(st.integers(0, 6), min_size=1, max_size=9), st.integers(1, 70), st.booleans())
def test_the_paired_misfit_is_the_plain_one(frequencies, n, is_double):
    frequencies = sorted(frequencies, key=bool)
    table, H = Table.of_frequencies(frequencies), len(frequencies)
    inputs = [
        gaussian(2, n, H, dtype=torch.cdouble),
        gaussian(n, seed=1),
        gaussian(table.entries, seed=2, dtype=torch.cdouble),
    ]
    entry_weights = gaussian(table.entries, seed=3).clamp_min(0)
    if not is_double:
        inputs = [own.cfloat() if own.is_complex() else own.float() for own in inputs]
        entry_weights = entry_weights.float()
    inputs = MisfitInputs(*(own.requires_grad_() for own in inputs), entry_weights)
    paired, found = PairedMisfit(table, frequencies), []
    for cost in (Misfit(table).in_torch(inputs), paired.in_torch(inputs), paired(inputs)):
        found.append((cost, *torch.autograd.grad(cost.sum(), inputs[:3])))
    for own in found[1:]:
        assert_near(own, found[0], 1e-10 if is_double else 1e-4)


@given(st.lists(st.integers(0, 4), min_size=1, max_size=9))
def test_the_moments_of_mixed_coefficients_follow_from_the_others(frequencies):
    k = torch.tensor(sorted(frequencies, key=bool))
    table, H = Table.of_frequencies(k.tolist()), len(k)
    rows, mixing = gaussian(5, H, dtype=torch.cdouble), gaussian(H, H, seed=1, dtype=torch.cdouble)
    rows, mixing = (
        torch.where(k == 0, own.real, own) for own in (rows, mixing * (k == k[:, None]))
    )
    plain, expected = (table.contract(own, gaussian(5)) for own in (rows, rows @ mixing.T))
    assert_near(mixed(table, k, plain, mixing), expected)


@pytest.mark.parametrize("side", [16, 17])
def test_folded_pixels_give_the_plain_coefficients(side):
    stack = mra.simulate_images(blobs(3, side), 500, 0.3, seed=0, **NOISE)
    basis = image_space_of(inner(mra.compute_image_moments(stack))).plain_basis()
    rows = torch.complex(basis.parts[0::2], basis.parts[1::2]).flatten(1)
    constant, images = gaussian(len(rows), dtype=torch.cdouble), gaussian(2, 5, side, side)
    folded = FoldedMap(basis.centre, rows, constant, basis.frequencies)
    assert_near(folded(images), basis(images) + constant)


def test_an_error_on_torchs_threads_reaches_the_caller():
    if threads.run_on_team([lambda: 1, lambda: 2]) is None:
        pytest.skip("this build of torch has no OpenMP")
    with pytest.raises(ZeroDivisionError):
        threads.run_on_team([lambda: 1, lambda: 1 / 0])


@pytest.mark.parametrize("has_openmp", [True, False])
def test_threads_share_the_paired_misfit(loss, monkeypatch, has_openmp):
    if not has_openmp:
        monkeypatch.setattr(threads, "_parallel", lambda: None)
    images = (model_images(300) + 5).requires_grad_()
    alone = torch.autograd.grad(loss(images), images)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    monkeypatch.setattr("torchmra._kernels.native.threads._WORK_PER_THREAD", 1)
    assert_near(torch.autograd.grad(loss(images), images), alone)


def test_the_truth_through_the_microscope_matches_the_data(moments, loss):
    def cost(images, shift=0.8):
        return loss(mra.Microscope(moments, shift)(images, seeded()), unbiased=True)

    images = model_images(6000)
    wrong = cost(images.flip(1)), cost(images, 0.0), cost(0.9 * images), loss(images + 5)
    assert 5 * cost(images).abs() < min(wrong)
    assert moments.sigma == pytest.approx(0.3, rel=0.05)


@pytest.mark.slow
def test_the_microscope_learns_the_shifts(moments, loss):
    microscope, images, generator = mra.Microscope(moments, 0.3), model_images(256), seeded()
    optimizer = torch.optim.Adam(microscope.parameters(), 0.03)
    for _ in range(60):
        optimizer.zero_grad()
        loss(microscope(images, generator), unbiased=True).backward()
        optimizer.step()
    assert microscope.shift.item() == pytest.approx(0.8, abs=0.1)


@pytest.mark.parametrize("resolution", [None, 40.0])
@pytest.mark.parametrize("weights", [[1 / 3] * 3, [0.6, 0.3, 0.1]])
def test_the_unbiased_cost_is_right_on_average_over_all_samples(loss, weights, resolution):
    images = TRUTH + 5
    samples = images[torch.tensor(list(itertools.product(range(4), repeat=3)))]
    exact = loss(images, resolution=resolution)
    assert_near(loss(samples, weights, resolution=resolution, unbiased=True).mean(), exact, 1e-6)
    assert loss(samples, weights, resolution=resolution).mean() > 1.1 * exact


@pytest.mark.parametrize("order", [[0, 1, 2, 3, 4], [0, 2, 3, 1, 4]])
def test_the_unbiased_cost_is_right_if_each_class_draws_its_own_share(loss, order):
    images, weights = (TRUTH + 5) * torch.tensor([1, 1, 3, 3])[:, None, None], [0.4, 0.4, 0.1, 0.1]
    draws = torch.tensor(list(itertools.product(*[(0, 1)] * 2, *[(2, 3)] * 3)))[:, order]
    shares = torch.tensor([0.4, 0.4, *[0.2 / 3] * 3], dtype=torch.float64)[order]
    assert_near(loss(images[draws], shares, unbiased=True).mean(), loss(images, weights), 1e-6)


def test_a_resolution_limit_hides_fine_detail(loss):
    images, ripple = model_images(20) + 5, torch.cos(1.6 * torch.arange(21.0))
    change = [
        abs(loss(images + ripple, resolution=r) / loss(images, resolution=r) - 1) for r in (60, 12)
    ]
    assert change[0] < 0.1 * change[1]
    assert_near(loss(images, resolution=torch.tensor(1.0)), loss(images))
    assert loss(images, resolution=1e4) > 0


def test_projection_keeps_what_the_loss_sees_of_whitened_images(loss):
    seen = loss.project(TRUTH + 5)
    assert_near(loss.project(seen), seen, 0.01)
    assert loss(seen).item() == pytest.approx(loss(TRUTH + 5).item(), rel=0.05)
    assert (seen - 5 - TRUTH).norm() < 0.3 * TRUTH.norm()


@pytest.mark.parametrize("n", [3, 20])
def test_gradients_reach_images_weights_sigma_and_optics(moments, loss, n):
    microscope = mra.Microscope(moments).double()

    def cost(images, weights, sigma, shift, offset):
        own = {"shift": shift, "offset": offset}
        images = torch.func.functional_call(microscope, own, (images, seeded()))
        return loss(images, weights.softmax(0), sigma, resolution=25.0, unbiased=True)

    inputs = [model_images(n), gaussian(n), *torch.tensor([0.3, 0.7, 0.1]).double()]
    inputs = [own.clone().requires_grad_() for own in inputs]
    checks = {"fast_mode": True, "check_forward_ad": True}
    assert torch.autograd.gradcheck(cost, inputs, **checks)
    assert torch.autograd.gradgradcheck(cost, inputs, fast_mode=True)


def test_batch_dimensions_and_vmap_agree_with_a_loop(moments, loss):
    images = model_images(60).view(3, 20, 21, 21).requires_grad_()

    def cost(own):
        return loss(own + 5, resolution=25.0, unbiased=True)

    looped = torch.stack([cost(own) for own in images])
    assert_near(cost(images), looped)
    gradients, costs = torch.func.vmap(torch.func.grad_and_value(cost))(images)
    assert_near((costs, gradients), (looped, torch.autograd.grad(looped.sum(), images)[0]))
    twice = TRUTH.expand(2, -1, -1, -1)
    first, second = torch.func.vmap(mra.Microscope(moments), randomness="different")(twice)
    assert not torch.equal(first, second)


@pytest.mark.slow  # The volumes' loss, which holds both layers, is compiled in a quick test.
def test_both_layers_compile_to_one_graph_for_all_resolutions(moments, loss):
    microscope, images = mra.Microscope(moments, 0.5), model_images(20).requires_grad_()

    def network(images, resolution):
        return loss(microscope(images), resolution=resolution, unbiased=True)

    def both(function, resolution):
        with torch.random.fork_rng():
            torch.manual_seed(0)
            cost = function(images, torch.tensor(resolution))
        return cost, *torch.autograd.grad(cost, images)

    torch.compiler.reset()
    compiled = torch.compile(network, fullgraph=True, backend="aot_eager")
    assert_near(both(compiled, 40.0), both(network, 40.0))
    with torch.compiler.set_stance("fail_on_recompile"):
        assert_near(both(compiled, 20.0), both(network, 20.0))


def test_autocast_computes_in_single_precision(moments, loss):
    microscope, images = mra.Microscope(moments, 0.5), model_images(20).bfloat16().requires_grad_()
    with torch.autocast("cpu", torch.bfloat16):
        cost = loss(microscope(images, seeded()), unbiased=True)
    cost.backward()
    assert_near(cost, loss(microscope(images.float(), seeded()), unbiased=True), 1e-6)
    assert (cost.dtype, images.grad.dtype) == (torch.float32, torch.bfloat16)


def test_the_layers_survive_casts_copies_and_a_state_dict(moments, loss):
    layers, images = torch.nn.ModuleList([mra.Microscope(moments, 0.5), loss]), model_images(20)
    blank = copy.deepcopy(layers)
    blank.load_state_dict({name: 0 * own for name, own in layers.state_dict().items()})
    assert blank[1](images) == 0
    blank.load_state_dict(layers.state_dict())
    costs = [
        own(microscope(images, seeded()), resolution=25.0)
        for microscope, own in (layers, blank, copy.deepcopy(layers).float().double())
    ]
    assert_near(tuple(costs[1:]), (costs[0], costs[0]), 1e-5)


def test_forward_reads_no_value_and_assumes_no_device(moments, loss):
    images = mra.Microscope(moments).to("meta")(torch.empty(2, 20, 21, 21, device="meta"))
    cost = loss.to("meta")(images, resolution=25.0, unbiased=True)
    assert (cost.is_meta, cost.shape) == (True, (2,))


def test_the_plot_sets_the_model_against_the_data(moments, loss):
    def misses(images):
        panels = loss.plot(mra.Microscope(moments, 0.8)(images, seeded())).axes[1:]
        return [int(panel.get_title().split()[-1].rstrip("%")) for panel in panels]

    images = model_images(3000)
    assert max(misses(images)) < 20 < min(misses(0.7 * images))


@pytest.mark.parametrize(
    ("images", "options", "message"),
    [
        (TRUTH[:1], {"unbiased": True}, "at least two"),
        (TRUTH[:0], {}, "n >= 1"),
        (TRUTH[:, 1:], {}, "21, 21"),
        (TRUTH, {"resolution": 0}, "above zero"),
    ],
)
def test_bad_input_is_refused(loss, images, options, message):
    with pytest.raises(ValueError, match=message):
        loss(images, **options)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")
def test_the_layers_never_wait_for_a_gpu(moments, loss):
    images, expected = (TRUTH + 5).cuda(), loss(TRUTH + 5, resolution=25.0, unbiased=True)
    microscope, loss = mra.Microscope(moments).cuda(), loss.cuda()
    torch.cuda.set_sync_debug_mode("error")
    try:
        cost = loss(images, resolution=25.0, unbiased=True) + 0 * loss(microscope(images))
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert_near(cost.cpu(), expected)
