"""Conformations that differ little, the choice of K, and symmetry.

DATA holds betagal/, apoferritin/, molecules/ and states/. The parts are:

  classes   the share of the particles in the right class, with K given and with K = auto
  hard      a rare state with and without a mask, and faint ones with and without a reference
  sizes     domains of several sizes in two more molecules, beside the size said to go unseen
  null      one structure with K = 2, which must not be trusted; give it twenty seeds
  real      beta-galactosidase with K = auto, and with a domain added to half of its particles
  symmetry  beta-galactosidase and apoferritin; needs ``apt-get install relion``
  speed     K = 2 and a symmetry, each over K = 1
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import _relion
import mrcfile
import numpy as np
import starfile
import torch
from _common import machine, timed
from _mixtures import conformations, rotations_of, write_particles
from _particles import D2, ctfs, half_slices
from _states import (
    SIGNAL_PER_DALTON,
    density,
    ferritin_correlations,
    hinge,
    share_right,
    without_and_with,
    write_states,
)
from _volumes import cropped
from scipy import ndimage


def fit(source, K, seed, *flags):
    """The command's summary, with its seconds and its verdict. It writes to OUT."""
    words = "volumes", source, "-K", K, "--seed", seed, "--out", OUT, "--overwrite", *flags
    command = [sys.executable, "-m", "torchmra", *map(str, words)]
    seconds = timed(lambda: subprocess.run(command, check=True, capture_output=True))[0]
    summary = json.loads((OUT / "summary.json").read_text())
    verdict = ", ".join(summary["failed_checks"]) or "trusted"
    return summary | {"seconds": seconds, "verdict": verdict}


def report(name, classes, K, seed, *flags, source=None):
    summary = fit(source or STAR, K, seed, *flags)
    right, unseen = share_right(classes, OUT / "particles.star"), summary["least_difference"]
    print(
        f"{name}, seed {seed}, K = {K}: {summary['K']} classes, {right:.3f} right, "
        f"{summary['verdict']}; variance {summary['variances'][0]:.2f}, unseen {unseen:.3f}",
        flush=True,
    )


def molecule(name):
    return np.load(DATA / f"molecules/{name}.npz")


def domain(share, N, seed, **settings):
    volumes = without_and_with(molecule("polII"), share, 4.7)
    return write_states(WORK, volumes, N, 4.7, seed=seed, **settings), volumes


def ribosomes(count, N, seed, **settings):
    volumes = np.load(DATA / "states/ribosome.npy")[:count].astype("f4")
    return write_states(WORK, volumes, N, 7.5, seed=seed, **settings), volumes


def as_map(name, volume, pixel):
    mrcfile.write(WORK / name, volume.astype("f4"), voxel_size=pixel, overwrite=True)
    return WORK / name


def classes(seed):
    cases = {
        "5%, clean": lambda: domain(0.05, 2000, seed, snr=0.5),
        "8%": lambda: domain(0.08, 3000, seed),
        "15%": lambda: domain(0.15, 3000, seed),
        "five ribosomes": lambda: ribosomes(5, 4000, seed),
        "one ribosome": lambda: ribosomes(1, 2000, seed),
    }
    for name, write in cases.items():
        truth, volumes = write()
        for K in [len(volumes)] * (len(volumes) > 1) + ["auto"]:
            report(name, truth, K, seed)
    angles = write_states(WORK, hinge(molecule("polII"), 4.7), 3000, 4.7, snr=0.2, seed=seed)
    fit(STAR, 2, seed)
    first = starfile.read(OUT / "particles.star")["particles"].torchmraCoordinate1
    print(f"hinge, seed {seed}: correlation {abs(np.corrcoef(first, angles)[0, 1]):.3f}")


def hard(seed):
    truth, (without, whole) = domain(0.15, 3000, seed, weights=[0.9, 0.1])
    part = ndimage.gaussian_filter(whole - without, 1)
    mask = ndimage.gaussian_filter(
        ndimage.binary_dilation(part > 0.2 * part.max(), None, 2) * 1.0, 1
    )
    report("rare", truth, 2, seed)
    flags = "--reference", as_map("a.mrc", without, 4.7), "--mask", as_map("mask.mrc", mask, 4.7)
    report("rare, with a mask", truth, 2, seed, *flags)
    truth, volumes = ribosomes(5, 5000, seed, snr=0.1)
    report("faint", truth, 5, seed)
    report(
        "faint, with a reference", truth, 5, seed, "--reference", as_map("a.mrc", volumes[0], 7.5)
    )


def sizes(seed):
    for name, pixel, shares in ("ribosome", 7.5, (0.01, 0.02, 0.04)), ("long", 6.0, (0.04, 0.08)):
        for share in shares:
            volumes = without_and_with(molecule(name), share, pixel)
            truth = write_states(WORK, volumes, 3000, pixel, seed=seed)
            report(f"{name}, {share:.0%}", truth, "auto", seed)


def null(seed):
    if seed % 2:
        report("ribosome", ribosomes(1, 2000, seed)[0], 2, seed)
    else:
        volumes = without_and_with(molecule("polII"), 0, 4.7)[1:]
        truth = write_states(WORK, volumes, 2000, 4.7, snr=[None, 0.5][seed // 2 % 2], seed=seed)
        report("polymerase", truth, 2, seed)


def with_domain(tables, volume, sites, seed):
    """Add 40 kDa, at so many of the four sites of D2, to half of the particles of a D2 result."""
    random, rows, pixel = np.random.default_rng(seed), tables["particles"].copy(), 3.54
    places = (np.argwhere(volume > 0.35 * volume.max())[:, ::-1] - 32) * pixel
    up, cloud = random.normal(size=3), random.normal(size=(2800 // sites, 3))
    centre = places[np.argmax(places @ up)] + 5 * up / np.linalg.norm(up)
    cloud *= (
        22.6
        * (random.random((len(cloud), 1)) / sites) ** (1 / 3)
        / np.hypot.reduce(cloud, 1)[:, None]
    )
    points = np.concatenate([(cloud + centre) * signs for signs in D2[:sites]])
    added = density(points, 40_000 / len(points), pixel, 64) * SIGNAL_PER_DALTON / pixel**2
    turns = np.array(D2)[random.integers(4, size=len(rows)), :, None] * rotations_of(rows)
    y, x = np.meshgrid(np.fft.fftfreq(64), np.fft.rfftfreq(64), indexing="ij")
    dx, dy = (rows[f"rlnOrigin{axis}Angst"].to_numpy()[:, None, None] / pixel for axis in "XY")
    spectra = half_slices(added, turns, 64).numpy() * np.exp(2j * np.pi * (x * dx + y * dy))
    spectra *= ctfs((rows.rlnDefocusU + rows.rlnDefocusV).to_numpy() / 2e4, 200, 1.4, pixel, 64)
    truth, names = random.integers(2, size=len(rows)), rows.rlnImageName.str.split("@")
    stacks = {name: mrcfile.read(DATA / "betagal" / name) for name in set(names.str[1])}
    images = np.stack([stacks[name][int(number) - 1] for number, name in names])
    images = images + truth[:, None, None] * np.fft.fftshift(np.fft.irfft2(spectra), (1, 2))
    mrcfile.write(WORK / "particles.mrcs", images.astype("f4"), overwrite=True)
    rows["rlnImageName"] = [f"{j + 1}@particles.mrcs" for j in range(len(rows))]
    starfile.write(tables | {"particles": rows}, STAR, overwrite=True)
    return truth


def real(seed):
    report("unchanged", np.zeros(2374, int), "auto", seed, source=BETAGAL)
    fit(BETAGAL, 1, seed, "--symmetry", "D2")
    tables, volume = starfile.read(OUT / "particles.star"), mrcfile.read(OUT / "volume_1.mrc")
    for sites in 4, 1:
        report(f"40 kDa in {sites} sites", with_domain(tables, volume, sites, seed), "auto", seed)


def symmetry(seed):
    _relion.copy_as_float32(DATA / "betagal", WORK)
    for name in "C1", "C3", "C7", "D2":
        summary = fit(BETAGAL, 1, seed, "--symmetry", name)
        found = (f"{key} {summary[key]}" for key in ("resolutions", "apparent_symmetry"))
        print(f"{name}, seed {seed}: {summary['verdict']}", *found, sep=", ", flush=True)
    maps = (
        mrcfile.read(OUT / "volume_1.mrc"),
        _relion.reconstruct(WORK, OUT / "particles.star", "D2"),
    )
    print(f"relion_reconstruct: {np.corrcoef(*(cropped(v, 33).ravel() for v in maps))[0, 1]:.3f}")
    summary = fit(DATA / "apoferritin/particles.star", 1, seed, "--symmetry", "O")
    subunit = np.load(DATA / "apoferritin/subunit.npy").astype(float)
    curve = ferritin_correlations(mrcfile.read(OUT / "volume_1.mrc"), subunit)
    ends = [192 / (np.argmax(np.r_[curve[6:], -1] < least) + 5) for least in (0.5, 0.143)]
    print(
        f"apoferritin, seed {seed}: {summary['verdict']}, score {curve[3:18].mean():.2f}, claimed "
        f"{summary['resolutions'][0]}, the model at 0.5 and 0.143 to {np.round(ends, 1)}",
        flush=True,
    )


def speed(seed):
    pair = conformations(np.load(DATA / "ribosome_volume.npy"), "missing")
    cases = {
        "8%": lambda: domain(0.08, 3000, seed),
        "a third missing": lambda: write_particles(WORK, pair, [0.6, 0.4], 6000, 0.1, seed=seed),
        "beta-galactosidase": lambda: None,
    }
    for name, write in cases.items():
        source = BETAGAL if write() is None else STAR
        runs = {"K = 2": (2,)}
        runs |= {"D2": (1, "--symmetry", "D2")} if source == BETAGAL else {}
        one = fit(source, 1, seed)["seconds"]
        ratios = (
            f"{label} {fit(source, K, seed, *flags)['seconds'] / one:.2f}"
            for label, (K, *flags) in runs.items()
        )
        print(f"{name}, seed {seed}: K = 1 takes {one:.1f} s", *ratios, sep=", ", flush=True)


parts = {part.__name__: part for part in (classes, hard, sizes, null, real, symmetry, speed)}
parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("data", type=Path, metavar="DATA")
parser.add_argument("part", choices=parts)
parser.add_argument("--threads", type=int, default=torch.get_num_threads())
parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
options = parser.parse_args()
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = str(options.threads)
torch.set_num_threads(options.threads)
print(machine())
with tempfile.TemporaryDirectory() as place:
    DATA, WORK = options.data.resolve(), Path(place)
    STAR, OUT = WORK / "particles.star", WORK / "out"
    BETAGAL = DATA / "betagal/Extract/job009/particles.star"
    for seed in options.seeds:
        parts[options.part](seed)
