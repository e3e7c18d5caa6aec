"""The fit without tuning: any signals, unknown sigma, past the wall, trust, and the choice of K.

Give the names of sections to run only those. ``--signals FILE...`` adds CSV files of real signals.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from _common import gaussian, in_new_process, timed

import torchmra as mra


def noisy_fit(truth, N, sigma, seed, K=None, weights=None):
    return mra.fit(
        mra.simulate(truth, N, sigma, weights, seed), K or len(truth), refine=False, seed=seed
    )


def signals():
    truth = gaussian(3, 50)
    rows = mra.simulate(truth, 10**5, 1.0, seed=0)
    plain = mra.fit(rows, 3, seed=0).signals
    changes = [
        mra.relative_error(plain, mra.fit(a * (rows + b), 3, seed=0).signals / a - b)
        for a in (1e-6, 1e6)
        for b in (0, 1000)
    ]
    print(
        f"scales 1e-6 and 1e6, offsets 0 and 1000: the estimate moves by at most {max(changes):.1e}"
    )
    real = {
        path.name: torch.from_numpy(np.loadtxt(path, delimiter=",")) for path in options.signals
    }
    for name, x in {"Gaussian": truth, **real}.items():
        exact = [
            mra.fit(mra.Moments.from_signals(x + b), len(x), seed=0).signals - b for b in (0, 1000)
        ]
        ratios = []
        for sigma in (0.1 * x.std(), 0.5 * x.std(), 1.5 * x.std()):
            errors = []
            for seed in range(11):
                moments = mra.compute_moments(mra.simulate(x, 10**5, sigma, seed=seed))
                fits = (
                    mra.fit(moments, len(x), sigma, weighting=w, seed=seed)
                    for w in ("whitened", "paper")
                )
                errors.append([mra.relative_error(x, fit.signals, subsample=True) for fit in fits])
            ratios.append(f"{np.divide(*np.median(errors, 0)):.2f}")
        worst = max(mra.relative_error(x, estimate) for estimate in exact)
        print(
            f"{name}: exact error {worst:.0e}; "
            "error over the paper weighting's at sigma/rms 0.1, 0.5, 1.5:",
            *ratios,
        )


def sigma():
    for spread in (0, 1):
        misses = [
            abs(
                noisy_fit(
                    gaussian(3, 50, seed=seed) + spread * gaussian(3, 1, seed=seed + 99),
                    10**5,
                    level,
                    seed,
                ).sigma
                / level
                - 1
            )
            for level in (0.3, 1, 2)
            for seed in range(5)
        ]
        print(f"class means spread by {spread}: sigma is off by at most {max(misses):.2%}")


def wall():
    def attempt(L, K, known, N, seed):
        truth, weights = gaussian(K, L, seed=1000 + seed), [1 / K] * K if known else None
        if N is None:
            moments = mra.Moments.from_signals(truth)
        else:
            moments = mra.compute_moments(mra.SyntheticDataset(truth, N, 0.5, seed=seed))
        seconds, result = timed(
            lambda: mra.fit(moments, K, weights=weights, max_seconds=limit, seed=seed)
        )
        return seconds, mra.relative_error(truth, result.signals) < (1e-6 if N is None else 0.1)

    cases = [(L, K, True, None, 10, 60) for L, K in ((50, 8), (64, 10), (81, 12), (100, 14))]
    cases += [(100, K, True, None, 3, 20) for K in (15, 16, 17)]
    cases += [(100, K, False, None, 3, 20) for K in (12, 14)]
    cases += [
        (100, K, known, 10**6, 3, 20)
        for known, K in ((True, 14), (True, 15), (False, 12), (False, 14))
    ]
    for L, K, known, N, repeats, limit in cases:
        runs = [attempt(L, K, known, N, seed) for seed in range(repeats)]
        solved = [seconds for seconds, good in runs if good]
        data = "exact" if N is None else f"N = {N:,}, sigma = 0.5"
        times = f", median {np.median(solved):.1f} s" if solved else ""
        print(
            f"({L}, {K}), weights {'' if known else 'un'}known, "
            f"{data}: {len(solved)} of {repeats} in {limit} s{times}"
        )


def trust():
    for level in (0.3, 1, 2, 4):
        ratios, verdicts = [], []
        for seed in range(20):
            truth = gaussian(2, 50, seed=seed)
            result = noisy_fit(truth, 300_000, level, seed)
            ratios.append(result.expected_error / mra.relative_error(truth, result.signals))
            verdicts.append(result.fits_data)
        print(
            f"sigma = {level}: expected over true error {np.median(ratios):.2f}; "
            f"fits_data in {sum(verdicts)} of 20"
        )
    wrong = sum(
        noisy_fit(gaussian(3, 50, seed=seed), 10**5, 1, seed, K=2).fits_data for seed in range(20)
    )
    print(f"K too small: fits_data in {wrong} of 20")
    for L, N in ((512, 10**5), (4096, 10**4)):
        seconds, peak, _ = in_new_process(
            f"assert mra.fit(mra.SyntheticDataset(x, {N}, 0.5, seed=0), 2, seed=0).fits_data",
            f"import torch; x = torch.randn(2, {L}, generator=torch.Generator().manual_seed(0))",
        )
        print(f"L = {L}, K = 2, N = {N:,}: {seconds:.1f} s, {peak:.0f} MiB")


def auto():
    for K in range(1, 5):
        right = spare = 0
        for seed in range(10):
            truth, shares = (
                gaussian(K, 50, seed=seed),
                np.random.default_rng(seed).dirichlet([1] * K),
            )
            moments = mra.compute_moments(
                mra.simulate(truth, 10**5, 1, 0.1 + (1 - 0.1 * K) * shares, seed)
            )
            right += len(mra.fit(moments, "auto", seed=seed).signals) == K
            spare += int(mra.fit(moments, K + 2, seed=seed).weights.count_nonzero()) == K
        print(
            f"K = {K}: auto is right in {right} of 10; "
            f"given K + 2, two get weight 0 in {spare} of 10"
        )


sections = {section.__name__: section for section in (signals, sigma, wall, trust, auto)}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("sections", nargs="*", default=list(sections), help=", ".join(sections))
parser.add_argument("--signals", nargs="+", type=Path, default=[])
options = parser.parse_args()
for name in options.sections:
    sections[name]()
