"""What the data can tell: the test of a fit, its expected error, and the bounds."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from .._util.checks import MAX_K
from ..optim import FitOptions
from ..selection import DEVIATIONS, Check, Verdict
from ._action import Action, Atoms, orbit_shape, working_copy
from ._cost import PlainCost
from ._flat import Curvature, FlatModel, value_and_gradient
from ._likelihood import fisher_information, simulated
from ._moments import Central, MomentPlan

# The cost of exact moments that counts as zero.
EXACT = 1e-12
# The bootstrap: more replicates and rows give steadier thresholds and errors.
_REPLICATES, _ROWS = 64, 256
_BOUND_ROWS = 20_000
# Above this expected error, of signals less their mean, the linearisation means nothing.
_VAGUE = 0.3


@dataclass(frozen=True, eq=False)
class ActionFit:
    flat: FlatModel
    point: Tensor
    verdict: Verdict
    expected_error: float
    cost: float
    converged: bool = True
    start_costs: Tensor | None = None
    """These and the rest are as in ``FitResult``."""
    costs_by_K: Tensor | None = None
    log_posterior: Tensor | None = None
    passes: int = 0
    sample_count: int | None = None
    fallback: str | None = None

    @property
    def signals(self) -> Tensor:
        return self.flat.signals(self.point)

    @property
    def matches(self) -> bool:
        """Whether its moments are the data's, though those may not determine it."""
        return not {"moments", "action_drift"} & self.verdict.failed.keys()

    def plus(self, *checks: Check) -> "ActionFit":
        return replace(self, verdict=self.verdict.plus(*checks))


@dataclass(frozen=True, eq=False)
class Linearisation:
    """The moments near a point, and a parametric bootstrap of a fit to them."""

    flat: FlatModel
    point: Tensor
    count: float | None
    generator: torch.Generator

    @cached_property
    def curvature(self) -> Curvature:
        return Curvature.of(self.flat.normal(self.flat.features, self.point), self.flat, self.point)

    @cached_property
    def _features(self) -> Tensor:
        return self.flat.features(self.point[None])

    @cached_property
    def _replicates(self) -> tuple[Tensor, Tensor]:
        """The moments' sampling errors, and the part of each that a fit takes up, on ``root``."""
        flat, errors = self.flat, []
        rows, weights = simulated(flat, self.point, _REPLICATES * _ROWS, self.generator)
        signs = 2 * torch.randint(2, weights.shape, generator=self.generator) - 1
        factors = signs * (weights / (_ROWS * (self.count or math.inf))).sqrt()
        for own, shares in zip(rows.split(_ROWS), factors.split(_ROWS), strict=True):
            errors.append(flat.cost.of_atoms(Atoms(own, shares))[0] - shares.sum() * self._features)
        return torch.cat(errors), self._taken_up(torch.cat(errors))

    @cached_property
    def _products(self) -> tuple[Tensor, Tensor]:
        """The replicates' inner products: of what a fit leaves, and of what it takes up."""
        errors, taken = self._replicates
        return errors @ errors.T - taken @ taken.T, taken @ taken.T

    @property
    def gain_limit(self) -> float:
        """By how much the true signals' cost may exceed the least."""
        return _limit(self._products[1]) + EXACT

    def judged(self, slack: float = 1.0) -> tuple[ActionFit, float]:
        """The fit, and how far its signals are from the nearest minimum, relative to their size.

        What a Gauss-Newton step would leave of the cost tests the model. What the step would gain
        tests the point, for which ``slack`` raises the limit.
        """
        residual = self._features - self.flat.cost.target
        step, cost = self._taken_up(residual), float(residual.square().sum())
        gain, left = float(step.square().sum()), self._products[0]
        # Where the unknowns are as many as the moments, nothing is left but rounding.
        least = EXACT + 1e-3 * float(self._products[1].diag().mean())
        checks = (
            Check("moments", cost - gain, _limit(left) + least),
            Check("action_drift", gain, slack * self.gain_limit),
        )
        misfit = self.count and max(cost - gain, 0) / (float(left.diag().mean()) + least)
        size, changes = float(self.flat.signals(self.point).norm()), self.curvature.changes
        error = float((self._replicates[1] @ changes.T).square().sum(1).mean().sqrt()) / size
        fit = ActionFit(self.flat, self.point, Verdict(checks, misfit), error, cost)
        return fit, float((step @ changes.T).norm()) / size

    def _taken_up(self, residuals: Tensor) -> Tensor:
        return self.flat.pull(self.flat.features, self.point, residuals) @ self.curvature.root


def _limit(products: Tensor) -> float:
    """A value that the squared norm of a replicate hardly ever exceeds, by Wilson and Hilferty.

    Its variance is twice the mean squared product of two replicates. That is steadier than the
    norms' own spread, which gives the error of their mean.
    """
    norms, B = products.diag(), len(products)
    variance = 2 * (products - norms.diag()).square().sum() / (B * (B - 1)) + norms.var() / B
    mean = float(norms.mean())
    return mean * (1 + DEVIATIONS * float(variance.sqrt()) / (3 * mean)) ** 3 if mean > 0 else 0.0


def with_uniqueness(fit: ActionFit, curvature: Curvature, code: str) -> ActionFit:
    """With the checks that the signals are determined: at all, and by so many observations."""
    if curvature.undetermined:
        return replace(fit, expected_error=math.inf).plus(Check(code, curvature.undetermined, 0))
    return fit.plus(Check("vague", centred(fit.signals, fit.expected_error), _VAGUE))


def centred(signals: Tensor, error: float) -> float:
    """A relative error, made relative to what varies. An offset does not flatter it then."""
    spread = signals - signals.mean() if signals.numel() > 1 else signals
    return error * float(signals.norm() / spread.norm().clamp_min(1e-300))


def likelihood_error(curvature: Curvature, signals: Tensor, count: float) -> float:
    """From the Fisher information of one row."""
    return float(curvature.changes.norm() / signals.norm()) / math.sqrt(count)


def _at_truth(
    action: Action, signals: Tensor, weights: Tensor | None, options: FitOptions
) -> tuple[FlatModel, Tensor]:
    assert options.sigma is not None
    atoms = Atoms.of(working_copy(action), signals, weights)
    cost = PlainCost(Central.of_atoms(atoms, options.sigma, MomentPlan(2)))
    flat = FlatModel(action, len(signals), cost, options)
    return flat, flat.encode(signals, weights, options.sigma**2)


@torch.no_grad()
def least_error(action: Action, signals: Tensor, n: int, sigma: float, weights: Tensor) -> float:
    """The Cramér-Rao bound."""
    flat, point = _at_truth(action, signals, weights, FitOptions(K=len(signals), sigma=sigma))
    information = fisher_information(flat, point, _BOUND_ROWS, torch.Generator().manual_seed(0))
    curvature = Curvature.of(information, flat, point)
    if curvature.undetermined:
        return math.inf
    # The information is that of the least noise that a likelihood needs, if sigma is lower.
    return likelihood_error(curvature, signals, n) * min(sigma / flat.least_variance**0.5, 1)


@torch.no_grad()
def most_classes(action: Action, known_weights: bool, order: int) -> int:
    """The largest K at which the Jacobian of the moments has full rank, at random signals."""
    MomentPlan.checked(order, None, orbit_shape(action)[1:])
    low, high = 0, MAX_K + 1
    while high - low > 1:
        K = min(low + max(low // 2, 1), (low + high) // 2)
        low, high = (K, high) if _is_determined(action, K, known_weights, order) else (low, K)
    return low


def _is_determined(action: Action, K: int, known_weights: bool, order: int) -> bool:
    """The moments of a few random projections have the same rank as all, and cost far less."""
    generator = torch.Generator().manual_seed(0)
    signals = torch.randn(K, *action.shape, dtype=torch.float64, generator=generator)
    weights = (0.3 * torch.randn(K, dtype=torch.float64, generator=generator)).softmax(0)
    options = FitOptions(K=K, sigma=1.0, weights=weights if known_weights else None)
    flat, point = _at_truth(action, signals, weights, options)
    point.split(flat.sizes)[2].normal_(1, 0.3, generator=generator)
    directions = torch.randn(3 * flat.n, flat.D, 1, dtype=torch.float64, generator=generator)

    def gradients(part: Tensor) -> Tensor:
        def moments(points: Tensor) -> Tensor:
            atoms = flat.atoms(points)
            along: Tensor = (atoms.values - flat.cost.centre) @ (
                flat.cost.whitening @ part / flat.D**0.5
            )
            return (atoms.probabilities * (0.3 + along[..., 0]) ** order).sum(1)

        return value_and_gradient(moments, point.repeat(len(part), 1))[1]

    jacobian = torch.cat([gradients(part) for part in directions.split(flat.together)])
    return not Curvature.of(jacobian.T @ jacobian, flat, point).undetermined
