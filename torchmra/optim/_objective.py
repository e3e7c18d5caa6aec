"""The cost of Eq. (3.5) as a function of flat, preconditioned points, batched over starts."""

import threading

import numpy as np
import torch
from torch import Tensor

from .._kernels import objective as kernels
from .._kernels.native import LANES, split, use_kernels, vectors
from .._kernels.objective import GAIN_FLOOR, GAIN_POWER
from .._util.checks import Array
from .._util.devices import on
from ..loss import Mixture, Problem, from_weights, squared, to_weights, weighted_squares

# A coordinate with less than this share of the typical curvature is not stretched any further.
_FLATTEST = 1e-8
# Products of coefficients that one backward pass of the torch path may hold.
_AUTOGRAD_BUDGET = 1 << 23


class Objective:
    """Cost and gradient at points ``(S, n)``.

    A point holds the real and imaginary parts of the ``K`` signals' coefficients and then, if they
    are free, ``K`` coordinates of the weights. Each is scaled so that the cost's curvature along
    it is about the same, at the mixture ``near`` or else at a typical start. The cost does not
    change along the sphere's radius, so its gradient is the Riemannian one.
    """

    def __init__(
        self, problem: Problem, K: int, near: Mixture | None = None, values: Tensor | None = None
    ) -> None:
        """``values``, ``(S, T)``, gives each start its own measured entries."""
        self.problem, self.K, self._values = problem, K, values
        self.free = problem.weights is None
        self.on_sphere = self.free and problem.simplex == "sphere"
        self.split = 2 * K * problem.table.coefficients
        self._scale, self.radius = self._precondition(near)
        self.compiled = use_kernels(problem.backend, self._scale.device)
        if self.compiled:
            self._prepare_kernel()

    @property
    def moving(self) -> Tensor:
        """``(n,)``: one for each coordinate that the cost depends on, zero for the rest."""
        signals = (self._scale.flatten() > 0).double()
        return torch.cat([signals, signals.new_ones(self.K * self.free)])

    def encode(self, mixture: Mixture) -> Tensor:
        coefficients, weights = mixture.coefficients, mixture.weights
        parts = torch.view_as_real(coefficients / self._gains(weights).unsqueeze(-1))
        signals = (parts * torch.where(self._scale > 0, 1 / self._scale, 0.0)).flatten(-3)
        if not self.free:
            return signals
        return torch.cat([signals, self.radius * from_weights(weights, self.problem.simplex)], -1)

    def decode(self, points: Tensor) -> Mixture:
        if self.problem.weights is None:
            weights = to_weights(points[..., self.split :] / self.radius, self.problem.simplex)
        else:
            weights = self.problem.weights.expand(*points.shape[:-1], -1)
        parts = points[..., : self.split].unflatten(-1, self._scale.shape) * self._scale
        coefficients = torch.complex(parts[..., 0], parts[..., 1])
        return Mixture(coefficients * self._gains(weights).unsqueeze(-1), weights)

    def retract(self, points: Tensor) -> Tensor:
        """Put the weights' coordinates back on their sphere, in place."""
        if self.on_sphere:
            tail = points[:, self.split :]
            tail *= self.radius / torch.linalg.vector_norm(tail, dim=1, keepdim=True)
        return points

    def __call__(self, points: Tensor, starts: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Costs ``(S,)`` and gradients ``(S, n)``; ``starts`` picks each point's ``values``."""
        if not self.compiled:
            return self._by_autograd(points, starts)
        at, values = points.numpy(), self._kernel_values
        if self._values is not None and starts is not None and len(starts) < len(values):
            values = values[starts.numpy()]
        costs, gradients = np.empty(len(at)), np.empty(at.shape)

        def task(start: int, stop: int) -> None:
            rows = slice(start, stop)
            wanted = values if len(values) == 1 else values[rows]
            kernels.cost_and_gradient(
                at[rows], wanted, costs[rows], gradients[rows], *self._constants, self._room()
            )

        split(task, len(at), work=len(at) * self._work, multiple=LANES)
        return torch.from_numpy(costs), torch.from_numpy(gradients)

    def _by_autograd(self, points: Tensor, starts: Tensor | None) -> tuple[Tensor, Tensor]:
        values = self._values
        if values is not None and starts is not None:
            values = values[starts]
        costs: list[Tensor] = []
        gradients: list[Tensor] = []
        step = max(_AUTOGRAD_BUDGET // (self.K * self.problem.table.entries), 1)
        for first in range(0, len(points), step):
            rows = slice(first, first + step)
            with torch.enable_grad():
                part = points[rows].detach().requires_grad_()
                wanted = None if values is None else values[rows]
                residual = self.problem.project(self.decode(part), wanted).residual
                cost = weighted_squares(residual, self.problem.entry_weights)
                gradients += torch.autograd.grad(cost.sum(), part)
            costs.append(cost.detach())
        return torch.cat(costs), torch.cat(gradients)

    def _gains(self, weights: Tensor) -> Tensor:
        return (self.K * weights + GAIN_FLOOR) ** GAIN_POWER if self.free else weights**0

    def _precondition(self, near: Mixture | None) -> tuple[Tensor, float]:
        """Scales ``(K, H, 2)`` and the weights' radius, from the Gauss-Newton matrix's diagonal."""
        problem, table, K = self.problem, self.problem.table, self.K
        entry_weights, power = problem.entry_weights, problem.signal_power()
        weights = power.new_full((K,), 1 / K) if problem.weights is None else problem.weights
        powers = power[None]
        if near is not None:
            # The share of the mixed power stands in where a signal happens to have next to none.
            weights, powers = near.weights, squared(near.coefficients) + 0.01 * power
        source = on(table.source, power)
        origins = torch.where(source > table.coefficients, source - table.coefficients, source)
        places = origins[on(table.factors, power)]
        stiffness = (1 + GAIN_POWER * on(table.degree, power)) ** 2 + 0.02
        curvature, sizes = power.new_zeros(len(powers), 1 + table.coefficients), []
        for signal_power, row in zip(powers, curvature, strict=True):
            a, b, c = table.spread(signal_power)
            for place, others in zip(places, (b * c, a * c, a * b), strict=True):
                row.index_add_(0, place, entry_weights * others)
            sizes.append((entry_weights * stiffness * a * b * c).sum())
        curvature = curvature[:, 1:] * (weights * self._gains(weights)).square().unsqueeze(-1)
        curvature = curvature.clamp_min(_FLATTEST * curvature.amax(0)).clamp_min(1e-200)
        scale = curvature.rsqrt() * (problem.target.noise > 0)
        scale = torch.stack([scale, scale * ~problem.moment_model.real], -1)
        radius = float((4 * weights * torch.stack(sizes)).mean().sqrt()) or 1.0
        return scale, radius if problem.simplex == "sphere" else radius / (2 * K**0.5)

    def _prepare_kernel(self) -> None:
        problem, table, bias = self.problem, self.problem.table, self.problem.target.bias
        values = problem.target.values[None] if self._values is None else self._values
        linear = problem.linear
        counted = (linear.bias != 0) & (problem.entry_weights > 0)
        counted[: linear.basis.shape[1]] = True
        places = counted.nonzero()[:, 0]
        directions = torch.nn.functional.pad(linear.basis, (0, len(places) - linear.basis.shape[1]))
        if problem.variance is None:
            directions = torch.cat([directions, linear.bias[None, places]])
        else:
            values = values - problem.variance * bias
        simplex = kernels.SPHERE if self.on_sphere else kernels.SOFTMAX
        self._kernel_values = _array(torch.view_as_real(values).flatten(1))
        self._constants = (
            _array(self._scale.flatten(1)),
            simplex if self.free else kernels.FIXED,
            np.empty(0) if problem.weights is None else _array(problem.weights),
            self.radius,
            _array(table.source),
            table.runs,
            _array(problem.entry_weights),
            _array(places),
            _array(directions),
            len(linear.basis),
        )
        self._work = 28 * self.K * table.entries
        self._rooms: dict[int, Array] = {}

    def _room(self) -> Array:
        if (thread := threading.get_ident()) not in self._rooms:
            table = self.problem.table
            size = kernels.room_needed(self.K, len(table.source), table.entries)
            self._rooms[thread] = vectors(size)
        return self._rooms[thread]


def _array(values: Tensor) -> Array:
    return np.ascontiguousarray(values.numpy(force=True))
