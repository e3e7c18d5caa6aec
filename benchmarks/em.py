"""EM: assignments, a pass beside batched FFTs, failures, and refinement beside plain EM."""

import torch
from _common import fastest, gaussian, timed

import torchmra as mra


def fft_step(rows, signals, sigma, batch):
    spectra, sums, masses = torch.fft.rfft(signals), 0, 0
    for part in rows.split(batch):
        own = torch.fft.rfft(part)[:, None]
        logits = torch.fft.irfft(own * spectra.conj()) - signals.square().sum(1, True) / 2
        posterior = (logits / sigma**2).flatten(1).softmax(1).view_as(logits)
        sums = sums + (own * torch.fft.rfft(posterior).conj()).sum(0)
        masses = masses + posterior.sum((0, 2))
    return torch.fft.irfft(sums) / (masses[:, None] + sigma**2)


def one_pass(L, N, sigma, passes=5):
    truth = gaussian(2, L)
    rows = mra.simulate(truth, N, sigma, seed=0)
    options = {"init": gaussian(2, L, seed=1), "accelerate": False, "max_iter": passes}
    assert mra.em(rows, 2, sigma, **options).passes == passes
    ours, *others = fastest(
        lambda: mra.em(rows, 2, sigma, **options),
        *(lambda n=n: fft_step(rows, truth, sigma, n // L) for n in (2**15, 2**17, 2**19, 2**23)),
        rounds=3,
    )
    ours /= passes
    print(
        f"L = {L}, N = {N:,}: {ours:.3f} s a pass; "
        f"batched FFT {min(others):.3f} s at its best batch size; {min(others) / ours:.1f}x"
    )


def failures(K):
    truths = [gaussian(K, 50, seed=seed) for seed in range(50)]
    results = [
        mra.em(mra.simulate(x, 10**4, 0.1, seed=s), K, 0.1, seed=s) for s, x in enumerate(truths)
    ]
    failed = sum(
        mra.relative_error(x, r.signals) > 0.01 for x, r in zip(truths, results, strict=True)
    )
    print(f"sigma = 0.1, K = {K}: {failed} of 50 runs from random starts fail")


def refinement(sigma):
    truth = gaussian(2, 50)
    rows = mra.simulate(truth, 10**6, sigma, seed=1)
    fast, refined = timed(lambda: mra.fit(rows, 2, sigma, refine=True, seed=0))
    slow, plain = timed(lambda: mra.em(rows, 2, sigma, accelerate=False, seed=0))
    for name, seconds, result in (("refined fit", fast, refined), ("plain EM", slow, plain)):
        error = mra.relative_error(truth, result.signals)
        print(
            f"sigma = {sigma}, {name}: error {error:.5f}, {result.passes} passes, {seconds:.1f} s"
        )
    print(f"sigma = {sigma}: {slow / fast:.1f}x")


def assignments():
    truth, random = gaussian(2, 50), torch.Generator().manual_seed(1)
    classes, shifts = (torch.randint(n, (20_000,), generator=random) for n in (2, 50))
    clean = torch.stack([truth[k].roll(int(s)) for k, s in zip(classes, shifts, strict=True)])
    for share in (0.1, 0.2, 0.3, 0.5, 1.0):
        sigma = share * float(truth.norm()) / 2**0.5
        rows = clean + sigma * gaussian(*clean.shape, seed=2)
        known = mra.FitResult(
            signals=truth,
            weights=torch.ones(2) / 2,
            sigma=sigma,
            cost=0,
            start_costs=torch.zeros(0),
            converged=True,
            seed=0,
        )
        found = mra.assign(rows, known)
        right = found.classes == classes
        both = right & (found.shifts == shifts)
        print(f"sigma = {share} |x|: class right {right.double().mean():.0%}, ", end="")
        print(f"class and shift {both.double().mean():.0%}")


assignments()
one_pass(50, 10**6, 2.5)
one_pass(1024, 50_000, 8.0)
for K in (2, 3, 4):
    failures(K)
for sigma in (2.5, 4.0):
    refinement(sigma)
