"""
A network that outputs the signals
==================================

The unknowns can be the weights of a network. This one turns K fixed codes into the signals, and
never sees a clean signal. Adam also suits a cost with a random part, such as dropout. To watch it
in TensorBoard, give ``fit_model`` a ``log_dir``.
"""

import matplotlib.pyplot as plt
import torch
from torch import nn

import torchmra as mra

L, K, sigma = 32, 2, 1.0
torch.manual_seed(0)
truth = torch.randn(K, L)
loss = mra.MomentLoss(mra.compute_moments(mra.simulate(truth, 100_000, sigma, seed=0)), sigma)


class Decoder(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("codes", torch.randn(K, 16))
        self.network = nn.Sequential(nn.Linear(16, 64), nn.Tanh(), nn.Linear(64, L))

    @property
    def signals(self):  # The loss and the log read an attribute of this name.
        return self.network(self.codes)


best = mra.fit_model(Decoder, loss, 4, "adam", max_iter=500, lr=0.01)
print(f"relative error {mra.relative_error(truth, best.model.signals):.3f}")

found = mra.align(truth, best.model.signals).signals
_, panels = plt.subplots(1, len(truth), figsize=(9, 3), layout="constrained")
for panel, signal, estimate in zip(panels, truth, found, strict=True):
    panel.plot(signal, color="gold", lw=4, label="truth")
    panel.plot(estimate, label="estimate")
panel.legend()
plt.show()
