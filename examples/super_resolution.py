"""
Signals finer than their samples
================================

This signal has frequencies up to 16, but its 24 samples resolve only 12. It is shifted on a grid
that is four times as fine as the samples, so the observations hold the higher frequencies too.

The unknowns are the Fourier coefficients. Without some limit on the frequencies, nothing would say
how the four phases of the sampling interleave.
"""

import matplotlib.pyplot as plt
import torch

import torchmra as mra

L, FINER, TOP = 24, 4, 16


def fine(coefficients):
    spectrum = torch.nn.functional.pad(torch.view_as_complex(coefficients.contiguous()), (1, 0))
    return torch.fft.irfft(spectrum, FINER * L) * L / 2


class Sampled(mra.Action):
    def orbit(self, signals):
        values = fine(signals)
        return torch.stack([values.roll(g, -1)[:, ::FINER] for g in range(FINER * L)], dim=1)


torch.manual_seed(0)
action, truth = Sampled((TOP, 2)), torch.randn(1, TOP, 2)
observations = mra.simulate(truth, 30_000, 0.5, seed=0, action=action)
result = mra.fit(observations, K=1, action=action, seed=0)
print(f"relative error {mra.relative_error(truth, result.signals, action=action):.3f}")

_, panel = plt.subplots(figsize=(9, 3), layout="constrained")
panel.plot(fine(truth)[0], color="gold", lw=4, label="truth")
panel.plot(fine(mra.align(truth, result.signals, action=action).signals)[0], label="estimate")
panel.plot(range(0, FINER * L, FINER), fine(truth)[0, ::FINER], "k.", label="one set of samples")
panel.legend()
plt.show()
