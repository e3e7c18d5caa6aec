"""Fisher scoring: its error beside the bound, on streams that mislead it, and its time.

With ``--shapes FOLDER`` it also simulates from the leaves and the heartbeats in that folder. With
``--beside CHECKOUT`` it times ``refine=True`` there too.
"""

import argparse
import subprocess
import sys
from pathlib import Path

import numpy as np
import torch
from _common import fastest, gaussian, in_new_process, machine
from torch.utils.data import DataLoader, TensorDataset

import torchmra as mra

SEEDS = range(8)


def stream(rows):
    """It can be read only once."""
    yield from rows.split(10_000)


def rms(values):
    return np.sqrt(np.mean(np.square(values), 0))


def accuracy(name, truth_of, N, sigma, subsample=False, refines=True):
    ratios, bounds, passes, scored = [], [], [], []
    for seed in SEEDS:
        truth = truth_of(seed)
        rows = mra.simulate(truth.float(), N, sigma, seed=seed)
        ways = [(stream(rows), False), (stream(rows), "auto"), *[(rows, True)] * refines]
        fits = [mra.fit(source, len(truth), refine=refine, seed=seed) for source, refine in ways]
        errors = [mra.relative_error(truth, fit.signals, subsample) for fit in fits]
        bounds.append(mra.cramer_rao_bound(truth, N, sigma, subsample=subsample))
        ratios.append(np.array([fits[1].expected_error or np.nan, *errors]) / bounds[-1])
        passes.append(fits[-1].passes)
        scored.append(fits[1].scored / N)
    expected, moments, default, *refined = rms(ratios)
    print(
        f"{name}, sigma = {sigma}: bound {rms(bounds):.2g}; in bounds, moments {moments:.2f}, "
        f"default {default:.2f} (expected {expected:.2f}, {np.mean(scored):.0%} scored)"
        + (
            f", refined {refined[0]:.2f} in {min(passes)} to {max(passes)} passes"
            if refines
            else ""
        ),
        flush=True,
    )


def misleading(sigma, N=10**6):
    for kind in ("sorted by class", "with junk in its second half"):
        errors, scored = [], 0
        for seed in SEEDS[:4]:
            truth = gaussian(2, 50, seed=seed)
            if kind == "sorted by class":
                parts = [mra.simulate(truth[k, None], N // 2, sigma, seed=seed + k) for k in (0, 1)]
                rows = torch.cat(parts)
            else:
                rows = mra.simulate(truth, N, sigma, seed=seed)
                rows[N // 2 :: 10] = 3 * sigma * gaussian(N // 20, 50, seed=seed)
            fits = [mra.fit(stream(rows), 2, refine=own, seed=seed) for own in (False, "auto")]
            errors.append([mra.relative_error(truth, fit.signals) for fit in fits])
            scored += bool(fits[1].scored)
        moments, default = rms(errors)
        print(f"{kind}, sigma = {sigma}: moments {moments:.3g}, default {default:.3g}, ", end="")
        print(f"{scored} of 4 scored", flush=True)


REFINED = """
import time, torch, torchmra as mra
truth = torch.randn(2, 50, dtype=torch.float64, generator=torch.Generator().manual_seed({seed}))
rows, times = mra.simulate(truth, 10**6, 4.0, seed={seed}), []
for _ in range(3):
    began, result = time.perf_counter(), mra.fit(rows, 2, refine=True, seed=0)
    times.append(time.perf_counter() - began)
print(min(times), result.passes)
"""


def refinement_beside(checkout):
    for seed in SEEDS[:4]:
        (ours, passes), (theirs, their_passes) = (
            subprocess.check_output(
                [sys.executable, "-c", REFINED.format(seed=seed)], cwd=folder
            ).split()
            for folder in (Path(__file__).parents[1], checkout)
        )
        print(
            f"refine=True at sigma = 4: {float(ours):.2f} s in {int(passes)} passes, against "
            f"{float(theirs):.2f} s in {int(their_passes)}: {float(theirs) / float(ours):.1f}x"
        )


def times():
    for sigma in (0.3, 1.6, 4.0):
        rows = mra.simulate(gaussian(2, 50), 10**6, sigma, seed=0)
        alone, default, refined = fastest(
            *(lambda r=r, y=rows: mra.fit(y, 2, refine=r, seed=0) for r in (False, "auto", True))
        )
        print(
            f"sigma = {sigma}: moments {alone:.2f} s, default {default / alone:.1f} times that, "
            f"refine=True {refined / alone:.1f} times"
        )
    dataset = TensorDataset(rows.float(), torch.zeros(len(rows)))
    for size in (1, 64, 4096):
        sources = dataset.tensors[0], *(DataLoader(dataset, size, own) for own in (False, True))
        plain, *others = fastest(*(lambda s=s: mra.compute_moments(s) for s in sources))
        print(
            f"batches of {size}: the tensor {plain:.2f} s, a DataLoader {others[0] / plain:.1f} "
            f"times that, and {others[1] / plain:.1f} times if it shuffles"
        )


def memory():
    setup = "import torch; x = torch.randn(2, 50, generator=torch.Generator().manual_seed(0))"
    for N in (10**6, 10**7):
        code = f"assert mra.fit(mra.SyntheticDataset(x, {N}, 2.0, seed=0), 2, seed=0).scored == {N}"
        print(f"peak memory of a scored stream of {N:,}: {in_new_process(code, setup)[1]:.0f} MiB")


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("parts", nargs="*", default=["times", "memory", "accuracy", "misleading"])
parser.add_argument("--shapes", type=Path, metavar="FOLDER")
parser.add_argument("--beside", type=Path, metavar="CHECKOUT")
options = parser.parse_args()
print(machine())
if "times" in options.parts:
    times()
if "memory" in options.parts:
    memory()
if options.beside:
    refinement_beside(options.beside)
if "accuracy" in options.parts:
    for sigma in (0.3, 1.0, 2.5, 4.0, 6.3, 10.0):
        accuracy(
            "Gaussian", lambda seed: gaussian(2, 50, seed=seed), 10**6, sigma, False, sigma < 7
        )
for name, sigmas in (("leaf", (0.3, 1.2, 2.5)), ("ecg", (0.1, 0.3, 0.8))) if options.shapes else ():
    shapes = torch.from_numpy(np.loadtxt(options.shapes / f"{name}_signals.csv", delimiter=","))
    for sigma in sigmas:
        accuracy(name, lambda seed, shapes=shapes: shapes, 10**6, sigma, subsample=True)
if "misleading" in options.parts:
    for sigma in (1.0, 3.0):
        misleading(sigma)
