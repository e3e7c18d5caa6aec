"""Rows that do not belong, the number of classes, and shifts that are very uneven.

FOLDER holds beats/ and suite/, as for beats.py and suite.py, and more_rows/NAME.npz with rows X and
labels y, of which the negative ones are of no class. The labels give K and the scores alone.
"""

import argparse
from collections import defaultdict
from pathlib import Path

import numpy as np
from _common import machine
from _garbage import garbage
from scipy.special import softmax
from sklearn.metrics import adjusted_rand_score

import torchmra as mra


def labelled(path):
    data = np.load(path)
    return data["X"].astype(float), data["y"]


def heartbeats():
    for path in sorted((folder / "beats").glob("*.csv")):
        types = np.loadtxt(path.with_name(f"{path.stem}_types.txt"), dtype=str)
        yield np.loadtxt(path, delimiter=","), len(set(types))
    for path in [*sorted((folder / "suite").glob("MIT*")), folder / "more_rows/beats_205.npz"]:
        rows, labels = labelled(path)
        yield rows[labels >= 0], len(set(labels[labels >= 0]))


def flagged(rows, result):
    return float(mra.assign(rows, result).outliers.double().mean())


def of_garbage():
    real, later, within = [], defaultdict(list), defaultdict(list)
    for record, (rows, K) in enumerate(heartbeats()):
        real.append([])
        for seed in seeds:
            result, kinds = mra.fit(rows, K, seed=seed), garbage(rows, seed=10 + seed)
            real[-1].append(flagged(rows, result))
            for name, kind in kinds.items():
                later[name].append(flagged(kind, result))
            # Each fit has one kind among its rows, so that every kind meets several records.
            name = list(kinds)[(record + 5 * seed) % len(kinds)]
            mixed = mra.fit(np.r_[rows, kinds[name]], K, seed=seed)
            within[name].append(flagged(kinds[name], mixed))
    shares = np.sort(np.mean(real, 1))
    print(f"real beats flagged: {shares.mean():.1%}; the worst records, {shares[-2:].round(3)}")
    for name in later:
        print(f"{name:14} new {np.mean(later[name]):4.0%}, fitted {np.mean(within[name]):4.0%}")
    print(
        "all: new {:.0%}, fitted {:.0%}".format(*(np.mean([*k.values()]) for k in (later, within)))
    )


def of_classes(name, K, **options):
    rows, labels = labelled(folder / "more_rows" / f"{name}.npz")
    results = [mra.fit(rows, K, seed=seed, **options) for seed in seeds]
    found, known = [mra.assign(rows, result) for result in results], labels >= 0
    scores = [adjusted_rand_score(labels[known], own.classes[known]) for own in found]
    print(name, K, options, np.round(scores, 2), "K", [len(own.weights) for own in results])
    for label in sorted(set(labels.clip(max=0))):
        share = np.mean([own.outliers.numpy()[labels.clip(max=0) == label] for own in found])
        print(f"  flagged of {'the classes' if label == 0 else f'label {label}'}: {share:.0%}")


def of_uneven_shifts(L=25, sigma=3.0, N=5000):
    """Beside an EM that starts at the true signal and distribution."""
    errors, t = [], np.arange(L)
    for seed in range(10, 20):
        random = np.random.default_rng(seed)
        truth, prior = random.standard_normal(L), random.dirichlet(np.full(L, 0.3))
        rows = truth[(t - random.choice(L, N, p=prior)[:, None]) % L]
        rows += sigma * random.standard_normal((N, L))
        result, signal = mra.fit(rows, 1, model="uneven_shifts", seed=seed), truth
        for _ in range(200):
            logits = rows @ signal[(t - t[:, None]) % L].T / sigma**2 + np.log(prior + 1e-300)
            posterior = softmax(logits, 1)
            prior = posterior.mean(0)
            signal = np.take_along_axis(posterior.T @ rows, (t + t[:, None]) % L, 1).sum(0) / N
        own = (mra.relative_error(truth[None], x) for x in (result.signals, signal[None]))
        errors.append([*own, result.expected_error])
    print("uneven shifts: error {:.3f}, EM's {:.3f}, expected {:.3f}".format(*np.median(errors, 0)))


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path, metavar="FOLDER")
parser.add_argument("--seeds", type=int, default=3)
arguments = parser.parse_args()
folder, seeds = arguments.folder, range(arguments.seeds)
print(machine())
of_garbage()
of_classes("needle_emg", "auto")
of_classes("needle_emg", "auto", max_K=16)
of_classes("outlines", "auto", channel_axis=2)
of_classes("appliances", 12)
of_uneven_shifts()
