"""``fit_model`` on the layers, beside ``torch.optim.LBFGS`` on the dense formula.

Both fit exact moments at (L, K) = (50, 5), from Gaussian signals. A start succeeds if it ends at a
cost under 1e-16, and the time of those that fail counts too.
"""

import argparse

import torch
from _common import dense_cost, dense_moments, gaussian, machine, timed, torch_lbfgs

import torchmra as mra

L, K, GOAL = 50, 5, 1e-16
FORMS = {
    "known": None,
    "sphere": lambda point: point.square() / point.square().sum(),
    "softmax": lambda point: point.softmax(0),
}


def compare(form, starts):
    truth = gaussian(K, L)
    weights = torch.tensor([0.2] * K if form == "known" else [0.3, 0.25, 0.2, 0.15, 0.1]).double()
    weights /= weights.sum()
    target = dense_moments(truth, weights)
    loss = mra.MomentLoss(mra.Moments.from_signals(truth, weights), sigma=0.0)
    settings = {"weights": weights} if form == "known" else {"simplex": form}

    def ours(restarts):
        return mra.fit_model(
            lambda: mra.HeteroMRAModel(L, K, dtype=torch.float64, **settings),
            lambda model: loss(model.signals, model.weights),
            restarts,
        )

    def theirs(start):
        signals, point = start.clone().requires_grad_(), torch.ones(K).double().requires_grad_()
        if form == "known":
            return torch_lbfgs([signals], lambda: dense_cost(signals, weights, target), GOAL)
        return torch_lbfgs(
            [signals, point], lambda: dense_cost(signals, FORMS[form](point), target), GOAL
        )

    ours(1)  # The first call loads the kernels and torch's optimisers.
    fast, best = timed(lambda: ours(starts))
    slow, costs = timed(lambda: [theirs(start) for start in gaussian(starts, K, L, seed=1)])
    ours_reached, reached = int((best.start_costs < GOAL).sum()), sum(c < GOAL for c in costs)
    fast, slow = fast / ours_reached, slow / max(reached, 1)
    print(
        f"{form} weights: fit_model {1e3 * fast:.0f} ms a success ({ours_reached} of {starts}), "
        f"error {mra.relative_error(truth, best.model.signals):.0e}; torch "
        f"{'' if reached else 'over '}{1e3 * slow:.0f} ms ({reached}); {slow / fast:.1f}x",
        flush=True,
    )


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--starts", type=int, default=30)
starts = parser.parse_args().starts
print(machine())
for form in FORMS:
    compare(form, starts)
