"""Real gloo processes on the loopback interface."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import starfile
from _mixtures import rotations_of
from marks import slow
from support import arrays, assert_near, blobs, centred, gaussian, molecule
from test_damage import IMAGES, project

import torchmra as mra
from torchmra._util.face import inner

ROWS = mra.simulate(gaussian(2, 16), 3000, 0.5, seed=0) + 100

JOB = """
import numpy as np, torch, torch.distributed as dist, torchmra as mra

dist.init_process_group("gloo")
rank, rows = dist.get_rank(), torch.from_numpy(np.load("a.npy"))
network = torch.nn.Linear(16, 1)
network.moments = mra.MixedMoments(16)
wrapped = torch.nn.parallel.DistributedDataParallel(network)
network.moments.update([rows[:0], rows[:7], rows[7:]][rank])
wrapped(rows.float()).sum().backward()
network.moments.all_reduce()
network.moments.all_reduce().save(f"rank{rank}.npz")
plain = mra.MixedMoments(action=mra.actions.Shifts(16))
plain.update([rows[:0], rows[:7], rows[7:]][rank])
assert torch.allclose(plain.all_reduce().third, plain(rows).third)
del wrapped
dist.destroy_process_group()
"""

# Each rank has rows of its own. Last, each fits alone, for as long as it needs.
DESCENT = """
import numpy as np, torch, torch.distributed as dist, torchmra as mra
from torch.nn.parallel import DistributedDataParallel

dist.init_process_group("gloo")
rank = dist.get_rank()
rows = torch.from_numpy(np.load("a.npy")).chunk(2)[rank] - 100


def line():
    return torch.nn.Linear(15, 1, bias=False).double()


def cost(model):
    return (model(rows[:, 1:]) - rows[:, :1]).square().mean()


def closure():
    optimizer.zero_grad()
    (value := cost(wrapped)).backward()
    return value


wrapped = DistributedDataParallel(line())
optimizer = mra.RiemannianLBFGS(wrapped.parameters(), max_iter=100)
optimizer.step(closure)
shared = mra.fit_model(lambda: DistributedDataParallel(line()), cost, 2)
alone = mra.fit_model(line, cost, 1 + rank)
models = wrapped.module, shared.model.module, alone.model
np.save(f"rank{rank}.npy", [model.weight.detach().numpy()[0] for model in models])
del wrapped, shared
dist.destroy_process_group()
"""

# Gloo's usual half hour is cut to a second, which the search outlasts.
SLOW_SEARCH = """
import datetime, sys, time, torch
from torchmra.cli import main
from torchmra.signals import SignalPipeline

torch.distributed.distributed_c10d.default_pg_timeout = datetime.timedelta(seconds=1)
search = SignalPipeline.search
SignalPipeline.search = lambda *own: time.sleep(1.5) or search(*own)
sys.exit(main())
"""


def torchrun(ranks, *words):
    command = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--standalone",
        "--local-addr=127.0.0.1",
    ]
    return subprocess.run(
        [*command, f"--nproc-per-node={ranks}", *words],
        env=os.environ | {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"},
        capture_output=True,
        text=True,
        timeout=120,
        check=False,
    )


@pytest.fixture(autouse=True)
def two_uneven_files(run):
    np.save("a.npy", ROWS[:500])
    np.savetxt("b.csv", ROWS[500:], delimiter=",")


@pytest.mark.slow
def test_a_users_job_reduces_under_ddp_with_an_empty_shard(tmp_path):
    (tmp_path / "job.py").write_text(JOB)
    done = torchrun(3, "job.py")
    assert done.returncode == 0, done.stderr
    for rank in range(3):
        moments = mra.Moments.load(f"rank{rank}.npz")
        assert moments.count == 500
        assert_near(arrays(moments), arrays(mra.compute_moments(ROWS[:500])))


@pytest.mark.slow
def test_two_ranks_give_the_moments_of_one_process():
    done = torchrun(2, "-m", "torchmra", "moments", "a.npy", "b.csv", "--out", "m.npz")
    assert done.stdout.count("Wrote") == 1, done.stderr
    assert_near(
        mra.Moments.load("m.npz").bispectrum[1, 2:], mra.compute_moments(ROWS).bispectrum[1, 2:]
    )


@pytest.mark.parametrize("ranks", [2, slow(3)])
def test_ranks_wait_for_the_search_and_give_the_refined_fit_of_one_process(tmp_path, ranks):
    (tmp_path / "job.py").write_text(SLOW_SEARCH)
    words = ["fit", "a.npy", "b.csv", "-K", "2", "--refine", "--seed", "0", "--out", "o"]
    done = torchrun(ranks, "job.py", *words)
    assert done.returncode == 0, done.stderr
    alone = mra.fit(ROWS, 2, refine=True, seed=0)
    assert_near(mra.FitResult.load("o/result.npz").signals - 100, alone.signals - 100)


@pytest.mark.slow
def test_ranks_score_their_own_rows_and_pool_the_estimates():
    """The third rank is dealt too few rows to start."""
    truth = gaussian(2, 16)
    rows = mra.simulate(truth, 250_003, 1.5, seed=0)
    for name, part in zip("cde", rows.split([140_000, 110_000, 3]), strict=True):
        np.save(name, part)
    words = ["fit", "c.npy", "d.npy", "e.npy", "-K", "2", "--seed", "0", "--out", "o"]
    done = torchrun(3, "-m", "torchmra", *words)
    assert done.returncode == 0, done.stderr
    result, best = mra.FitResult.load("o/result.npz"), mra.em(rows, 2, init=truth, seed=0)
    assert result.scored == 250_000
    assert mra.relative_error(best.signals, result.signals) < 0.3 * best.expected_error


@pytest.mark.slow
def test_two_ranks_give_the_image_moments_of_one_process():
    images = mra.simulate_images(gaussian(2, 12, 12), 900, 0.3, seed=0) + 10
    np.save("c.npy", images[:300])
    np.save("d.npy", images[300:])
    done = torchrun(2, "-m", "torchmra", "moments", "c.npy", "d.npy", "--out", "m.npz")
    assert "N = 900 images" in done.stdout, done.stderr
    ranks, alone = inner(mra.ImageMoments.load("m.npz")), inner(mra.compute_image_moments(images))
    # Each eigenimage has an arbitrary phase.
    assert_near(ranks.packed.abs(), alone.packed.abs(), 1e-4)


@pytest.mark.slow
def test_two_ranks_classify_images_and_list_them_in_order(tmp_path):
    truth = np.pad(blobs(2, 16), ((0, 0), (3, 3), (3, 3)))
    images = mra.simulate_images(truth, 900, 0.5, seed=0, shift=1.0)
    np.save("c.npy", images[:300])
    np.save("d.npy", images[300:])
    words = ["images", "c.npy", "d.npy", "-K", "2", "--max-shift", "3", "--seed", "0", "--out", "o"]
    done = torchrun(2, "-m", "torchmra", *words)
    assert done.returncode == 0, done.stderr
    result, rows = (
        mra.ImageResult.load("o/result.npz"),
        starfile.read("o/particles.star")["particles"],
    )
    assert mra.image_error(centred(truth), centred(result.images)) < 0.15
    assert rows.torchmraInputImageName[300] == "000001@d.npy"
    assert (
        mra.assign_images(images, result).classes.numpy() + 1 == rows.rlnClassNumber
    ).mean() > 0.99


@pytest.mark.slow
def test_two_ranks_give_the_volume_and_the_poses_of_one_process():
    particles = mra.simulate_particles(molecule(16)[None], 300, 0.2, seed=0)
    np.save("c.npy", particles[:100])
    np.save("d.npy", particles[100:])
    words = ["volumes", "c.npy", "d.npy", "-K", "1", "--restarts", "1", "--seed", "0", "--out", "o"]
    done = torchrun(2, "-m", "torchmra", *words)
    assert done.returncode == 0, done.stderr
    result, rows = (
        mra.VolumeResult.load("o/result.npz"),
        starfile.read("o/particles.star")["particles"],
    )
    assert_near(mra.align_volumes(molecule(16)[None], result.volumes).signals[0], molecule(16), 0.2)
    assert (
        np.median(abs(mra.assign_volumes(particles, result).rotations.numpy() - rotations_of(rows)))
        < 0.02
    )


@pytest.mark.slow
def test_two_ranks_find_the_classes_and_every_particles_coordinates():
    volumes = np.stack([molecule(16), molecule(16) * (np.arange(16) < 11)])
    parts = [mra.simulate_particles(own[None], 200, 0.2, seed=k) for k, own in enumerate(volumes)]
    for name, part in zip(("c.npy", "d.npy"), parts, strict=True):
        np.save(name, part)
    words = ["volumes", "c.npy", "d.npy", "-K", "auto", "--seed", "0", "--out", "o"]
    done = torchrun(2, "-m", "torchmra", *words)
    assert done.returncode == 0, done.stderr
    rows = starfile.read("o/particles.star")["particles"]
    assert abs(np.corrcoef(rows.rlnClassNumber, np.arange(400) < 200)[0, 1]) > 0.9
    found = mra.assign_volumes(np.concatenate(parts), mra.VolumeResult.load("o/result.npz"))
    assert np.corrcoef(found.coordinates[:, 0], rows.torchmraCoordinate1)[0, 1] > 0.98


@pytest.mark.slow
def test_two_ranks_survey_a_table_as_one_process_does():
    images = IMAGES[:200].copy()
    images[7, 3, 3] = 1e4
    words = "images", project(images, 40 * IMAGES[:200]), "-K", "1", "--seed", "0", "--out", "o"
    done = torchrun(2, "-m", "torchmra", *words)
    assert done.returncode == 0, done.stderr
    ranks, alone = mra.ImageResult.load("o/result.npz"), mra.fit_images(words[1], 1, seed=0)
    assert (ranks.extreme.tolist(), ranks.outliers) == ([7], alone.outliers)
    assert_near(ranks.images, alone.images, 0.05)


@pytest.mark.slow
def test_a_failed_rank_leaves_no_answer(tmp_path):
    np.save("c.npy", np.full((20, 16), np.nan))
    done = torchrun(2, "-m", "torchmra", "moments", "a.npy", "c.npy", "--out", "m.npz")
    assert done.returncode != 0
    assert "c.npy, observation 0" in done.stderr
    assert not (tmp_path / "m.npz").exists()


@pytest.mark.slow
def test_lbfgs_keeps_the_ranks_of_a_shared_model_in_step():
    Path("job.py").write_text(DESCENT)
    assert (done := torchrun(2, "job.py")).returncode == 0, done.stderr
    first, second = (np.load(f"rank{rank}.npy") for rank in (0, 1))
    assert np.array_equal(first[:2], second[:2])
    rows = ROWS[:500].numpy() - 100
    for found, own in ((first[0], rows), (first[1], rows), (second[2], rows[250:])):
        assert_near(found, np.linalg.lstsq(own[:, 1:], own[:, 0], rcond=None)[0], 1e-5)
