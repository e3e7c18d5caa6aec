"""A small decoder network learns the signals through the loss, without seeing a clean one."""

import torch
from torch import nn

import torchmra as mra

L, K, sigma = 32, 2, 1.0
torch.manual_seed(0)
truth = torch.randn(K, L)
moments = mra.compute_moments(mra.SyntheticDataset(truth, 200_000, sigma, seed=0))
loss = mra.MomentLoss(moments, sigma).float()

# The cost has local minima, so several sets of K codes are decoded, one cost for each set.
codes = torch.randn(4, K, 16)
decoder = nn.Sequential(nn.Linear(16, 64), nn.Tanh(), nn.Linear(64, L))
optimizer = torch.optim.Adam(decoder.parameters(), lr=0.01)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps := 1000)
for _ in range(steps):
    optimizer.zero_grad()
    costs = loss(decoder(codes))
    costs.sum().backward()
    optimizer.step()
    schedule.step()

print(f"relative error {mra.relative_error(truth, decoder(codes)[costs.argmin()]):.3f}")
