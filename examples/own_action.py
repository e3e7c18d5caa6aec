"""
An action of one's own
======================

Each observation is shifted, may run backward, and shows only 16 of its signal's 24 samples.
The method ``orbit`` says so, and the simulator, the fit, the error and the bound all follow.
"""

import matplotlib.pyplot as plt
import torch

import torchmra as mra


class Glimpses(mra.Action):
    def orbit(self, signals):
        both_ways = signals, signals.flip(-1)
        shifted = [own.roll(shift, -1) for own in both_ways for shift in range(self.shape[0])]
        return torch.stack(shifted, dim=1)[..., :16]


torch.manual_seed(0)
action, truth, N, sigma = Glimpses(24), torch.randn(2, 24), 30_000, 0.7
observations = mra.simulate(truth, N, sigma, seed=0, action=action)
result = mra.fit(observations, K=2, action=action, seed=0)
print(result)
print(f"Cramér-Rao bound {mra.cramer_rao_bound(truth, N, sigma, action=action):.3f}")
print(f"relative error {mra.relative_error(truth, result.signals, action=action):.3f}")

found = mra.align(truth, result.signals, action=action).signals
_, panels = plt.subplots(1, len(truth), figsize=(9, 3), layout="constrained")
for panel, signal, estimate in zip(panels, truth, found, strict=True):
    panel.plot(signal, color="gold", lw=4, label="truth")
    panel.plot(estimate, label="estimate")
panel.legend()
plt.show()
