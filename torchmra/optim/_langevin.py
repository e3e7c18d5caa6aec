"""Underdamped Langevin dynamics on the cost, at a ladder of temperatures.

Past about K = sqrt(L), descent from a random start ends in one of very many poor minima. At the
right temperature the dynamics wander among those, yet stay in the true minimum once they find it.
"""

import math

import torch
from torch import Tensor
from torch.linalg import vector_norm

from .._kernels.native import LANES
from .._util.clock import Clock
from ._objective import Objective

REPLICAS = LANES
STEPS = 1500
# Temperatures, in units of a typical minimum's cost per coordinate. The useful one rises toward
# the bound on K, and is lower with free weights.
_COLDEST_FIXED, _COLDEST_FREE, _HOTTEST = 6.0, 2.5, 64.0
# Step times the top frequency of oscillation; the integrator is stable below 2.
_STEP = 1.2
_FRICTION = 0.02
# Drawing noise costs as much as a gradient, so the thermostat acts only this often.
_THERMOSTAT_EVERY = 10
_POWER_ITERATIONS = 20


class LangevinLadder:
    def __init__(
        self, objective: Objective, minima: Tensor, generator: torch.Generator, pinned: bool = False
    ) -> None:
        """With ``pinned``, free weights are held at uniform while the signals move."""
        self._objective, self._generator = objective, generator
        self._points = minima[torch.arange(REPLICAS) % len(minima)]
        self._moving = objective.moving
        self._coldest = _COLDEST_FREE if objective.free and not pinned else _COLDEST_FIXED
        if pinned:
            self._points[:, objective.split :] = 1.0
            self._moving[objective.split :] = 0.0
            objective.retract(self._points)
        self._velocities = torch.zeros_like(self._points)
        self._longest = _STEP / math.sqrt(self._top_curvature())
        self._steps = minima.new_full((REPLICAS, 1), self._longest)

    def run(self, typical_cost: float, clock: Clock) -> Tensor:
        """Advance each replica by ``STEPS`` steps, and return where they are, ``(REPLICAS, n)``."""
        objective, points, velocities = self._objective, self._points, self._velocities
        before = points.clone()
        coldest, steps = self._coldest, self._steps * self._moving
        # The rungs slide from round to round, so that no temperature between them is left out.
        rungs = (torch.arange(REPLICAS) + torch.rand((), generator=self._generator)) / REPLICAS
        energies = (typical_cost * coldest * (_HOTTEST / coldest) ** rungs.double()).to(points)
        kept = math.exp(-_FRICTION * _THERMOSTAT_EVERY)
        kicks = (energies[:, None] / self._moving.sum() * (1 - kept**2)).sqrt() * self._moving
        for step in range(STEPS):
            if step % _THERMOSTAT_EVERY == 0:
                velocities.mul_(kept).addcmul_(kicks, self._noise())
                objective.retract(points)
                if step and clock.expired():
                    break
            costs, gradients = objective(points)
            velocities.addcmul_(gradients, steps, value=-1)
            points.addcmul_(velocities, steps)
        sound = (costs < 1e3 * energies)[:, None]
        self._points = objective.retract(points.where(sound, before))
        self._velocities = velocities.where(sound, 0.0)
        self._steps = (self._steps * torch.where(sound, 1.05, 0.7)).clamp_max(self._longest)
        return self._points.clone()

    def _noise(self) -> Tensor:
        noise = torch.randn(self._points.shape, generator=self._generator, dtype=torch.float32)
        return noise.to(self._points.device)

    def _top_curvature(self) -> float:
        """The Hessian's largest eigenvalue, by power iteration on differences of gradients."""
        spacing = 1e-6 * vector_norm(self._points, dim=1, keepdim=True)
        base, vectors = self._objective(self._points)[1], self._noise() * self._moving
        for _ in range(_POWER_ITERATIONS):
            moved = self._points + spacing * vectors / vector_norm(vectors, dim=1, keepdim=True)
            vectors = (self._objective(moved)[1] - base) / spacing
        return float(vector_norm(vectors, dim=1).nanmedian()) or 1.0
