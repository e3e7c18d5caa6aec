"""``torchmra volumes -K 1`` on particles with the troubles of real projects.

DATA holds betagal/, molecules/ and ribosome_volume.npy. With --checkout, it times sound
particles beside that other checkout instead, in turns.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import mrcfile
import numpy as np
import pandas as pd
import starfile
from _common import machine, timed
from _mixtures import conformations, write_particles
from _particles import ctfs
from _states import without_and_with, write_states

PIXEL, HERE = 3.54, Path(__file__).resolve().parents[1]
FREQUENCIES = np.hypot(np.fft.fftfreq(64, PIXEL)[:, None], np.fft.rfftfreq(64, PIXEL))


def command(name, star, K, seed, checkout=HERE):
    words = name, star, "-K", K, "--seed", seed, "--out", WORK / "out", "--overwrite"
    words = [sys.executable, "-m", "torchmra", *map(str, words)]
    return subprocess.run(words, cwd=checkout, capture_output=True, text=True, check=False)


def report(name, seed):
    done = command("volumes", WORK / "particles.star", 1, seed)
    if done.returncode:
        print(f"{name}, seed {seed}: {done.stderr.splitlines()[-1]}", flush=True)
        return
    summary = json.loads((WORK / "out/summary.json").read_text())
    [line] = (own for own in summary["text"].splitlines() if own.startswith("volume 1"))
    rows = starfile.read(WORK / "out/particles.star")["particles"]
    rejected = (rows.rlnClassNumber == 0).groupby(rows.rlnOpticsGroup).mean().round(3).tolist()
    verdict = ", ".join(summary["failed_checks"]) or "trusted"
    print(f"{name}, seed {seed}: {verdict}; rejected by group {rejected}; {line}", flush=True)


def filtered(images, factors):
    """And normalised again, as an extraction would."""
    images = np.fft.irfft2(np.fft.rfft2(images) * factors)
    rim = images[:, np.hypot(*np.mgrid[:64, :64] - 32) > 24]
    return (images - rim.mean(1)[:, None, None]) / rim.std(1)[:, None, None]


def damaged(seed):
    """The real particles, as names, images and rows."""
    rows = TABLES["particles"]
    names = rows.rlnImageName.str.split("@")
    stacks = {name: mrcfile.read(DATA / "betagal" / name) for name in set(names.str[1])}
    images = np.stack([stacks[name][int(number) - 1] for number, name in names]).astype("f4")
    yield "unchanged", images, rows
    hot = images.copy()
    hot[5, 30, 30] = 30_000
    yield "a hot pixel", hot, rows
    second = np.unique(rows.rlnMicrographName, return_inverse=True)[1] % 2
    noise = np.random.default_rng(seed).normal(size=images.shape)
    cameras = {
        "blurred": filtered(images, np.exp(-300 / 4 * FREQUENCIES**2)),
        "noisier": filtered(images + 1.5 * noise, 1),
        "empty": noise,
    }
    for name, others in cameras.items():
        mixed = np.where(second[:, None, None], others, images)
        yield f"a second camera, {name}", mixed, rows.assign(rlnOpticsGroup=second + 1)
    yield "the first 600", images[:600], rows[:600]
    again = rows[:600].assign(rlnCoordinateX=rows.rlnCoordinateX[:600] - 8)
    twice = np.r_[images[:600], np.roll(images[:600], 2, 2)]
    yield "those picked twice", twice, pd.concat([rows[:600], again])
    signs = np.sign(
        ctfs((rows.rlnDefocusU + rows.rlnDefocusV).to_numpy() / 2e4, 200, 1.4, PIXEL, 64)
    )
    yield "phase-flipped", filtered(images, signs), rows
    yield "half as many, phase-flipped", filtered(images, signs)[:1200], rows[:1200]
    yield "low-passed to 20 Å", filtered(images, FREQUENCIES < 1 / 20), rows


def cases(seed):
    optics = pd.concat([TABLES["optics"]] * 2).assign(rlnOpticsGroup=[1, 2])
    for name, images, rows in damaged(seed):
        mrcfile.write(WORK / "particles.mrcs", images.astype("f4"), overwrite=True)
        rows = rows.assign(rlnImageName=[f"{j + 1}@particles.mrcs" for j in range(len(rows))])
        starfile.write({"optics": optics, "particles": rows}, WORK / "particles.star")
        report(name, seed)
    volumes = without_and_with(np.load(DATA / "molecules/polII.npz"), 0, 4.7)[1:]
    write_states(WORK, volumes, 2000, 4.7, tilt=12, seed=seed)
    report("the polymerase from one side", seed)
    ribosome = np.load(DATA / "ribosome_volume.npy")[None]
    for share in 0.3, 0.9, 1.0:
        write_particles(WORK, ribosome, [1], 3000, 0.1, preferred=share, seed=seed)
        report(f"the ribosome, {share:.0%} from one side", seed)


def beside(checkout):
    pair = conformations(np.load(DATA / "ribosome_volume.npy"), "missing")
    write_particles(WORK, pair, [0.6, 0.4], 6000, 0.1, preferred=0.3, seed=1)
    work = ("volumes", BETAGAL, 1), ("images", BETAGAL, 16), ("volumes", WORK / "particles.star", 2)
    for words in work:

        def seconds(seed, *folder, words=words):
            return timed(lambda: command(*words, seed, *folder).check_returncode())[0]

        rounds = np.array(
            [(seconds(seed), seconds(seed, checkout)) for seed in (1, *options.seeds)]
        )
        ours, theirs = rounds[1:].sum(0)  # The first may compile the kernels.
        print(f"{words[0]} -K {words[2]}: {ours / theirs:.2f} of the other's time", flush=True)


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("data", type=Path, metavar="DATA")
parser.add_argument("--checkout", type=Path)
parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
options = parser.parse_args()
print(machine())
with tempfile.TemporaryDirectory() as place:
    DATA, WORK = options.data.resolve(), Path(place)
    TABLES = starfile.read(BETAGAL := DATA / "betagal/Extract/job009/particles.star")
    if options.checkout:
        beside(options.checkout.resolve())
    for seed in [] if options.checkout else options.seeds:
        cases(seed)
