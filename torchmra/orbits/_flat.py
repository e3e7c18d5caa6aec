"""All the unknowns of a fit as one vector, batched over starts, and derivatives in it."""

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeAlias

import torch
from torch import Tensor

from .._util.checks import check_count
from ..loss import from_weights, to_weights
from ..optim import FitOptions
from ._action import Action, Atoms, orbit_shape, working_copy
from ._cost import PlainCost
from ._symmetry import Symmetry

Batched: TypeAlias = Callable[[Tensor], Tensor]
"""A function of points ``(S, n)``, with one row of output for each."""

MOST_UNKNOWNS = 4096
# The numbers that autograd may hold for the points that are evaluated together.
_BUDGET = 1 << 23
# Of finite differences, in coordinates of about unit size.
_STEP = 1e-4
# An eigenvalue of J^T J under this share of the largest is rounding.
_NULL = 1e-12


class FlatModel:
    """A point holds the signals, the weights, the distribution, sigma^2 and any other parameters.

    Each signal is ``centre + axes @ u``, where a unit of ``u`` moves its whitened orbit by a unit.
    So neither the data's units nor its spectrum matter. Weights and probabilities are squares of
    their coordinates. What is known keeps its coordinates, which then have no effect.
    """

    def __init__(self, action: Action, K: int, cost: PlainCost, options: FitOptions) -> None:
        G, *shape = orbit_shape(action, K)
        self.action, self.K, self.cost, self.options = working_copy(action), K, cost, options
        self.symmetry, self.d, self.D = Symmetry(action), math.prod(action.shape), math.prod(shape)
        self._roots = torch.zeros(0, dtype=torch.float64)
        if action.learn_distribution and self.action.logits is not None:
            self._roots = (G * self.action.logits.detach().softmax(0)).sqrt()
            self.action.logits = None
        self._own = {n: p.detach() for n, p in self.action.named_parameters() if p.requires_grad}
        self.action.requires_grad_(False)
        self.sizes = [K * self.d, K, len(self._roots), 1, *(p.numel() for p in self._own.values())]
        self.n = check_count(sum(self.sizes), "The number of unknowns", 1, MOST_UNKNOWNS)
        P = 0 if cost.whitening_third is None else cost.whitening_third.shape[1]
        numbers = K * G * (4 * self.D + P * P // 4) + 4 * cost.target.numel()
        self.together = max(_BUDGET // numbers, 1)
        variances = cost.whitening.square().sum(0).reciprocal()
        self.unit, self.least_variance = float(variances.min()), 1e-12 * float(variances.mean())
        self.centre, self.axes = self._frame()

    def signals(self, points: Tensor) -> Tensor:
        u = points[..., : self.sizes[0]].unflatten(-1, (self.K, self.d))
        signals: Tensor = (self.centre + u @ self.axes.T).unflatten(-1, self.action.shape)
        return signals

    def weights(self, points: Tensor) -> Tensor:
        if self.options.weights is not None:
            return self.options.weights.expand(*points.shape[:-1], -1)
        return to_weights(points.split(self.sizes, -1)[1], "sphere")

    def variance(self, points: Tensor) -> Tensor:
        """``(..., 1)``."""
        own = points.split(self.sizes, -1)[3] * self.unit
        return own if self.options.sigma is None else torch.full_like(own, self.options.sigma**2)

    def with_variance(self, points: Tensor, variance: Tensor | float) -> Tensor:
        points = points.clone()
        points.split(self.sizes, -1)[3][...] = variance / self.unit
        return points

    def atoms(self, points: Tensor) -> Atoms:
        signals, (_, _, roots, _, *own) = self.signals(points), points.split(self.sizes, -1)
        if own:
            orbits, logs = self._with_own_parameters(signals, own)
        else:
            orbits, logs = self.action.forward(signals.flatten(0, 1))
        shares = logs.exp()
        if len(self._roots):
            shares = shares * roots.square() / (shares * roots.square()).sum(-1, True)
        shares = (self.weights(points).unsqueeze(-1) * shares.unsqueeze(-2)).flatten(1)
        return Atoms(orbits.reshape(*shares.shape, self.D), shares)

    def features(self, points: Tensor) -> Tensor:
        clean, noise = self.cost.of_atoms(self.atoms(points))
        return clean + self.variance(points) * noise

    def encode(self, signals: Tensor, weights: Tensor | None, variance: float) -> Tensor:
        """``(n,)``, with the action as it was given."""
        u = torch.linalg.solve(self.axes, (signals.flatten(1) - self.centre).T).T
        roots = u.new_ones(self.K) if weights is None else from_weights(self.K * weights, "sphere")
        parts = u, roots, self._roots, u.new_tensor(variance / self.unit), *self._own.values()
        return torch.cat([part.flatten() for part in parts])

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        """Random starts, whose orbits hold from a tenth of the data's variance to all of it."""
        points = self.encode(self.centre.expand(self.K, -1), None, self.unit).repeat(count, 1)
        u, _, roots, *_ = points.split(self.sizes, -1)
        shares = 10 ** -torch.rand(count, 1, dtype=u.dtype, generator=generator)
        u.normal_(generator=generator).mul_((shares * min(self.D / self.d, 1)).sqrt())
        roots.normal_(1, 0.3, generator=generator)
        return points

    def fitted_action(self, point: Tensor) -> Action:
        action, (_, _, roots, _, *own) = working_copy(self.action), point.split(self.sizes)
        for name, values in self._parameters(own).items():
            action.get_parameter(name).copy_(values).requires_grad_(True)
        if len(roots):
            action.logits = torch.nn.Parameter(roots.square().clamp_min(1e-30).log())
        return action

    def pull(self, function: Batched, point: Tensor, cotangents: Tensor) -> Tensor:
        """``cotangents @ J`` for the function's Jacobian ``J``."""
        parts = cotangents.split(self.together)
        return torch.cat(
            [value_and_gradient(function, point.repeat(len(v), 1), v)[1] for v in parts]
        )

    def normal(self, function: Batched, point: Tensor) -> Tensor:
        """``J^T J``. Finite differences give ``J v``. Autograd then keeps the null space exact."""
        rows = []
        for steps in (_STEP * torch.eye(len(point), dtype=point.dtype)).split(self.together):
            slopes = (function(point + steps) - function(point - steps)) / (2 * _STEP)
            rows.append(self.pull(function, point, slopes))
        matrix = torch.cat(rows).nan_to_num()
        return (matrix + matrix.T) / 2

    def _with_own_parameters(self, signals: Tensor, own: list[Tensor]) -> tuple[Tensor, ...]:
        def call(signals: Tensor, *values: Tensor) -> Any:
            return torch.func.functional_call(self.action, self._parameters(values), (signals,))

        with suppress(RuntimeError), warnings.catch_warnings(action="ignore"):
            return tuple(torch.func.vmap(call)(signals, *own))
        # Not every orbit can be mapped, as when it fills a tensor in place.
        return tuple(map(torch.stack, zip(*map(call, signals, *own), strict=True)))

    def _parameters(self, values: Sequence[Tensor]) -> dict[str, Tensor]:
        return {n: v.view_as(p) for (n, p), v in zip(self._own.items(), values, strict=True)}

    def _frame(self) -> tuple[Tensor, Tensor]:
        """The signal whose orbit is nearest to the data's mean, and axes that whiten the orbit."""
        generator, cost = torch.Generator().manual_seed(0), self.cost
        base = 0.5 + torch.rand(self.d, dtype=torch.float64, generator=generator)
        size = (
            cost.centre.square().sum() + cost.whitening.square().sum(0).reciprocal().sum()
        ).sqrt()

        def orbit(signals: Tensor) -> tuple[Tensor, Tensor]:
            orbits, logs = self.action.forward(signals.view(-1, *self.action.shape))
            return orbits.flatten(2), (logs / 2).exp()[:, None]

        def whitened(signals: Tensor) -> Tensor:
            orbits, roots = orbit(signals * scale)
            return ((orbits - cost.centre) @ cost.whitening * roots).flatten(1)

        # An action need not be linear, so it is differentiated where its orbit has the data's size.
        scales = [float(size) * 10.0**power / self.d**0.5 for power in (0, *range(-8, 9))]
        misses = [
            (torch.mul(*orbit(base * own)).norm() / size).log().abs().round() for own in scales
        ]
        scale = scales[int(torch.stack(misses).nan_to_num(math.inf).argmin())]
        values, vectors = torch.linalg.eigh(self.normal(whitened, base))
        if not values[-1] > 0:
            raise ValueError("The orbit has no gradient in the signals. Compute it in torch.")
        axes = vectors * values.where(values > _NULL * values[-1], values[-1]).rsqrt()
        gradient = self.pull(whitened, base, whitened(base[None]))[0]
        return scale * (base - axes @ (gradient @ axes)), scale * axes


def value_and_gradient(
    function: Batched, points: Tensor, cotangents: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    with torch.enable_grad():
        values = function(points := points.detach().requires_grad_())
        if not values.requires_grad:
            return values, torch.zeros_like(points)
        cotangents = torch.ones_like(values) if cotangents is None else cotangents
        return values.detach(), torch.autograd.grad(values, points, cotangents)[0]


@dataclass(frozen=True, eq=False)
class Curvature:
    """What a Gauss-Newton matrix or a Fisher information says of the signals."""

    root: Tensor
    """``(n, rank)``: ``root @ root.T`` is a pseudo-inverse."""
    changes: Tensor
    """``(K d, rank)``: what each column of ``root`` does to the signals, less any turn."""
    undetermined: int
    """How many directions of the null space change the signals in that sense."""

    @classmethod
    def of(cls, matrix: Tensor, flat: FlatModel, point: Tensor) -> "Curvature":
        diagonal, split = matrix.diag().clone(), flat.sizes[0]
        diagonal[:split] = diagonal[:split].mean()
        # The distribution may have coordinates that hardly matter, but the signals must not.
        scales = diagonal.clamp_min(_NULL * diagonal.max() + 1e-300).rsqrt()
        values, vectors = torch.linalg.eigh(matrix * scales * scales[:, None])
        is_null, vectors = values <= _NULL * values[-1], scales[:, None] * vectors
        changes = flat.axes @ vectors[:split].view(flat.K, flat.d, -1)
        changes = flat.symmetry.without_turns(flat.signals(point).flatten(1), changes)
        null = torch.linalg.solve(flat.axes, changes[..., is_null]).flatten(0, 1) / scales[0]
        undetermined = int((torch.linalg.svdvals(null) > 0.01).sum())
        deviations = values[~is_null].rsqrt()
        changes = changes.flatten(0, 1)[:, ~is_null] * deviations
        return cls(vectors[:, ~is_null] * deviations, changes, undetermined)
