"""
Signals of either polarity
==========================

Half of these observations are upside down, so their third moment vanishes. The moments then hold
only a power spectrum, and a fit of them says that it cannot determine the signals. The default fit
notices that, and goes on to the likelihood.
"""

import matplotlib.pyplot as plt
import torch

import torchmra as mra


class Polarity(mra.actions.Shifts):
    def orbit(self, signals):
        shifted = super().orbit(signals)
        return torch.cat([shifted, -shifted], dim=1)


torch.manual_seed(0)
action, truth = Polarity(20), torch.randn(2, 20)
observations = mra.simulate(truth, 5000, 0.5, seed=0, action=action)
print(mra.fit(observations, K=2, action=action, refine=False, seed=0).doubt)

result = mra.fit(observations, K=2, action=action, seed=0)
print(result)
flipped = mra.assign(observations, result).shifts >= 20
print(f"{flipped.float().mean():.0%} of the observations are upside down")
print(f"relative error {mra.relative_error(truth, result.signals, action=action):.3f}")

found = mra.align(truth, result.signals, action=action).signals
_, panels = plt.subplots(1, len(truth), figsize=(9, 3), layout="constrained")
for panel, signal, estimate in zip(panels, truth, found, strict=True):
    panel.plot(signal, color="gold", lw=4, label="truth")
    panel.plot(estimate, label="estimate")
panel.legend()
plt.show()
