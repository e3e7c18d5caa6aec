"""The three layers beside ``fit``: their error in any units, their test, and their minibatches.

Give the names of sections to run only those. ``--signals FILE...`` adds CSV files of real signals.
"""

import argparse
import itertools
from functools import partial
from pathlib import Path

import numpy as np
import torch
from _common import gaussian, machine

import torchmra as mra

N = 10**5


def bumps(K, L, seed):
    """Three Gaussian bumps in each signal, so that the high frequencies hold only noise."""
    heights, places, widths = gaussian(3, K, 3, 1, seed=seed)
    distances = torch.arange(L) - L / 2 - L / 8 * places
    return ((heights + heights.sign()) * (-((distances / (2 + widths.abs())) ** 2)).exp()).sum(1)


def shapes(seed):
    real = {
        path.stem: torch.from_numpy(np.loadtxt(path, delimiter=",")) for path in options.signals
    }
    return {"Gaussian": gaussian(3, 50, seed=seed), "bumps": bumps(2, 50, seed), **real}


def measure(truth, noise, seed):
    """The weights fall from the first class to the last. ``noise`` is over the signals' spread."""
    weights = torch.linspace(2, 1, len(truth))
    rows = mra.simulate(truth, N, noise * truth.std(), weights / weights.sum(), seed)
    return mra.compute_moments(rows)


def error(truth, found):
    return mra.relative_error(truth, found.signals, subsample=True, centred=True)


def accuracy():
    """Each set of data is fitted by both optimisers, with both forms of the weights."""
    units = (1e-4, 0, 0.1), (1, 1000, 0.5), (1e4, 10, 1.0)
    for name in shapes(0):
        runs = {"lbfgs": [], "adam": []}
        for seed, (scale, offset, noise) in enumerate(units, options.seed):
            truth = scale * (shapes(seed)[name] + offset)
            moments, K = measure(truth, noise, seed), len(truth)
            loss, of_fit = mra.MomentLoss(moments), mra.fit(moments, K, refine=False, seed=seed)
            for optimizer, simplex in itertools.product(runs, ("sphere", "softmax")):
                make_model = partial(mra.HeteroMRAModel.from_moments, moments, K, simplex=simplex)
                best = mra.fit_model(make_model, loss, optimizer=optimizer)
                check = mra.check_fit(moments, best.model.signals, best.model.weights)
                ratio = error(truth, best.model) / error(truth, of_fit)
                runs[optimizer].append((ratio, best.converged, check.fits_data))
        for optimizer, own in runs.items():
            ratios, converged, passed = np.array(own).T
            print(
                f"{name}, {optimizer}: {ratios.min():.2f} to {ratios.max():.2f} of fit's error; "
                f"of {len(own)}, {converged.sum():.0f} converged and "
                f"{passed.sum():.0f} passed the check",
                flush=True,
            )


def checks():
    """A right fit descends from the truth. One with a class too few has random starts."""
    for name in shapes(0):
        verdicts = []
        for seed, noise in enumerate((0.1, 0.5, 1.0, 1.5) * 10, options.seed):
            truth = shapes(seed)[name]
            moments, K = measure(truth, noise, seed), len(truth)

            def at_truth(moments=moments, truth=truth):
                model = mra.HeteroMRAModel.from_moments(moments, len(truth))
                model.signals = truth
                return model

            loss, too_few = (
                mra.MomentLoss(moments),
                partial(mra.HeteroMRAModel.from_moments, moments, K - 1),
            )
            models = mra.fit_model(at_truth, loss, 1).model, mra.fit_model(too_few, loss, 2).model
            verdicts.append(
                [mra.check_fit(moments, m.signals, m.weights).fits_data for m in models]
            )
        right, wrong = np.sum(verdicts, 0)
        print(
            f"{name}: of {len(verdicts)}, the check passes {right} right fits, and {wrong} with a "
            "class too few",
            flush=True,
        )


def minibatches():
    truth, layer = gaussian(2, 24), mra.MixedMoments(24)
    rows = mra.simulate(truth, 128_000, 1.0, seed=options.seed)
    whole, batches = layer(rows), layer(rows.view(-1, 32, 24))
    losses = {
        "all rows at once": mra.MomentLoss(whole),
        "batches of 32": mra.MomentLoss(batches),
        "whitened by the first 1,000 rows": mra.MomentLoss(batches, whiten_by=layer(rows[:1000])),
        "each whitened by itself": mra.MomentLoss(batches, whiten_by=batches),
    }
    for name, loss in losses.items():
        best = mra.fit_model(
            lambda: torch.nn.ParameterDict({"signals": truth.clone()}),
            lambda model, loss=loss: loss(model).mean(),
            1,
            max_iter=30,
        )
        print(f"{name}: error {error(truth, best.model):.4f}", flush=True)


sections = {section.__name__: section for section in (accuracy, checks, minibatches)}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("sections", nargs="*", default=list(sections), help=", ".join(sections))
parser.add_argument("--signals", nargs="+", type=Path, default=[])
parser.add_argument("--seed", type=int, default=0, help="the first of the data's seeds")
options = parser.parse_args()
print(machine())
for name in options.sections:
    sections[name]()
