"""30 starts from exact moments, to a paper cost under 1e-16, beside torch's L-BFGS and pymanopt."""

import numpy as np
import pymanopt
import torch
from _common import dense_cost, dense_moments, fastest, gaussian, timed, torch_lbfgs

import torchmra as mra

STARTS, GOAL = 30, 1e-16


def dense_lbfgs(start, weights, target):
    signals = start.clone().requires_grad_()
    return torch_lbfgs([signals], lambda: dense_cost(signals, weights, target), GOAL)


def trust_regions(start, weights, target):
    """The authors' method: an analytic gradient, and Hessian products by differences of it."""
    (K, L), w = start.shape, weights.numpy()
    mean, power, triples = (part.numpy() for part in target)
    lag, manifold = (np.arange(L) - np.arange(L)[:, None]) % L, pymanopt.manifolds.Euclidean(K, L)

    def residuals(x):
        f = np.fft.fft(x)
        pairs = f.conj()[:, None] * f[:, lag]
        return (
            f,
            pairs,
            w @ f[:, 0].real - mean,
            w @ abs(f) ** 2 - power,
            np.einsum("ka,kab->ab", w[:, None] * f, pairs) - triples,
        )

    @pymanopt.function.numpy(manifold)
    def cost(x):
        _, _, r1, r2, r3 = residuals(x)
        return 1.5 * r1**2 + 0.75 / L * r2 @ r2 + np.vdot(r3, r3).real / (2 * L**2)

    @pymanopt.function.numpy(manifold)
    def gradient(x):
        f, pairs, r1, r2, r3 = residuals(x)
        # By the bispectrum's symmetry, its three factors contribute alike.
        pull = 3 / L * r2 * f + 3 / L**2 * np.einsum("ab,kab->ka", r3, pairs.conj())
        return w[:, None] * (3 * r1 + L * np.fft.ifft(pull).real)

    latest = {}

    @pymanopt.function.numpy(manifold)
    def hessian(x, direction):
        if latest.get("x") is not x:
            latest.update(x=x, gradient=gradient(x))
        step = 2.0**-14 / max(np.linalg.norm(direction), 1e-300)
        return (gradient(x + step * direction) - latest["gradient"]) / step

    problem = pymanopt.Problem(
        manifold, cost, euclidean_gradient=gradient, euclidean_hessian=hessian
    )
    optimizer = pymanopt.optimizers.TrustRegions(
        min_gradient_norm=1e-8, max_iterations=200, verbosity=0
    )
    return optimizer.run(problem, initial_point=start.numpy()).cost


def compare(L, K):
    truth, weights = gaussian(K, L), torch.full((K,), 1 / K, dtype=torch.float64)
    moments, target = mra.Moments.from_signals(truth), dense_moments(truth, weights)

    def ours():
        return mra.fit(
            moments, K, 0, weights, weighting="paper", restarts=STARTS, temper=False, seed=0
        )

    [fast], reached = fastest(ours), int((ours().start_costs < GOAL).sum())
    print(
        f"L = {L}, K = {K}\n  torchmra       {1e3 * fast / STARTS:7.1f} ms a start, "
        f"{reached} of {STARTS} reach the goal"
    )
    for name, method in (("torch L-BFGS", dense_lbfgs), ("trust regions", trust_regions)):
        runs = [
            timed(lambda s=s, m=method: m(s, weights, target))
            for s in gaussian(STARTS, K, L, seed=1)
        ]
        slow, reached = sum(seconds for seconds, _ in runs), sum(cost < GOAL for _, cost in runs)
        print(
            f"  {name:13}  {1e3 * slow / STARTS:7.1f} ms a start, "
            f"{reached} of {STARTS}; torchmra is {slow / fast:.0f}x faster"
        )


compare(50, 5)
compare(100, 8)
