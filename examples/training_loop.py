"""A training loop of one's own: a DataLoader, HeteroMRAModel and geoopt's RiemannianAdam."""

import geoopt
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
for _ in range(steps):
    optimizer.zero_grad()
    loss(model).backward()
    optimizer.step()
    schedule.step()

print(mra.check_fit(moments, model.signals, model.weights))
print("weights", *(f"{weight:.3f}" for weight in model.weights.tolist()))
print(f"relative error {mra.relative_error(truth, model.signals):.3f}")
