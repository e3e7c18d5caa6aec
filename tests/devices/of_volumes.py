import numpy as np
import pytest
import torch
from settings import GPU, gpu, only_plain  # noqa: F401
from support import BRISK_VOLUMES, SHORT_VOLUMES, fit_with, in_one_way, molecule

import torchmra as mra

# ruff: noqa: F811

TRUTH = torch.from_numpy(np.stack([molecule(16, seed) for seed in (0, 1)]))
CTF = mra.CTF(8.0, np.linspace(8000, 20000, 200))
OPTICS = {"shift": 0.3, "ctf": CTF}
PARTICLES = mra.simulate_particles(TRUTH, 200, 0.2, seed=0, **OPTICS)
MOMENTS = mra.compute_image_moments(PARTICLES, ctf=CTF)


@pytest.fixture(scope="module")
def by_em():
    """On the CPU, and before the stand-in slows that down too."""
    result = fit_with(SHORT_VOLUMES, PARTICLES, 2, ctf=CTF, restarts=1)
    return result, mra.assign_volumes(PARTICLES, result, ctf=CTF)


@pytest.fixture(scope="module")
def by_moments():
    return fit_with(SHORT_VOLUMES, MOMENTS, 2, restarts=1)


@in_one_way
def test_simulations_and_alignment(gpu):
    particles = mra.simulate_particles(gpu(TRUTH), 200, 0.2, seed=0, **OPTICS)
    assert particles.device == GPU
    gpu.agrees(particles, PARTICLES, 1e-4)
    assert mra.align_volumes(gpu(TRUTH[1:]), gpu(TRUTH)).order.tolist() == [1]


def test_layers(gpu):
    model, loss = mra.HeteroVolumeModel(16, 2, seed=0).cpu(), mra.VolumeMomentLoss(MOMENTS, 20, 0.3)
    inputs = [own.detach() for own in model()]
    expected = loss(*inputs)
    inputs = [gpu(own).requires_grad_() for own in inputs]
    (cost := loss.to(GPU)(*inputs)).backward()
    gpu.agrees(cost, expected, 1e-4)
    assert all(own.grad.cpu().norm() > 0 for own in inputs)
    unbiased, floor = loss(*inputs, unbiased=True), loss.noise_floor(30.0)
    gpu.agrees(unbiased, loss.cpu()(*model(), unbiased=True), 1e-3)
    assert floor == pytest.approx(loss.noise_floor(30.0))
    rotations = np.linalg.qr(TRUTH[0, 7:9, 6:9, 6:9].numpy())[0]
    gpu.agrees(mra.project(gpu(TRUTH), rotations), mra.project(TRUTH, rotations), 1e-4)


@in_one_way
def test_volumes_by_em(gpu, by_em, tmp_path):
    on_the_cpu, expected = by_em
    result = fit_with(SHORT_VOLUMES, gpu(PARTICLES), 2, ctf=CTF, restarts=1)
    assert result.volumes.device.type == gpu.home
    result.save(tmp_path / "r.npz")
    assert mra.VolumeResult.load(tmp_path / "r.npz").summary() == result.summary()
    gpu.agrees(result.start_costs, on_the_cpu.start_costs, 0.02, 0.02)
    found = mra.assign_volumes(PARTICLES, on_the_cpu, ctf=CTF, device=GPU)
    assert isinstance(found, mra.VolumeAssignment)
    assert (found.rotations.cpu() - expected.rotations).abs().median() < 1e-3
    assert (found.coordinates.cpu() - expected.coordinates).abs().median() < 1e-2


@pytest.mark.slow
@in_one_way
def test_volumes_with_a_symmetry_a_reference_and_a_mask(gpu):
    reference = gpu(TRUTH[0] + TRUTH[0].flip(1, 2).roll((1, 1), (1, 2)))
    given = {"symmetry": "C2", "reference": reference, "mask": gpu((TRUTH[0] > 0.1).float())}
    particles = mra.simulate_particles(reference[None], 200, 0.2, seed=0)
    result = fit_with(SHORT_VOLUMES, particles, "auto", **given)
    assert result.variance_map.device.type == gpu.home


@in_one_way
def test_volumes_from_moments(gpu, by_moments):
    moments = MOMENTS.to(GPU) if gpu.has_double else MOMENTS
    result = fit_with(SHORT_VOLUMES, moments, 2, restarts=1)
    assert result.volumes.device.type == gpu.home
    assert result.cost == pytest.approx(by_moments.cost, rel=0.1)


@pytest.mark.parametrize("gpu", ["default"], indirect=True)
def test_a_fit_out_of_time_still_gives_its_volume_on_the_device(gpu):
    result = mra.fit_volumes(PARTICLES, 1, seed=0, ctf=CTF, max_seconds=1e-3, device=GPU)
    assert (result.converged, result.volumes.device.type) == (False, gpu.home)


@only_plain
def test_the_command(gpu, run):
    np.save("a.npy", PARTICLES[:100])
    words = "-K", 1, "--seed", 0, "--restarts", 1, "--device", GPU.type, "--out", "o"
    assert run("volumes", "a.npy", *words, settings=SHORT_VOLUMES)[0] == 0
    assert mra.VolumeResult.load("o/result.npz").counts.sum() > 75


@pytest.mark.slow
@in_one_way
def test_kept_poses(gpu, run):
    np.save("a.npy", mra.simulate_particles(TRUTH[:1].cpu(), 200, 0.2, seed=0).cpu())
    with torch.device("cpu"):
        run("volumes", "a.npy", "-K", 1, "--seed", 0, "--out", "o", settings=BRISK_VOLUMES)
    words = "-K", 2, "--seed", 0, "--keep-poses", "--no-ctf", "--device", GPU.type, "--out", "p"
    assert run("volumes", "o/particles.star", *words, settings=SHORT_VOLUMES)[::2] == (0, "")
    assert mra.VolumeResult.load("p/result.npz").start == "poses"
