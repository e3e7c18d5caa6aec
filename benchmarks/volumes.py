"""3-D maps: of real particles and against RELION's, of simulated mixtures, and from moments.

DATA holds betagal/, apoferritin/, molecules/ and ribosome_volume.npy. The parts are:

  real      beta-galactosidase; needs ``apt-get install relion``
  relion    the same beside RELION's initial model, whose hour and more is remembered in --work
  mixtures  two conformations of the ribosome, with and without a preferred view
  others    other molecules, K = 3, too large a K, noise and apoferritin
  moments   two conformations from the moments of centred images
  harder    the same with CTFs and shifts, and with K = 3
  example   examples/volume.py, on one structure
  scale     100,000 particles of 128 pixels with K = 3; needs 4 GB in the temporary folder
"""

import argparse
import itertools
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import _relion
import mrcfile
import numpy as np
import pandas as pd
import starfile
import torch
from _common import in_new_process, machine, timed
from _mixtures import (
    best_match,
    conformations,
    map_correlation,
    of_points,
    pose_accuracy,
    write_particles,
)
from _particles import write_project
from _volumes import aligned, cropped
from scipy.optimize import linear_sum_assignment

KINDS, STAR = ("missing", "turned"), "Extract/job009/particles.star"


def torchmra(*words):
    command = [sys.executable, "-m", "torchmra", *map(str, words), "--overwrite"]
    return timed(lambda: subprocess.run(command, check=True, capture_output=True))[0]


def fit(source, K, out, seed):
    """The command's seconds, start-up included, its summary and its maps."""
    seconds = torchmra("volumes", source, "-K", K, "--seed", seed, "--out", out)
    maps = [mrcfile.read(out / f"volume_{k + 1}.mrc") for k in range(K)]
    return seconds, json.loads((out / "summary.json").read_text()), maps


def verdict(summary):
    doubts = ", ".join(summary["failed_checks"]) or "trusted"
    return f"stability {summary['stability']:.2f}, {doubts}"


def relions_model(project, star, work):
    """It gets the particles that the 2-D classes keep and centre."""
    torchmra("images", star, "-K", 16, "--seed", 0, "--out", out := work / "classes")
    tables = starfile.read(out / "particles.star")
    rows, junk = (
        tables["particles"],
        [True, *json.loads((out / "summary.json").read_text())["junk"]],
    )
    kept = rows[~np.array(junk)[rows.rlnClassNumber]].drop(columns="rlnClassNumber")
    starfile.write(tables | {"particles": kept}, work / "kept.star", overwrite=True)
    return _relion.initial_model(project, work / "kept.star", work)


def against_relion(project, work, seeds):
    theirs = relions_model(project, project / STAR, work)
    found = mrcfile.read(theirs["star"].replace("data.star", "class001.mrc"))
    score = map_correlation(mrcfile.read(project / "reference_map.mrc"), found)
    accuracy = pose_accuracy(theirs["star"], pd.read_csv(project / "reference_poses.csv"))
    print(f"{theirs['version']}: {theirs['seconds']:.0f} s, poses {accuracy:.3f}, map {score:.3f}")
    print(f"median: {theirs['seconds'] / real(project, work, seeds):.0f} times faster")


def real(project, work, seeds):
    """Gives the median seconds."""
    star, poses = project / STAR, pd.read_csv(project / "reference_poses.csv")
    reference = mrcfile.read(project / "reference_map.mrc")
    _relion.copy_as_float32(project, work)
    fit(star, 1, out := work / "torchmra", 0)  # The first run of all compiles the kernels.
    runs = []
    for seed in seeds:
        seconds, summary, [found] = fit(star, 1, out, seed)
        again = _relion.reconstruct(work, out / "particles.star")
        runs.append(
            {
                "seconds": seconds,
                "poses": pose_accuracy(out / "particles.star", poses),
                "map": map_correlation(reference, found),
                "relion_reconstruct": np.corrcoef(
                    *(cropped(v, 33).ravel() for v in (found, again))
                )[0, 1],
                "resolution": summary["resolutions"][0],
                "stability": summary["stability"],
            }
        )
    table = pd.DataFrame(runs)
    print(table.round(3).to_string())
    return table.seconds.median()


def mixture(name, volumes, weights, seed, K=None, **settings):
    """6,000 particles at an SNR of 1/10, by EM."""
    with tempfile.TemporaryDirectory() as place:
        folder, K = Path(place), K or len(volumes)
        classes, _ = write_particles(folder, volumes, weights, 6000, 0.1, seed=seed, **settings)
        seconds, summary, maps = fit(folder / "particles.star", K, folder / "out", seed)
        numbers = starfile.read(folder / "out/particles.star")["particles"].rlnClassNumber
    order, right = best_match(classes, numbers.to_numpy(), K)
    scores = [map_correlation(truth, maps[k]) for truth, k in zip(volumes, order, strict=False)]
    found = np.array(summary["weights"])[list(order)]
    print(
        f"{name}, seed {seed}: maps {np.round(scores, 3)}, weights {found.round(3)}, "
        f"{right:.1%} in the right class, {verdict(summary)}, {seconds:.0f} s",
        flush=True,
    )


def others(data, ribosome, seed):
    molecules = {
        name: of_points(np.load(data / f"molecules/{name}.npz"))
        for name in ("polII", "betagal", "small")
    }
    for name, kind, preferred in (
        ("polII", "missing", 0.3),
        ("betagal", "turned", 0),
        ("small", "turned", 0.3),
    ):
        pair = conformations(molecules[name], kind)
        mixture(
            f"{name}, {kind}, {preferred:.0%} preferred",
            pair,
            [0.6, 0.4],
            seed,
            pixel=3.5,
            preferred=preferred,
        )
    mixture(
        "polII and betagal",
        np.stack([molecules["polII"], molecules["betagal"]]),
        [0.6, 0.4],
        seed,
        pixel=4.0,
    )
    mixture("three ribosomes", all_three(ribosome), [0.4, 0.3, 0.3], seed)
    mixture("one ribosome, K = 2", ribosome[None], [1.0], seed, K=2)
    with tempfile.TemporaryDirectory() as place:
        write_particles(folder := Path(place), ribosome[None], [1.0], 3000, 0.0, seed=seed)
        for name, source in ("noise", folder), ("apoferritin", data / "apoferritin"):
            seconds, summary, _ = fit(source / "particles.star", 1, folder / "out", seed)
            print(f"{name}, seed {seed}: {verdict(summary)}, {seconds:.0f} s", flush=True)


def all_three(volume):
    return np.stack([volume, *(conformations(volume, kind)[1] for kind in KINDS)])


def write_small(folder, volumes, weights, seed, optics):
    """60,000 particles of 33 pixels at an SNR of 1/3. Gives their file, and the volumes."""
    volumes = np.stack([cropped(own, 33) for own in volumes])
    settings = {"pixel": 10.0, "optics": optics, "shift": 0.03 * optics, "seed": seed}
    write_particles(folder, volumes, weights, 60_000, 1 / 3, **settings)
    return folder / f"particles.{'star' if optics else 'mrcs'}", volumes


def from_moments(name, volumes, weights, seed, optics=False):
    with tempfile.TemporaryDirectory() as place:
        source, volumes = write_small(folder := Path(place), volumes, weights, seed, optics)
        torchmra("moments", source, "--out", folder / "moments.npz")
        seconds, summary, maps = fit(folder / "moments.npz", len(volumes), folder / "out", seed)
    table = np.array([[map_correlation(truth, own) for own in maps] for truth in volumes])
    rows, order = linear_sum_assignment(-table)
    found, errors = (np.array(summary[key])[order].round(3) for key in ("weights", "weight_errors"))
    print(
        f"{name}, seed {seed}: maps {table[rows, order].round(3)}, weights {found} +- {errors}, "
        f"{verdict(summary)}, {seconds:.0f} s",
        flush=True,
    )


def example(volume, seed, optics):
    with tempfile.TemporaryDirectory() as place:
        source, [truth] = write_small(Path(place), [volume], [1.0], seed, optics)
        script, out = Path(__file__).parents[1] / "examples/volume.py", Path(place, "map.mrc")
        command = [sys.executable, script, source, "--out", out, "--seed", str(seed)]
        seconds, text = timed(lambda: subprocess.check_output(command, text=True))
        score = aligned(truth, mrcfile.read(out))[1]
    name, lead = "optics" if optics else "centred", text.splitlines()[0]
    print(f"{name}, seed {seed}: correlation {score:.3f}, {seconds:.0f} s. {lead}", flush=True)


def scale(volumes, N):
    with tempfile.TemporaryDirectory() as place:
        pieces, classes = [], np.arange(N) * len(volumes) // N
        for k, volume in enumerate(volumes):
            (folder := Path(place, str(k))).mkdir()
            tables = starfile.read(
                write_project(folder, volume, (classes == k).sum(), 128, seed=k)[0]
            )
            rows = tables["particles"]
            pieces.append(rows.assign(rlnImageName=rows.rlnImageName.str.replace("@", f"@{k}/")))
        starfile.write(
            tables | {"particles": pd.concat(pieces)}, star := Path(place, "particles.star")
        )
        words = [
            "volumes",
            str(star),
            "-K",
            str(len(volumes)),
            "--seed",
            "0",
            "--out",
            f"{place}/out",
        ]
        seconds, peak, _ = in_new_process(f"main({words})", "from torchmra.cli import main")
        numbers = starfile.read(f"{place}/out/particles.star")["particles"].rlnClassNumber
    right = best_match(classes, numbers.to_numpy(), len(volumes))[1]
    print(f"128 px, N = {N:,}: {seconds:.0f} s, {peak:.0f} MiB, {right:.1%} in the right class")


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("data", type=Path, metavar="DATA")
parts = ["real", "relion", "mixtures", "others", "moments", "harder", "example", "scale"]
parser.add_argument("part", choices=parts)
parser.add_argument("--work", type=Path, default=Path(tempfile.gettempdir(), "relion_volumes"))
parser.add_argument("--threads", type=int, default=torch.get_num_threads())
parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3, 4, 5])
parser.add_argument("--size", type=int, default=100_000, help="for scale")
options = parser.parse_args()
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = str(options.threads)
torch.set_num_threads(options.threads)
print(machine())
ribosome = np.load(options.data / "ribosome_volume.npy")
if options.part in ("real", "relion"):
    work = real if options.part == "real" else against_relion
    work(options.data.resolve() / "betagal", options.work.resolve(), options.seeds)
elif options.part == "scale":
    scale(all_three(ribosome), options.size)
for seed in options.seeds:
    if options.part == "mixtures":
        for kind, share in itertools.product(KINDS, (0.0, 0.3)):
            mixture(
                f"{kind}, {share:.0%} preferred",
                conformations(ribosome, kind),
                [0.6, 0.4],
                seed,
                preferred=share,
            )
    elif options.part == "others":
        others(options.data, ribosome, seed)
    elif options.part == "moments":
        for kind in KINDS:
            from_moments(kind, conformations(ribosome, kind), [0.6, 0.4], seed)
    elif options.part == "harder":
        from_moments(
            "turned, CTFs and shifts", conformations(ribosome, "turned"), [0.6, 0.4], seed, True
        )
        from_moments("three", all_three(ribosome), [0.4, 0.3, 0.3], seed)
    elif options.part == "example":
        for optics in False, True:
            example(ribosome, seed, optics)
