"""2-D classes of particles: against RELION's, of simulated molecules, and at scale.

DATA holds betagal/, apoferritin/, molecules/ and ribosome_volume.npy. The parts are:

  relion    needs ``apt-get install relion``; RELION's half hour is remembered in --work
  crowded   five simulated molecules, with neighbours, preferred views and junk
  real      apoferritin, and beta-galactosidase after a low-pass filter
  ribosome  20,000 simulated particles in boxes of 65 and 128, and with empty images
  scale     up to 200,000 particles of 128 pixels; needs 7 GB in the temporary folder
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import _crowded
import _relion
import mrcfile
import numpy as np
import pandas as pd
import starfile
import torch
from _common import in_new_process, machine, timed
from _particles import agreement, pose_agreement, write_project


def classify(star, K, out, seed=0):
    """The command's seconds, start-up included, and its summary."""
    words = ["images", star, "-K", K, "--seed", seed, "--out", out, "--overwrite"]
    command = [sys.executable, "-m", "torchmra", *map(str, words)]
    seconds, _ = timed(lambda: subprocess.run(command, check=True, capture_output=True))
    return seconds, json.loads(Path(out, "summary.json").read_text())


def against_relion(data, work):
    project, threads = data / "betagal", torch.get_num_threads()
    star, poses = (
        project / "Extract/job009/particles.star",
        pd.read_csv(project / "reference_poses.csv"),
    )
    theirs = _relion.classify(project, star, 16, 200, threads, work)
    score = pose_agreement(theirs["star"], poses)
    print(f"{theirs['version']}: {theirs['seconds']:.0f} s, pose agreement {score:.3f}")
    classify(star, 16, out := work / "torchmra")  # The first run of all compiles the kernels.
    times, scores = [], []
    for seed in range(5):
        times.append(classify(star, 16, out, seed)[0])
        scores.append(pose_agreement(out / "particles.star", poses))
    print(f"torchmra: {np.round(times, 1)} s, pose agreement {np.round(scores, 3)}")
    print(
        f"median: {theirs['seconds'] / np.median(times):.0f} times faster, {np.median(scores):.3f}"
    )
    correlations = _relion.correlations(work, out)
    print(f"relion_stack_create's means against the classes: {np.round(correlations, 3)}")


def crowded(path):
    """The medians of three simulations, and how many resolutions are within 25% of the truth."""
    runs, ratios = [], []
    for seed in (4, 5, 6):
        with tempfile.TemporaryDirectory() as folder:
            truth, out = (
                _crowded.write_project(folder, dict(np.load(path)), seed),
                Path(folder, "o"),
            )
            seconds, summary = classify(Path(folder, "particles.star"), 16, out, seed)
            rows = starfile.read(out / "particles.star")["particles"]
            averages = mrcfile.read(out / "classes.mrcs")
        runs.append(_crowded.scores(truth, rows, summary))
        runs[-1] |= {"stability": summary["stability"], "seconds": seconds}
        for k in np.flatnonzero(~np.array(summary["junk"])):
            expected = _crowded.true_resolution(
                truth, rows[rows.rlnClassNumber == k + 1], averages[k]
            )
            ratios.append(summary["resolutions"][k] / expected)
    medians = ", ".join(
        f"{name} {value:.3f}" for name, value in pd.DataFrame(runs).median().items()
    )
    print(f"{path.stem}: {medians}; purity {[round(float(run['purity']), 3) for run in runs]}")
    right = (abs(np.array(ratios) - 1) <= 0.25).sum()
    spread = np.quantile(ratios, [0, 0.5, 1]).round(2)
    print(
        f"  {right} of {len(ratios)} resolutions within 25%; over the true one {spread}", flush=True
    )


def low_passed(project, folder, length):
    """A copy of the project, with a soft edge that is two shells wide."""
    shutil.copytree(project / "Extract", folder / "Extract", copy_function=shutil.copyfile)
    waves = np.fft.fftfreq(64, 1 / 64)
    beyond = (np.hypot(waves, waves[:, None]) - 64 * 3.54 / length) / 2 + 0.5
    passed = 0.5 + 0.5 * np.cos(np.pi * beyond.clip(0, 1))
    for stack in folder.rglob("*.mrcs"):
        images = np.fft.ifft2(np.fft.fft2(mrcfile.read(stack).astype("f4")) * passed).real
        mrcfile.write(stack, _crowded.normalised(images), overwrite=True, voxel_size=3.54)
    return folder / "Extract/job009/particles.star"


def real(data):
    poses = pd.read_csv(data / "betagal/reference_poses.csv")
    for length in (None, 15, 20):
        with tempfile.TemporaryDirectory() as name:
            folder, star = Path(name), data / "apoferritin/particles.star"
            star = low_passed(data / "betagal", folder, length) if length else star
            for seed in range(3):
                _, summary = classify(star, 16, out := folder / "o", seed)
                line = f"apoferritin, smallest class {min(summary['counts'])}"
                if length:
                    score = pose_agreement(out / "particles.star", poses)
                    line = f"low-passed to {length} A, pose agreement {score:.3f}"
                lead = summary["text"].splitlines()[0]
                print(f"{line}, diameter {summary['diameter']:.0f} A: {lead}", flush=True)


def ribosome(volume, side, empty):
    with tempfile.TemporaryDirectory() as folder:
        star, rotations = write_project(folder, volume, 20_000, side, empty=empty)
        seconds, summary = classify(star, 50, out := Path(folder, "classes"))
        rows = starfile.read(out / "particles.star")["particles"]
    classes, psi, N = rows.rlnClassNumber.to_numpy(), rows.rlnAnglePsi.to_numpy(), len(rotations)
    score, junk = agreement(rotations, classes[:N], psi[:N]), np.array([False, *summary["junk"]])
    print(f"ribosome, {side} px, {empty:.0%} empty: {score:.1%} within 20 degrees, {seconds:.0f} s")
    for name, own in (("particles", classes[:N]), ("empty images", classes[N:])):
        if len(own):
            outliers, in_junk = (own == 0).mean(), junk[own].mean()
            print(f"  {name}: {outliers:.1%} outliers, {in_junk:.1%} in junk classes")


def scale(volume, sizes):
    with tempfile.TemporaryDirectory() as folder:
        star, rotations = write_project(folder, volume, max(sizes), 128)
        tables = starfile.read(star)
        for N in sizes:
            starfile.write(tables | {"particles": tables["particles"][:N]}, star, overwrite=True)
            words = ["images", str(star), "-K", "100", "--seed", "0", "--out", f"{folder}/{N}"]
            seconds, peak, _ = in_new_process(f"main({words})", "from torchmra.cli import main")
            rows = starfile.read(f"{folder}/{N}/particles.star")["particles"]
            score = agreement(
                rotations[:N], rows.rlnClassNumber.to_numpy(), rows.rlnAnglePsi.to_numpy()
            )
            print(f"128 px, K = 100, N = {N:,}: {seconds:.0f} s, {peak:.0f} MiB, {score:.1%}")


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("data", type=Path, metavar="DATA")
parser.add_argument("part", choices=["relion", "crowded", "real", "ribosome", "scale"])
parser.add_argument("--work", type=Path, default=Path(tempfile.gettempdir(), "relion"))
parser.add_argument("--threads", type=int, default=torch.get_num_threads())
parser.add_argument("--sizes", type=int, nargs="+", default=[50_000, 100_000, 200_000])
options = parser.parse_args()
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = str(options.threads)
torch.set_num_threads(options.threads)
print(machine())
if options.part == "relion":
    against_relion(options.data.resolve(), options.work.resolve())
elif options.part == "crowded":
    for name in ("ribosome", "polII", "betagal", "small", "long"):
        crowded(options.data / "molecules" / f"{name}.npz")
elif options.part == "real":
    real(options.data.resolve())
elif options.part == "ribosome":
    for side, empty in ((65, 0.0), (128, 0.0), (65, 0.1), (128, 0.1)):
        ribosome(np.load(options.data / "ribosome_volume.npy"), side, empty)
else:
    scale(np.load(options.data / "ribosome_volume.npy"), options.sizes)
