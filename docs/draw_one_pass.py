"""Draws the README's first picture. Its curves are those of ``experiments/noise.csv``."""

from pathlib import Path

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure

import torchmra as mra

N, SIGMA, L = 1_000_000, 2.5, 50
HERE = Path(__file__).parent

figure = Figure(figsize=(13, 3.3), layout="constrained")
noisy, recovered, curves = figure.subplots(1, 3)
t = torch.arange(L) / L
truth = torch.stack(
    [(t - 0.15) * (t > 0.15) * (t < 0.7), 1.0 * ((t > 0.2) & (t < 0.4)) - 0.6 * (t > 0.8)]
)
truth = (truth - truth.mean(1, True)) / truth.std(1, keepdim=True)
rows = mra.simulate(truth, N, SIGMA, seed=0)
for place, row in enumerate(rows[:4]):
    noisy.plot(row + 5 * SIGMA * place, color="0.35", lw=1)
noisy.set(title=f"In: a million shifted rows, at sigma = {SIGMA}", xticks=[], yticks=[])

result = mra.fit(iter(rows.split(10_000)), 2, seed=0)
print(result)
for k, found in enumerate(mra.align(truth, result.signals).signals):
    recovered.plot(truth[k] + 4.5 * k, color="0.75", lw=4, label=None if k else "true")
    recovered.plot(found + 4.5 * k, color="C1", lw=1.4, label=None if k else "recovered")
recovered.set(title="Out: their two signals, after one pass", xticks=[], yticks=[])
recovered.legend(frameon=False, loc="upper right")

table = pd.read_csv(HERE.parent / "experiments" / "noise.csv").query("0.3 < sigma < 7")
for method, label, style in (
    ("moments", "the paper's moments", "C0o-"),
    ("one_pass", "torchmra", "C1D-"),
):
    by_sigma = table[table.method == method].groupby("sigma")
    curves.loglog(by_sigma.relative_error.median(), style, ms=4, label=label)
curves.loglog(by_sigma.cramer_rao_bound.median(), "k--", lw=1, label="Cramér-Rao bound")
ticks = np.array([0.5, 1, 2, 4])
curves.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
curves.set_xticks([], minor=True)
curves.set(
    title="The error of one pass, for random signals", xlabel="sigma", ylabel="relative error"
)
curves.legend(frameon=False)
figure.savefig(HERE / "one_pass.png", dpi=100)
