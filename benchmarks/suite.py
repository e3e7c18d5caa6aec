"""Labelled real data sets of many kinds, beside k-Shape, k-means and plain EM, on one thread.

FOLDER holds NAME.npz, with rows X, labels y and perhaps channels (N, L, C), and scores.csv, which
gives each set's group and the score of a second implementation of k-Shape. The labels give K and
the scores, and nothing else. It needs the extra "benchmarks".
"""

import argparse
import csv
import os
from pathlib import Path

os.environ |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")

import numpy as np
from _common import machine, timed
from scipy.special import logsumexp
from scipy.stats import spearmanr
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from tslearn.clustering import KShape

import torchmra as mra

# Scores that are closer than the first are a tie, and the second is far behind.
TIE, FAR = 0.05, 0.25
BASELINES = "k-Shape", "second k-Shape", "k-means", "plain EM"


def ours(rows, K, seed, channel_axis=None):
    result = mra.fit(rows, K, seed=seed, channel_axis=channel_axis)
    return mra.assign(rows, result).classes, result.stability


def k_shape(rows, K):
    standard = (rows - rows.mean(1, keepdims=True)) / rows.std(1, keepdims=True)
    return KShape(K, random_state=0).fit_predict(standard[..., None])


def plain_em(rows, K, seed, starts=4, steps=6):
    """Centred rows in white noise, under cyclic shifts with a learned histogram.

    Greedy k-means++ seeds each start. The likeliest one after a few steps goes on.
    """
    rows, random = rows - rows.mean(1, keepdims=True), np.random.default_rng(seed)
    (N, L), spectra = rows.shape, np.fft.rfft(rows)

    def distances(signals):
        """``(N, K, L)``: squared, from each row to each signal at each shift."""
        products = np.fft.irfft(spectra[:, None] * np.fft.rfft(signals).conj(), L)
        energies = (rows**2).sum(1)[:, None] + (signals**2).sum(1)
        return (energies[..., None] - 2 * products).clip(1e-12)

    def seeded():
        chosen = [random.integers(N)]
        nearest = distances(rows[chosen])[:, 0].min(1)
        while len(chosen) < K:
            candidates = random.choice(N, 2 + int(np.log(K)), p=nearest / nearest.sum())
            after = np.minimum(nearest[:, None], distances(rows[candidates]).min(2))
            best = after.sum(0).argmin()
            chosen, nearest = [*chosen, candidates[best]], after[:, best]
        return rows[chosen], np.full((K, L), 1 / (K * L)), nearest.mean() / L

    def iterate(parameters, steps):
        signals, prior, variance = parameters
        for _ in range(steps):
            squares = distances(signals)
            logs = np.log(prior + 1e-12) - squares / (2 * variance) - L / 2 * np.log(variance)
            evidence = logsumexp(logs, (1, 2), keepdims=True)
            posterior = np.exp(logs - evidence)
            aligned = np.fft.irfft((spectra[:, None] * np.fft.rfft(posterior).conj()).sum(0), L)
            signals = aligned / (posterior.sum((0, 2))[:, None] + 1e-12)
            prior = np.outer(posterior.sum((0, 2)), posterior.sum((0, 1))) / N**2
            variance = (posterior * squares).sum() / (N * L)
        return evidence.sum(), (signals, prior, variance), posterior.sum(2).argmax(1)

    _, best, _ = max((iterate(seeded(), steps) for _ in range(starts)), key=lambda end: end[0])
    return iterate(best, 5 * steps)[2]


def measure(name):
    """Ours and plain EM's are means over the seeds; the others have one seed."""
    data = np.load(options.folder / f"{name}.npz")
    rows, labels, seeds = data["X"].astype(float), data["y"], range(options.seeds)
    K = len(set(labels))
    runs = [timed(lambda seed=seed: ours(rows, K, seed)) for seed in seeds]
    seconds, classes = timed(lambda: k_shape(rows, K))
    scores = [adjusted_rand_score(labels, own) for _, (own, _) in runs]
    found = {
        "torchmra": np.mean(scores),
        "spread": np.std(scores, ddof=len(scores) > 1),
        "k-Shape": adjusted_rand_score(labels, classes),
        "second k-Shape": float(listed[name]["k_shape"]),
        "plain EM": np.mean([adjusted_rand_score(labels, plain_em(rows, K, s)) for s in seeds]),
        "k-means": adjusted_rand_score(
            labels, KMeans(K, n_init=10, random_state=0).fit_predict(rows)
        ),
        "stability": np.mean([stability for _, (_, stability) in runs]),
        "seconds": np.mean([own for own, _ in runs]),
        "k-Shape's seconds": seconds,
    }
    if options.auto:
        fits = (ours(rows, "auto", seed)[0] for seed in seeds)
        found["auto"] = np.mean([adjusted_rand_score(labels, own) for own in fits])
    if "channels" in data:
        fits = (ours(data["channels"], K, seed, channel_axis=2)[0] for seed in seeds)
        found["all channels"] = np.mean([adjusted_rand_score(labels, own) for own in fits])
    print(f"{name:24}", *(f"{key} {value:.2f} " for key, value in found.items()), flush=True)
    return found


def report(label, sets):
    keys = "torchmra", "spread", *["auto"] * options.auto, *BASELINES
    means = [f"{key} {np.mean([own[key] for own in sets]):.3f}" for key in keys]
    leads = np.array([own["torchmra"] - max(own[key] for key in BASELINES) for own in sets])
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
parser.add_argument("--auto", action="store_true", help="also let torchmra choose K")
options = parser.parse_args()
with (options.folder / "scores.csv").open() as file:
    listed = {row["name"]: row for row in csv.DictReader(file)}
groups = {name: row["group"] for name, row in listed.items()}
print(machine())
# So that neither method is timed while it compiles.
warm_up = np.random.default_rng(0).standard_normal((60, 32))
ours(warm_up, 2, 0), k_shape(warm_up, 2)
table = {name: measure(name) for name in groups}
sets = list(table.values())
for group in dict.fromkeys(groups.values()):
    report(group, [table[name] for name in groups if groups[name] == group])
report("all", sets)
ranks = spearmanr([own["stability"] for own in sets], [own["torchmra"] for own in sets]).statistic
print(f"rank correlation of stability with the score: {ranks:.2f}")
times, others = (np.array([own[key] for own in sets]) for key in ("seconds", "k-Shape's seconds"))
print(
    f"{times.sum():.0f} s, {times.sum() / others.sum():.2f} of k-Shape's {others.sum():.0f} s; "
    f"the median is {np.median(times):.1f} s, and the slowest set takes "
    f"{times.max() / np.median(times):.1f} times that"
)
