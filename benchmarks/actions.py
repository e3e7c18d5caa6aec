"""Fits under an action: the pass beside its multiply-adds, five problems, and a long recording.

python benchmarks/actions.py [pass] [problems] [windows]
"""

import statistics
import sys

import torch
from _actions import PROBLEMS, recording
from _common import fastest, gaussian, in_new_process, machine, timed

import torchmra as mra

# No setting was chosen on these.
SEEDS = range(100, 105)


def the_pass():
    L, N = 50, 500_000
    rows, square, action = gaussian(N, L), gaussian(2048, 2048), mra.actions.Shifts(L)
    plain, fast, product = fastest(
        lambda: mra.compute_moments(rows, action=action),
        lambda: mra.compute_moments(rows),
        lambda: square @ square,
    )
    print(f"L = {L}, N = {N:,}: {plain:.2f} s, or {plain / fast:.1f} times the fast path")
    distinct = (L + 1) * (L + 2) * (L + 3) // 6 - 1
    for name, count in {"entry of the moments": L**3 + L**2 + L, "distinct one": distinct}.items():
        limit = N * count * product / len(square) ** 3
        print(f"  {plain / limit:.2f} times the time of one multiply-add for each {name}")
    for N in (10**6, 10**7):
        source = f"mra.SyntheticDataset([[0, 1, 3, 2] * 3 + [5] * 4], {N}, 1.0, action=action)"
        code = f"action = mra.actions.Dihedral(16); mra.fit({source}, 1, action=action, seed=0)"
        print(f"peak memory of a fit for N = {N:,}: {in_new_process(code)[1]:.0f} MiB")


def outcome(truth, source, **options):
    seconds, result = timed(lambda: mra.fit(source, len(truth), **options))
    return result, mra.relative_error(truth, result.signals, action=result.action), seconds


def report(name, outcomes):
    results, errors, seconds = zip(*outcomes, strict=True)
    ratios = [error / own.expected_error for own, error in zip(results, errors, strict=True)]
    print(
        f"  {name:12} error {statistics.median(errors):.4f} ({min(errors):.4f} to "
        f"{max(errors):.4f}), at most {max(ratios):.2f} times the expected; "
        f"{sum(own.fits_data for own in results)} of {len(results)} trusted; "
        f"{statistics.median(seconds):.1f} s",
        flush=True,
    )


def problems():
    for name, make in PROBLEMS.items():
        print(name)
        cases = {seed: make(seed) for seed in SEEDS}
        for refine in (False, "auto"):
            outcomes = [
                outcome(truth, rows, action=action, order=order, refine=refine, seed=seed)
                for seed, (truth, rows, action, order) in cases.items()
            ]
            report(f"refine={refine}", outcomes)


def windows():
    rates = torch.tensor([0.012, 0.008], dtype=torch.float64)
    print(f"two signals of length 10 at the rates {rates.tolist()}, in 1e7 samples, sigma = 1")
    for refine in (False, "auto", True):
        outcomes, misses = [], []
        for seed in SEEDS:
            truth, action = gaussian(2, 10, seed=seed), mra.actions.Windows(10)
            samples = recording(truth, 10**7, rates.tolist(), 1.0, seed)
            outcomes.append(outcome(truth, samples, action=action, refine=refine, seed=seed))
            result = outcomes[-1][0]
            order = mra.align(truth, result.signals, action=action).order
            misses.append((result.action.rate * result.weights[order] / rates - 1).abs().max())
        report(f"refine={refine}", outcomes)
        print(f"{'':15}the rates are off by at most {max(misses):.1%}")


print(machine())
PARTS = {"pass": the_pass, "problems": problems, "windows": windows}
for part in sys.argv[1:] or PARTS:
    PARTS[part]()
