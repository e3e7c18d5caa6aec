"""Seeded results of the main calls, and scores on real data, as plain numbers.

``test_recorded.py`` holds the code to ``recorded.json``, loosely enough for any processor. Run as a
script, this file computes those entries again whose names start with one of its arguments, or all
of them, and stores them. On the processor that the file names, ``git diff`` then shows any change
down to the last digit.
"""

import json
import sys
import tempfile
from dataclasses import fields
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "benchmarks"))

import mrcfile
import numpy as np
import pandas as pd
import torch
from _common import machine
from _mixtures import map_correlation, pose_accuracy
from _particles import pose_agreement
from _recordings import draw_bumps, record
from sklearn.metrics import adjusted_rand_score
from support import blobs, gaussian, molecule

import torchmra as mra
from torchmra.cli import main

FILE = Path(__file__).with_name("recorded.json")
DATA = Path(__file__).parents[2] / "shared/data"
SEEDS = 0, 1, 2


def rows(N=20_000, sigma=0.8, shape=(24,), dtype=torch.float64):
    return mra.simulate(gaussian(2, *shape, dtype=dtype), N, sigma, [0.6, 0.4], seed=0)


def recording(kinds, N=6000, **options):
    return record(kinds, L=32, N=N, sigma=0.5, **options)[1]


def images(N=1500, sigma=0.5):
    return mra.simulate_images(blobs(2, 24), N, sigma, [0.6, 0.4], seed=0)


def particles(N=600):
    return mra.simulate_particles(molecule(16)[None], N, 0.3, seed=0)


def with_assignment(fit, assign, data, *arguments, seed=0, **options):
    result = fit(data, *arguments, seed=seed, **options)
    return result, assign(data, result)


def own_model(optimizer):
    loss = mra.MomentLoss(mra.compute_moments(rows()), 0.8)
    return mra.fit_model(
        lambda: mra.HeteroMRAModel(24, 2).double(),
        lambda model: loss(model.signals, model.weights),
        restarts=3,
        optimizer=optimizer,
        max_iter=400,
    )


def em_from_a_result():
    data = recording("gain")
    return mra.em(data, 3, init=mra.fit(data, 3, refine=False, seed=0), model="auto", seed=0)


fit, em = partial(mra.fit, seed=0), partial(mra.em, seed=0)
sort_rows = partial(with_assignment, mra.fit, mra.assign)
sort_images = partial(with_assignment, mra.fit_images, mra.assign_images)
sort_particles = partial(with_assignment, mra.fit_volumes, mra.assign_volumes)

CALLS = {
    "fit": lambda: sort_rows(rows(), 2),
    "fit, exact moments": lambda: fit(mra.Moments.from_signals(gaussian(3, 30)), 3),
    "fit, tempered": lambda: fit(mra.Moments.from_signals(gaussian(6, 40)), 6, 0.0, [1 / 6] * 6),
    "fit, moments of gains": lambda: fit(mra.compute_moments(recording("gain", 30_000)), 3),
    "fit, K by itself": lambda: fit(rows(), "auto"),
    "fit, K by itself in few rows": lambda: fit(recording("ramp", 600), "auto"),
    "fit, K too large": lambda: fit(rows(), 4),
    "fit, K too small": lambda: fit(rows(), 1),
    "fit, all else known": lambda: fit(rows(), 2, 0.8, [0.4, 0.6], refine=True),
    "fit, Adam": lambda: fit(rows(), 2, optimizer="adam", refine=False),
    "fit, the paper's weighting": lambda: fit(rows(), 2, weighting="paper", simplex="softmax"),
    "fit, refined": lambda: fit(rows(), 2, refine=True),
    "fit, in torch": lambda: fit(rows(), 2, refine=True, backend="torch"),
    "fit, strong noise": lambda: fit(rows(sigma=2.0), 2),
    "fit, few rows": lambda: sort_rows(rows(300, 0.3), 2),
    "fit, short rows": lambda: fit(rows(400, 0.05, (6,)), 2),
    "fit, no noise": lambda: fit(rows(2000, 0.0), 2),
    "fit, noise alone": lambda: fit(recording("noise"), 1),
    "fit, complex": lambda: sort_rows(rows(dtype=torch.cdouble), 2),
    "fit, channels": lambda: sort_rows(
        rows(3000, shape=(2, 24)) * torch.tensor([[1], [5]]), 2, channel_axis=1
    ),
    "fit, max_shift": lambda: sort_rows(recording("uneven_shifts", 1500), 3, max_shift=8),
    "fit, named model": lambda: fit(
        recording({"gain", "junk"}), 3, model="gain,baseline,ramp,junk"
    ),
    "fit, more rows than the sample": lambda: fit(recording({"ramp", "junk"}, 200_000), 3),
    "fit, smooth signals": lambda: fit(recording("gain", draw=draw_bumps), 3),
    "fit, scaled rows": lambda: sort_rows(
        rows(1000, 0.3) * gaussian(1000, 1, seed=1).mul(1.5).exp(), 2
    ),
    **{
        f"fit, {kind}, refine={refine}": lambda kind=kind, refine=refine: sort_rows(
            recording(kind), 3, refine=refine
        )
        for kind in ("all", "coloured", "heavy_tails", "spike", "subsample")
        for refine in (False, True)
    },
    **{
        f"fit, {kind}": lambda kind=kind: sort_rows(recording(kind), 3)
        for kind in ("ramp", "missing_class", "stretch", "clipping")
    },
    # K is too small, and one seed in five blames gains too. At seed 0 that depends on rounding.
    "fit, large_class": lambda: sort_rows(recording("large_class"), 3, seed=1),
    "em": lambda: em(rows(5000), 2),
    "em, the paper's": lambda: em(
        rows(5000), 2, 0.8, accelerate=False, weights=[0.5, 0.5], prior_variance=1.0
    ),
    "em, from signals": lambda: em(rows(5000), 2, init=gaussian(2, 24) * 0.9),
    "em, from a result": em_from_a_result,
    "em, nuisances": lambda: em(recording("baseline", 2000), 3, model="baseline"),
    "fit_model, L-BFGS": lambda: own_model("lbfgs"),
    "fit_model, Adam": lambda: own_model("adam"),
    "fit_images, moments": lambda: sort_images(images(), 2, refine=False),
    "fit_images, K by itself": lambda: sort_images(images(), "auto"),
    "fit_images, EM": lambda: sort_images(images(600), 2, refine=True),
    "fit_images, off centre": lambda: sort_images(images(600).roll(2, -1), 2, max_shift=3),
    "fit_volumes, EM": lambda: sort_particles(particles(), 1, restarts=2),
    "fit_volumes, from moments": lambda: mra.fit_volumes(
        particles(3000), 1, refine=False, restarts=1, seed=0
    ),
}


def numbers(value):
    """A result's fields, with the norm of each array. Words are left out, but not codes."""
    if isinstance(value, tuple):
        result, assignment = map(numbers, value)
        return result | {f"assigned {name}": own for name, own in assignment.items()}
    found = {}
    for name in (field.name for field in fields(value)):
        own = getattr(value, name)
        if isinstance(own, torch.Tensor):
            found[name] = float(torch.linalg.vector_norm((own + 0.0).nan_to_num(0, 0, 0)))
        elif isinstance(own, int | float | dict) and name != "_inner":
            found[name] = own
    return found


def rand_index(data, labels, **options):
    """The mean over the seeds, with K the number of labels."""
    results = (mra.fit(data, len(set(labels)), seed=seed, **options) for seed in SEEDS)
    scores = [adjusted_rand_score(labels, mra.assign(data, own).classes) for own in results]
    return float(np.mean(scores))


def suite_score(path):
    with np.load(path) as data:
        return rand_index(data["X"].astype(float), data["y"])


def beats_score(path):
    types = np.loadtxt(path.with_name(f"{path.stem}_types.txt"), dtype=str)
    return rand_index(np.loadtxt(path, delimiter=","), types)


def betagal_scores(command, K):
    project = DATA / "betagal"
    poses = pd.read_csv(project / "reference_poses.csv")
    with tempfile.TemporaryDirectory() as folder:
        star, out = project / "Extract/job009/particles.star", Path(folder, "out")
        assert main([command, str(star), "-K", str(K), "--seed", "0", "--out", str(out)]) == 0
        if command == "images":
            return {"poses": float(pose_agreement(out / "particles.star", poses))}
        maps = mrcfile.read(project / "reference_map.mrc"), mrcfile.read(out / "volume_1.mrc")
        return {
            "poses": pose_accuracy(out / "particles.star", poses),
            "map": map_correlation(*maps),
        }


def entries():
    """For each name in the record, the function that computes it."""
    return {
        **{f"call/{name}": lambda call=call: numbers(call()) for name, call in CALLS.items()},
        **{f"suite/{p.stem}": partial(suite_score, p) for p in sorted(DATA.glob("suite/*.npz"))},
        **{f"beats/{p.stem}": partial(beats_score, p) for p in sorted(DATA.glob("beats/*.csv"))},
        "betagal/images": partial(betagal_scores, "images", 16),
        "betagal/volumes": partial(betagal_scores, "volumes", 1),
    }


if __name__ == "__main__":
    torch.set_num_threads(1)
    wanted = tuple(sys.argv[1:]) or ""
    found = {name: compute() for name, compute in entries().items() if name.startswith(wanted)}
    stored = json.loads(FILE.read_text()) | found | {"processor": machine()}
    lines = (f"{json.dumps(name)}: {json.dumps(stored[name])}" for name in sorted(stored))
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
