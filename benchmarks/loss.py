"""Forward and backward through MomentLoss at L = 128, K = 8, beside the dense formula."""

import torch
from _common import dense_cost, dense_moments, fastest, gaussian

import torchmra as mra

CALLS = 20


def compare(dtype, weighting):
    truth, signals = gaussian(2, 8, 128, dtype=dtype)
    weights = torch.full((8,), 1 / 8, dtype=dtype)
    target = dense_moments(truth, weights)
    loss = mra.MomentLoss(mra.Moments.from_signals(truth), 0.0, weighting).to(dtype)
    inputs = signals.requires_grad_(), weights.requires_grad_()

    def repeated(cost):
        return lambda: [torch.autograd.grad(cost(*inputs), inputs) for _ in range(CALLS)]

    dense, ours = fastest(repeated(lambda *x: dense_cost(*x, target)), repeated(loss), rounds=30)
    print(
        f"{dtype}, {weighting}: {1e3 * ours / CALLS:.2f} ms; "
        f"dense {1e3 * dense / CALLS:.2f} ms; {dense / ours:.1f}x"
    )


for dtype in (torch.float32, torch.float64):
    for weighting in ("whitened", "paper"):
        compare(dtype, weighting)
