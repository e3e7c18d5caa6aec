"""The volumes' model and loss, as layers, and the fit of their moments."""

import copy

import numpy as np
import pytest
import torch
from _mixtures import conformations, write_particles
from scipy.spatial.transform import Rotation
from support import BRISK_VOLUMES, SHORT_VOLUMES, assert_near, fit_with, gaussian, molecule

import torchmra as mra

SIDE, WEIGHTS = 15, [0.7, 0.3]
TRUTH = torch.from_numpy(np.stack([molecule(SIDE, seed, 5) for seed in (0, 1)])).double()
CTF = mra.CTF(8.0, torch.linspace(8e3, 2.5e4, 4000))


@pytest.fixture(scope="module")
def moments():
    stack = mra.simulate_particles(TRUTH, 4000, 0.1, WEIGHTS, seed=0, shift=0.5, ctf=CTF)
    return mra.compute_image_moments(stack + 5, ctf=CTF)


@pytest.fixture
def loss(moments):
    return mra.VolumeMomentLoss(moments, views=20, shift=0.5)


def test_the_truth_matches_only_with_its_weights_and_optics(moments):
    loss, centred = (mra.VolumeMomentLoss(moments, 1000, shift) for shift in (0.5, 0.0))
    others = loss(TRUTH, WEIGHTS[::-1]), loss(0.8 * TRUTH, WEIGHTS), centred(TRUTH, WEIGHTS)
    assert 3 * loss(TRUTH, WEIGHTS) < min(others)
    assert len(loss.plot(TRUTH, WEIGHTS).axes) == 3


def test_fresh_optics_give_the_cost_of_many_views_on_average(moments):
    few, many = (mra.VolumeMomentLoss(moments, views, 0.5).float() for views in (100, 4000))
    volumes, generator = 0.8 * TRUTH.float(), torch.Generator().manual_seed(0)
    costs = torch.stack([few(volumes, WEIGHTS, generator=generator) for _ in range(100)])
    assert costs.std() > 0
    assert_near(costs.mean(), many(volumes, WEIGHTS), 0.1)


def test_the_optics_of_many_volumes_add_no_bias(moments):
    few, many = (mra.VolumeMomentLoss(moments, views, 0.5).float() for views in (40, 2000))
    copies, generator = TRUTH[:1].float().expand(6, -1, -1, -1), torch.Generator().manual_seed(0)
    costs = torch.stack([few(copies, generator=generator) for _ in range(40)])
    assert_near(costs.mean(), many(copies[:1]), 0.15)


@pytest.mark.parametrize("resolution", [None, 30.0])
def test_the_unbiased_cost_of_drawn_volumes_is_on_average_that_of_their_model(loss, resolution):
    """Each of two classes draws two volumes from two, and all sixteen outcomes are tried."""
    volumes = torch.cat([TRUTH, 0.7 * TRUTH.flip(1)])
    drawn = volumes[torch.cartesian_prod(*torch.tensor([[0, 1], [0, 1], [2, 3], [2, 3]]))]
    weights, options = [0.35, 0.35, 0.15, 0.15], {"resolution": resolution}
    expected = loss(volumes, weights, **options)
    assert_near(loss(drawn, weights, unbiased=True, **options).mean(), expected)
    assert loss(drawn, weights, **options).mean() > 1.2 * expected
    with pytest.raises(ValueError, match="at least two volumes"):
        loss(volumes[:1], unbiased=True)


def test_the_noise_floor_is_about_the_cost_of_the_truth():
    moments = mra.compute_image_moments(mra.simulate_particles(TRUTH[:1], 3000, 0.5, seed=0))
    loss = mra.VolumeMomentLoss(moments, 300)
    for resolution in (None, 6.0):
        assert 0.5 < loss(TRUTH[:1], resolution=resolution) / loss.noise_floor(resolution) < 2
    assert loss.noise_floor(6.0) < 0.7 * loss.noise_floor()


@pytest.mark.parametrize(("side", "middle"), [(19, False), (20, False), (20, True)])
def test_a_blob_is_projected_where_relions_convention_puts_it(side, middle):
    def blob(place, centre):
        grid = np.moveaxis(np.indices([side] * len(place)), 0, -1)[..., ::-1] - centre
        return np.exp(-((grid - place) ** 2).sum(-1) / 4)

    place, rotations = np.array([3.0, -1.0, 2.0]), Rotation.random(4, random_state=0).as_matrix()
    centre = (side - 1) / 2 if middle else side // 2
    expected = [(4 * np.pi) ** 0.5 * blob((place @ own)[:2], centre) for own in rotations]
    found = mra.project(blob(place, side // 2), rotations, middle=middle)
    assert_near(found, np.stack(expected), 0.02)


def test_projections_broadcast_and_have_derivatives_in_volumes_and_rotations():
    volumes, rotations = gaussian(2, 5, 5, 5), torch.linalg.qr(gaussian(2, 3, 3, seed=1))[0]
    every = mra.project(volumes, rotations)
    assert_near(mra.project(volumes, rotations[:, None])[:, 0], every[[0, 1], [0, 1]])
    assert_near(torch.func.vmap(mra.project, (0, None))(volumes, rotations), every)
    inputs = volumes.requires_grad_(), rotations.requires_grad_()
    assert torch.autograd.gradcheck(mra.project, inputs, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(mra.project, inputs, fast_mode=True)
    single = mra.project(volumes.float(), rotations)
    assert_near(
        *(
            torch.autograd.grad(own.square().sum(), inputs)
            for own in (single, mra.project(*inputs))
        ),
        1e-4,
    )
    with pytest.raises(ValueError, match=r"n, 3, 3"):
        mra.project(volumes, rotations[0])
    with pytest.raises(ValueError, match="must agree or be 1"):
        mra.project(volumes, rotations.expand(3, 2, 3, 3))
    spoiled = mra.project(volumes, rotations * torch.tensor([1, torch.nan]).view(2, 1, 1))
    assert_near(spoiled[:, 0], every[:, 0])
    assert spoiled[:, 1].isnan().all()


def test_a_preferred_view_is_learned(tmp_path):
    volumes = TRUTH[:1].float().numpy()
    write_particles(tmp_path, volumes, [1.0], 3000, 10.0, optics=False, shift=0.0, preferred=0.5)
    loss = mra.VolumeMomentLoss(tmp_path / "particles.mrcs", views=200).float()
    model, scale = mra.HeteroVolumeModel(SIDE, 1), torch.tensor(5.0, requires_grad=True)
    optimizer = torch.optim.Adam([model.direction_logits, scale], 0.2)
    for _ in range(40):
        optimizer.zero_grad()
        loss(scale * TRUTH[:1].float(), *model()[1:]).backward()
        optimizer.step()
    assert 0.3 < model.directions[0, model.views[:, 2].abs() > 0.85].sum() < 0.7  # Uniform: 0.15.


def test_gradients_of_both_orders_reach_every_input(loss):
    def cost(volumes, weights, directions, shift):
        inputs = volumes, weights.softmax(0), directions.softmax(1)
        return torch.func.functional_call(
            loss, {"microscope.shift": shift}, inputs, {"resolution": 25.0}
        )

    inputs = [TRUTH, gaussian(2), gaussian(2, 192), torch.tensor(0.7).double()]
    inputs = [own.clone().requires_grad_() for own in inputs]
    assert torch.autograd.gradcheck(cost, inputs, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(cost, inputs, fast_mode=True)


def test_the_kernels_give_the_derivatives_that_torch_does(loss):
    def derivatives(volumes):
        (first,) = torch.autograd.grad(
            cost := loss(volumes.requires_grad_()), volumes, create_graph=True
        )
        plain = torch.autograd.grad(loss(volumes), volumes)
        return cost, first, *plain, *torch.autograd.grad(first.square().sum(), volumes)

    assert_near(derivatives(TRUTH.float()), derivatives(TRUTH.clone()), 1e-3)


def test_batch_dimensions_and_vmap_agree_with_a_loop(loss):
    volumes = (TRUTH + 0.1 * gaussian(3, *TRUTH.shape)).requires_grad_()
    weights = gaussian(3, 2).softmax(1)
    looped = torch.stack([loss(*own) for own in zip(volumes, weights, strict=True)])
    assert_near(loss(volumes, weights), looped)
    gradients, costs = torch.func.vmap(torch.func.grad_and_value(loss))(volumes, weights)
    assert_near((costs, gradients), (looped, torch.autograd.grad(looped.sum(), volumes)[0]))


@pytest.mark.slow
def test_model_and_loss_compile_to_one_graph(loss):
    model = mra.HeteroVolumeModel(SIDE, 2, dtype=torch.float64, seed=0)

    def both(function):
        return (cost := function()), *torch.autograd.grad(cost, list(model.parameters()))

    def cost():
        views = mra.project(model.volumes, torch.eye(3)[None])
        return loss(*model()) + loss(*model(), unbiased=True) + views.square().sum()

    torch.compiler.reset()
    assert_near(both(torch.compile(cost, fullgraph=True, backend="aot_eager")), both(cost))


def test_autocast_computes_in_single_precision(loss):
    volumes, directions = TRUTH.bfloat16().requires_grad_(), gaussian(2, 192).float().softmax(1)
    with torch.autocast("cpu", torch.bfloat16):
        cost = loss(volumes, None, directions)
    cost.backward()
    assert_near(cost, loss(volumes.float(), None, directions), 1e-6)
    assert (cost.dtype, volumes.grad.dtype) == (torch.float32, torch.bfloat16)


def test_the_layers_survive_casts_copies_and_a_state_dict(loss):
    layers = torch.nn.ModuleList([mra.HeteroVolumeModel(SIDE, 2, WEIGHTS, seed=0), loss])
    blank = copy.deepcopy(layers)
    blank.load_state_dict({name: 0 * own for name, own in layers.state_dict().items()})
    assert blank[1](*blank[0]()) == 0
    blank.load_state_dict(layers.state_dict())
    costs = [
        own(*model()) for model, own in (layers, blank, copy.deepcopy(layers).float().double())
    ]
    assert_near(tuple(costs[1:]), (costs[0], costs[0]), 1e-4)
    assert_near(blank[0].weights, WEIGHTS, 1e-6)
    assert "weight_logits" not in dict(blank[0].named_parameters())


def test_forward_reads_no_value_and_assumes_no_device(loss):
    cost = loss.to("meta")(*mra.HeteroVolumeModel(SIDE, 2).to("meta")(), resolution=25.0)
    assert (cost.is_meta, cost.shape) == (True, ())


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ((TRUTH[0],), "K, 15, 15, 15"),
        ((TRUTH[:0],), "volumes"),
        ((TRUTH, [1.0]), r"weights must have shape \(..., 2\)"),
        ((TRUTH, None, torch.ones(2, 5)), "2, 192"),
    ],
)
def test_bad_input_is_refused(loss, inputs, message):
    with pytest.raises(ValueError, match=message):
        loss(*inputs)


def test_moments_give_a_volume():
    particles = mra.simulate_particles(TRUTH[:1], 4000, 0.15, seed=0)
    result = fit_with(BRISK_VOLUMES, particles, 1, refine=False, restarts=1)
    error = mra.align_volumes(TRUTH[:1], result.volumes).signals - TRUTH[:1]
    assert error.norm() < 0.35 * TRUTH[0].norm()
    assert (result.method, list(result.failed_checks)) == ("moments", ["one_start"])


@pytest.mark.slow
def test_stored_moments_give_two_conformations_and_their_weights(run):
    truth = torch.from_numpy(conformations(molecule(SIDE, 1, 6), "missing"))
    particles = mra.simulate_particles(truth, 20_000, 0.15, WEIGHTS, seed=0)
    mra.compute_image_moments(particles).save("m.npz")
    assert run("volumes", "m.npz", "-K", 2, "--seed", 0, "--restarts", 1, "--out", "o")[0] == 0
    result = mra.VolumeResult.load("o/result.npz")
    assert (mra.align_volumes(truth, result.volumes).signals - truth).norm() < 0.35 * truth.norm()
    assert result.weights.tolist() == pytest.approx(WEIGHTS, abs=0.06)
    assert "poor_fit" not in result.failed_checks


def test_stored_moments_give_the_weights_errors_but_no_poses(run, moments):
    moments.save("m.npz")
    words = "-K", 2, "--seed", 0, "--restarts", 1, "--out", "o"
    assert run("volumes", "m.npz", *words, settings=SHORT_VOLUMES)[0] == 0
    result = mra.VolumeResult.load("o/result.npz")
    assert f"± {result.weight_errors[0]:.3f}" in result.summary()
    with pytest.raises(ValueError, match="fit by EM"):
        mra.assign_volumes(TRUTH[:, 0], result)
    status, _, errors = run("volumes", "m.npz", "-K", 2, "--refine")
    assert (status, "EM needs the particles" in errors) == (1, True)
