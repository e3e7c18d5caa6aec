"""
A sparse or smooth prior
========================

With few observations, a prior helps. These signals have four spikes each. So the cost gets a
Cauchy prior, which draws small samples to zero and hardly shrinks large ones. The loss is
multiplied by N, as a log likelihood would be, so that the prior counts for less as the data grows.

For smooth signals, penalise the differences between neighbours instead. A prior that is false
biases the signals. To choose its strength, compare the loss on observations that were held out.
"""

import matplotlib.pyplot as plt
import torch

import torchmra as mra

torch.manual_seed(0)
L, K, N, sigma, strength = 40, 2, 2000, 1.0, 20.0
truth = torch.zeros(K, L).scatter(1, torch.randint(L, (K, 4)), 2 + torch.randn(K, 4).abs())
moments = mra.compute_moments(mra.simulate(truth, N, sigma, seed=0))
loss = mra.MomentLoss(moments, sigma)


def cost(model):
    penalty = (model.signals / 0.05).square().log1p().sum()
    return N * loss(model) + strength * penalty


best = mra.fit_model(lambda: mra.HeteroMRAModel.from_moments(moments, K), cost, restarts=4)
estimates = {"no prior": mra.fit(moments, K, sigma, seed=0).signals, "prior": best.model.signals}

_, panel = plt.subplots(figsize=(9, 3), layout="constrained")
panel.plot(truth[0], color="gold", lw=4, label="first signal")
for name, signals in estimates.items():
    print(f"{name}: relative error {mra.relative_error(truth, signals):.3f}")
    panel.plot(mra.align(truth, signals).signals[0], label=name)
panel.legend()
plt.show()
