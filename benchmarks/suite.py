"""Labelled real data sets of many kinds, beside tslearn's k-Shape and k-means, on one thread.

FOLDER holds NAME.npz, with rows X, labels y and perhaps channels (N, L, C), and scores.csv, which
gives each set's group. The labels give K and the scores, and nothing else. It needs the extra
"benchmarks". Every other set, from the first, is among those on which the constants were chosen.
"""

import argparse
import csv
import os
from pathlib import Path

os.environ |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")

import numpy as np
from _common import machine, timed
from scipy.stats import spearmanr
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from tslearn.clustering import KShape

import torchmra as mra

# Scores that are closer than the first are a tie, and the second is far behind.
TIE, FAR = 0.05, 0.25


def ours(rows, K, seed, channel_axis=None):
    result = mra.fit(rows, K, seed=seed, channel_axis=channel_axis)
    return mra.assign(rows, result).classes, result.stability


def k_shape(rows, K):
    standard = (rows - rows.mean(1, keepdims=True)) / rows.std(1, keepdims=True)
    return KShape(K, random_state=0).fit_predict(standard[..., None])


def measure(name):
    """Our means over the seeds; the others have one seed."""
    data = np.load(options.folder / f"{name}.npz")
    rows, labels, seeds = data["X"].astype(float), data["y"], range(options.seeds)
    K = len(set(labels))
    runs = [timed(lambda seed=seed: ours(rows, K, seed)) for seed in seeds]
    seconds, classes = timed(lambda: k_shape(rows, K))
    found = {
        "torchmra": np.mean([adjusted_rand_score(labels, own) for _, (own, _) in runs]),
        "k-Shape": adjusted_rand_score(labels, classes),
        "k-means": adjusted_rand_score(
            labels, KMeans(K, n_init=10, random_state=0).fit_predict(rows)
        ),
        "stability": np.mean([stability for _, (_, stability) in runs]),
        "seconds": np.mean([own for own, _ in runs]),
        "k-Shape's seconds": seconds,
    }
    if "channels" in data:
        fits = (ours(data["channels"], K, seed, channel_axis=2)[0] for seed in seeds)
        found["all channels"] = np.mean([adjusted_rand_score(labels, own) for own in fits])
    print(f"{name:24}", *(f"{key} {value:.2f} " for key, value in found.items()), flush=True)
    return found


def report(label, sets):
    means = [
        f"{key} {np.mean([own[key] for own in sets]):.3f}"
        for key in ("torchmra", "k-Shape", "k-means")
    ]
    leads = np.array([own["torchmra"] - max(own["k-Shape"], own["k-means"]) for own in sets])
    counts = [
        (leads > TIE).sum(),
        (abs(leads) <= TIE).sum(),
        (leads < -TIE).sum(),
        (leads < -FAR).sum(),
    ]
    print(
        f"{label} ({len(sets)}):",
        *means,
        "; {} wins, {} ties, {} losses, {} far behind".format(*counts),
    )
    if all("all channels" in own for own in sets):
        print(f"  with all channels: {np.mean([own['all channels'] for own in sets]):.3f}")


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path, metavar="FOLDER")
parser.add_argument("--seeds", type=int, default=3)
options = parser.parse_args()
with (options.folder / "scores.csv").open() as file:
    groups = {row["name"]: row["group"] for row in csv.DictReader(file)}
print(machine())
# So that neither method is timed while it compiles.
warm_up = np.random.default_rng(0).standard_normal((60, 32))
ours(warm_up, 2, 0), k_shape(warm_up, 2)
table = {name: measure(name) for name in groups}
sets = list(table.values())
for group in dict.fromkeys(groups.values()):
    report(group, [table[name] for name in groups if groups[name] == group])
report("chosen on", sets[0::2])
report("held out", sets[1::2])
report("all", sets)
ranks = spearmanr([own["stability"] for own in sets], [own["torchmra"] for own in sets]).statistic
print(f"rank correlation of stability with the score: {ranks:.2f}")
times, others = (np.array([own[key] for own in sets]) for key in ("seconds", "k-Shape's seconds"))
print(
    f"{times.sum():.0f} s, {times.sum() / others.sum():.2f} of k-Shape's {others.sum():.0f} s; "
    f"the median is {np.median(times):.1f} s, and the slowest set takes "
    f"{times.max() / np.median(times):.1f} times that"
)
