"""Simulated recordings with nothing but K given: errors, names, verdicts, the E-step, memory.

Give the names of sections to run only those.
"""

import argparse
from dataclasses import replace

import numpy as np
import torch
from _common import fastest, gaussian, in_new_process, machine, timed
from _recordings import MODELLED, UNMODELLED, draw_bumps, draw_signals, error, record

import torchmra as mra
from torchmra.mixture import Parameters
from torchmra.signals.likelihood import Fourier, Hypotheses, Likelihood, blocks
from torchmra.signals.likelihood._paper import PaperPosterior


def fits(kind, refine, draw=draw_signals):
    """The error, the result and the time, for fresh signals of odd and even length."""
    for seed in range(options.first_seed, options.first_seed + options.seeds):
        truth, rows = record(kind, 63 + seed % 2, seed=seed, draw=draw)
        seconds, result = timed(
            lambda t=truth, y=rows, s=seed: mra.fit(y, len(t), refine=refine, seed=s)
        )
        yield error(truth, result.signals), result, seconds


def report(label, kind, names, refinements=(False, True)):
    for refine in refinements:
        errors, results, times = zip(*fits(kind, refine), strict=True)
        ratios = [own / result.expected_error for own, result in zip(errors, results, strict=True)]
        print(
            f"{label}, refine={refine}: error at most {max(errors):.4f}, {max(ratios):.2f} of the "
            f"expected; {sum(r.fits_data for r in results)} fit and "
            f"{sum(set(r.nuisances) == names for r in results)} are named right of {len(results)}; "
            f"median {np.median(times):.1f} s",
            flush=True,
        )


def modelled():
    for kind, names in MODELLED.items():
        report(kind, kind, names)
    report("large class", {"large_class"}, set())
    report("large class and junk", {"large_class", "junk"}, {"junk"})
    only_em = {"ramp", "uneven_shifts"}
    report("ramp and uneven shifts", only_em, only_em, ["auto"])


def count_beliefs(label, runs):
    believed = [(own, result) for own, result, _ in runs if result.fits_data]
    wrong = sum(own > 3 * result.expected_error for own, result in believed)
    median = np.median([own for own, _, _ in runs])
    print(
        f"{label}: of {len(runs)} fits {len(believed)} are believed, {wrong} wrongly; "
        f"median error {median:.3f}",
        flush=True,
    )


def unmodelled():
    for kind in UNMODELLED:
        count_beliefs(kind, [run for refine in (False, "auto", True) for run in fits(kind, refine)])


def smooth():
    for refine in (False, "auto"):
        runs = [run for kind in MODELLED for run in fits(kind, refine, draw_bumps)]
        count_beliefs(f"smooth signals, refine={refine}", runs)


def step():
    """An E-step with every nuisance beside the paper's, for each shift tried."""
    for L, N in ((50, 200_000), (63, 200_000), (1024, 10_000)):
        parameters = Parameters(gaussian(2, L), torch.ones(2).double() / 2, 4.0)
        rows = mra.simulate(parameters.signals, N, 2.0, seed=0)
        fourier, level = Fourier.of(rows), torch.zeros(1).double()
        spectrum, shifts = gaussian(1, L // 2 + 1).exp(), gaussian(L).softmax(0)

        def paper(parameters=parameters, rows=rows):
            posterior = PaperPosterior(parameters, rows.new_zeros(()), rows, "auto")
            posterior.accumulate(rows)
            posterior.totals()

        for steps, degrees in ((1, np.inf), (1, 10.0), (4, 10.0)):
            likelihood = Likelihood(
                fourier, level, spectrum, level + 1, 0.1, None, steps, None, shifts, degrees, 10.0
            )
            coefficients = replace(parameters, signals=fourier.analyse(parameters.signals)[:, 0])
            hypotheses = Hypotheses.of(coefficients, likelihood)
            old, new = fastest(
                paper,
                lambda h=hypotheses, y=rows: [block.expectations() for block in blocks(h, y)],
                rounds=3,
            )
            print(
                f"L = {L}, {steps} shifts a sample, {degrees} degrees: {steps * old / new:.2f} of "
                "the paper's speed"
            )


def memory():
    setup = """
import torch
random = torch.Generator().manual_seed(0)
x = torch.randn(2, 50, generator=random, dtype=torch.float64)
def batches(N):
    for seed in range(N // 50_000):
        ramps = torch.randn(50_000, 1, generator=random) * torch.linspace(0, 5, 50)
        yield mra.simulate(x, 50_000, 1.0, seed=seed) + ramps
"""
    for N in (10**6, 10**7):
        code = f"r = mra.fit(batches({N}), 2, seed=0); assert r.fits_data and r.sample_count, r"
        seconds, peak, _ = in_new_process(code, setup)
        print(f"a stream of {N:,} rows with ramps: {seconds:.0f} s, {peak:.0f} MiB")


sections = {section.__name__: section for section in (modelled, unmodelled, smooth, step, memory)}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("sections", nargs="*", default=list(sections), help=", ".join(sections))
parser.add_argument("--seeds", type=int, default=6)
parser.add_argument("--first-seed", type=int, default=1000)
options = parser.parse_args()
print(machine())
for name in options.sections:
    sections[name]()
