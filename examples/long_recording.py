"""
Signals hidden in one long recording
====================================

Two signals occur again and again, in noise that hides where: multi-target detection. ``Windows``
finds them and their rates, without locating any occurrence. They must not come close together.
"""

import matplotlib.pyplot as plt
import torch

import torchmra as mra

torch.manual_seed(0)
L, samples, count = 10, 2_000_000, 50_000
truth = torch.randn(2, L)
gaps = torch.randint(samples - count * 2 * L, (count,)).sort().values
starts, classes = gaps + 2 * L * torch.arange(count), (torch.rand(count) < 0.4).long()
clean = torch.zeros(samples)
clean[starts[:, None] + torch.arange(L)] = truth[classes]
recording = clean + 0.8 * torch.randn(samples)

action = mra.actions.Windows(L)
result = mra.fit(recording, K=2, action=action, seed=0)
print(result)
print("occurrences", (result.action.rate * result.weights * samples).round().tolist())
print(f"relative error {mra.relative_error(truth, result.signals, action=action):.3f}")

found = mra.align(truth, result.signals, action=action).signals
_, panels = plt.subplot_mosaic("rr;01", figsize=(9, 5), layout="constrained")
panels["r"].plot(recording[:300], color="0.6", lw=0.8, label="recording")
panels["r"].plot(clean[:300], color="gold", lw=2, label="truth")
panels["r"].legend()
for k in range(2):
    panels[str(k)].plot(truth[k], color="gold", lw=4)
    panels[str(k)].plot(found[k])
plt.show()
