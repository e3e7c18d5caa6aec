"""Sorting recorded heartbeats by type, beside tslearn's k-Shape.

FOLDER holds R.csv, one beat to a row, and R_types.txt, which is used for scoring alone.
It needs the extra "benchmarks". Both methods run once beforehand, so that neither is compiling.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
from _common import machine, timed
from sklearn.metrics import adjusted_rand_score
from tslearn.clustering import KShape

import torchmra as mra


def ours(rows, K, seed):
    return mra.assign(rows, mra.fit(rows, K, seed=seed)).classes


def k_shape(rows, K, seed):
    standard = (rows - rows.mean(1, keepdims=True)) / rows.std(1, keepdims=True)
    return KShape(K, max_iter=20, n_init=1, random_state=seed).fit_predict(standard[..., None])


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path, metavar="FOLDER")
parser.add_argument("--seeds", type=int, default=3)
options = parser.parse_args()
print(machine())
table = []
for path in sorted(options.folder.glob("*.csv")):
    rows = np.loadtxt(path, delimiter=",")
    types = np.loadtxt(path.with_name(f"{path.stem}_types.txt"), dtype=str)
    K, line = len(set(types)), []
    for method in (ours, k_shape):
        if not table:
            method(rows, K, 0)
        runs = [timed(partial(method, rows, K, seed)) for seed in range(options.seeds)]
        line += [np.mean([adjusted_rand_score(types, classes) for _, classes in runs])]
        line += [np.mean([seconds for seconds, _ in runs])]
    table.append(line)
    seconds, found = timed(partial(mra.fit, rows, "auto", seed=0))
    score = adjusted_rand_score(types, mra.assign(rows, found).classes)
    print(
        "{}: torchmra {:.2f} in {:.1f} s; k-Shape {:.2f} in {:.1f} s;".format(path.stem, *line),
        f"{K} types, and K='auto' gives {len(found.weights)} and {score:.2f} in {seconds:.1f} s",
        flush=True,
    )
print("mean: torchmra {:.2f} in {:.1f} s; k-Shape {:.2f} in {:.1f} s".format(*np.mean(table, 0)))
