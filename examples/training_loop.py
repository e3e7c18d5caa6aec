"""
A training loop of one's own
============================

A DataLoader feeds the three layers, and geoopt's RiemannianAdam trains the model.
"""

import geoopt
import matplotlib.pyplot as plt
import torch
from torch.utils.data import DataLoader

import torchmra as mra

L, K, sigma = 48, 2, 1.0
torch.manual_seed(0)
truth = torch.randn(K, L)
loader = DataLoader(
    mra.SyntheticDataset(truth, 100_000, sigma, [0.4, 0.6], seed=0), batch_size=4096
)

layer = mra.MixedMoments(L)
for batch in loader:
    layer.update(batch)
moments = layer.compute()
loss = mra.MomentLoss(moments)

model = mra.HeteroMRAModel.from_moments(moments, K)
optimizer = geoopt.optim.RiemannianAdam(model.parameters(), lr=0.05, betas=(0.9, 0.99))
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps := 1500)
costs = []
for _ in range(steps):
    optimizer.zero_grad()
    (cost := loss(model)).backward()
    costs.append(cost.item())
    optimizer.step()
    schedule.step()

print(mra.check_fit(moments, model.signals, model.weights))
print("weights", *(f"{weight:.3f}" for weight in model.weights.tolist()))
print(f"relative error {mra.relative_error(truth, model.signals):.3f}")

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3), layout="constrained")
left.set(yscale="log", xlabel="step", ylabel="cost")
left.plot(costs)
right.plot(truth[0], color="gold", lw=4, label="first signal")
right.plot(mra.align(truth, model.signals).signals[0], label="estimate")
right.legend()
plt.show()
