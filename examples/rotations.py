"""
Rotated 3-D functions
=====================

A function on three spherical shells is seen under random rotations. The action holds a quadrature
of the rotations that is exact for three moments. It is too coarse for the likelihood, so the fit
keeps to the moments.
"""

import matplotlib.pyplot as plt
import torch
from scipy.spatial.transform import Rotation

import torchmra as mra

torch.manual_seed(0)
action, N = mra.actions.Rotations(shells=3, degree=2), 20_000
truth = torch.randn(1, *action.shape, dtype=torch.float64)
turns = action.wigner(Rotation.from_quat(torch.randn(N, 4).numpy()).as_matrix())
observations = truth @ turns.mT + 1.0 * torch.randn(N, *action.shape)

result = mra.fit(observations, K=1, action=action, refine=False, seed=0)
print(result)
print(f"relative error {mra.relative_error(truth, result.signals, action=action):.3f}")

found = mra.align(truth, result.signals, action=action).signals
angles = torch.linspace(0, torch.pi, 40), torch.linspace(0, 2 * torch.pi, 80)
tilt, turn = torch.meshgrid(*angles, indexing="ij")
directions = torch.stack([tilt.sin() * turn.cos(), tilt.sin() * turn.sin(), tilt.cos()], -1)
functions = {"truth": truth[0], "an observation": observations[0], "estimate": found[0]}
_, panels = plt.subplots(3, 3, figsize=(9, 5), layout="constrained")
for column, (name, shells) in zip(panels.T, functions.items(), strict=True):
    column[0].set_title(name)
    for panel, shell in zip(column, shells, strict=True):
        values = action.harmonics(directions) @ shell
        panel.imshow(values.numpy(), cmap="RdBu", vmin=-2.5, vmax=2.5)
        panel.set_axis_off()
plt.show()
