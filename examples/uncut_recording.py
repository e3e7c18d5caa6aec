"""
Cutting an uncut recording
==========================

If the events stand out of the noise, as heartbeats and spikes do, find them with SciPy and cut a
window about each. The peaks need be only roughly right, since the fit aligns the windows. Make the
windows long enough to have quiet ends. For events that are hidden in noise, see ``Windows``.
"""

import matplotlib.pyplot as plt
import torch
from scipy import ndimage, signal

import torchmra as mra

torch.manual_seed(0)
t = torch.linspace(-4, 4, 48)
truth = torch.stack([2 * (-2 * t**2).exp(), -4 * t * (-(t**2)).exp()])
classes = (torch.rand(2000) < 0.3).long()
starts = torch.randint(80, 160, (2000,)).cumsum(0)
recording = 0.15 * torch.randn(int(starts[-1]) + 200)
recording[starts[:, None] + torch.arange(48)] += truth[classes]

energy = ndimage.gaussian_filter1d(recording.numpy() ** 2, 6)
peaks, _ = signal.find_peaks(energy, height=0.3, distance=48)
peaks = torch.from_numpy(peaks[(peaks >= 24) & (peaks <= len(recording) - 24)])
windows = recording[peaks[:, None] + torch.arange(-24, 24)]

result = mra.fit(windows, K=2, seed=0)
labels = mra.assign(windows, result).classes
print(f"{len(peaks)} events, in classes of {labels.bincount().tolist()}")
print(f"relative error {mra.relative_error(truth, result.signals, subsample=True):.3f}")

found = mra.align(truth, result.signals, subsample=True)
_, panels = plt.subplot_mosaic("rr;01", figsize=(9, 5), layout="constrained")
panels["r"].plot(recording[: peaks[12]], color="0.6", lw=0.8)
for k, own in enumerate(found.order):
    shown = peaks[:12][labels[:12] == own]
    panels["r"].plot(shown, torch.full((len(shown),), 2.6), "v", color=f"C{k}")
    panels[str(k)].plot(truth[k], color="gold", lw=4)
    panels[str(k)].plot(found.signals[k], color=f"C{k}")
plt.show()
