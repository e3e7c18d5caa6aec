"""
Uneven shifts, from two moments
===============================

If some shifts are likelier than others, the mean and the covariance determine the signal and the
distribution of the shifts. In strong noise that takes far fewer observations than three moments.
"""

import matplotlib.pyplot as plt
import torch

import torchmra as mra

torch.manual_seed(0)
L = 25
truth, uneven = torch.randn(1, L), mra.actions.Shifts(L)
uneven.distribution = (1.5 * torch.randn(L)).softmax(0)
observations = mra.simulate(truth, 50_000, sigma=3.0, seed=0, action=uneven)

action = mra.actions.Shifts(L, learn_distribution=True)
result = mra.fit(observations, K=1, action=action, order=2, seed=0)
print(result)
print(f"relative error {mra.relative_error(truth, result.signals, action=action):.3f}")

# The signal is found at some shift, and the distribution at the opposite one.
found = mra.align(truth, result.signals, action=action)
distribution = result.action.distribution.detach().roll(-int(found.shifts))
_, (left, right) = plt.subplots(1, 2, figsize=(9, 3), layout="constrained")
left.plot(truth[0], color="gold", lw=4, label="truth")
left.plot(found.signals[0], label="estimate")
left.legend()
right.bar(range(L), uneven.distribution.tolist(), color="gold")
right.plot(distribution, ".")
right.set(xlabel="shift", ylabel="probability")
plt.show()
