"""What the data can tell: the test of a fit, its expected error, and the bounds."""

import math
from dataclasses import dataclass, replace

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
# Above this expected error of a signal, relative to the signals' spread, the true one may be many
# times as large.
_VAGUE = 0.15


@dataclass(frozen=True, eq=False)
class ActionFit:
    flat: FlatModel
    point: Tensor
    verdict: Verdict
    cost: float
    expected_error: float = math.inf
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
        """Whether it explains the data, though that may not determine it."""
        return not {"unexplained", "action_drift", "one_more_class"} & self.verdict.failed.keys()

    def plus(self, *checks: Check) -> "ActionFit":
        return replace(self, verdict=self.verdict.plus(*checks))

    def with_errors(self, variances: Tensor, undetermined: int, code: str) -> "ActionFit":
        """From those of the signals' numbers. It fails if these are undetermined, or vague."""
        if undetermined:
            return replace(self, expected_error=math.inf).plus(Check(code, undetermined, 0))
        errors = variances.view(self.flat.K, -1).sum(1).sqrt() / self.signals.norm()
        worst = centred(self.signals, float(errors.max()) * math.sqrt(self.flat.K))
        return replace(self, expected_error=float(errors.norm())).plus(
            Check("vague", worst, _VAGUE)
        )


class Linearisation:
    """The moments near a point, and a parametric bootstrap of a fit to them."""

    def __init__(
        self, flat: FlatModel, point: Tensor, count: float | None, generator: torch.Generator
    ) -> None:
        curvature = Curvature.of(flat.normal(flat.features, point), flat, point)
        residual = flat.features(point[None]) - flat.cost.target
        errors = _sampling_errors(flat, point, count, generator)
        # Of each residual, the part that a Gauss-Newton step takes up.
        taken = flat.pull(flat.features, point, torch.cat([residual, errors])) @ curvature.root
        own, gains = taken[0], taken[1:] @ taken[1:].T
        self._flat, self._point, self._count = flat, point, count
        self._cost, self._gain = float(residual.square().sum()), float(own.square().sum())
        self._left = errors @ errors.T - gains
        self.undetermined = curvature.undetermined
        self.step, self.change = curvature.root @ own, curvature.changes @ own
        """From the nearest minimum: of the point, and of the signals."""
        # Weights from the data's own covariance shrink a fit by about this share.
        bias, signals = flat.D / (count or math.inf), flat.signals(point)
        self._bias = 2 * bias * float(flat.cost.target.norm())
        self.variances = (taken[1:] @ curvature.changes.T).square().mean(0)
        self.variances += (bias * signals.flatten() / centred(signals, 1)).square()
        """Of the signals' numbers, in a fit of the moments."""
        self.gain_limit = _limit(gains) + EXACT
        """By how much the true signals' cost may exceed the least."""

    def fit(self, slack: float = 1.0) -> ActionFit:
        """What a step would leave tests the model. What it would gain tests the point."""
        # Where the unknowns are as many as the moments, nothing is left but rounding.
        left, least = max(self._cost - self._gain, 0), EXACT + 1e-3 * self.gain_limit
        checks = (
            Check("unexplained", left, _limit(self._left) + least),
            Check(
                "action_drift", self._gain, slack * (math.sqrt(self.gain_limit) + self._bias) ** 2
            ),
        )
        misfit = self._count and left / (float(self._left.diag().mean()) + least)
        return ActionFit(self._flat, self._point, Verdict(checks, misfit), self._cost)


def _sampling_errors(
    flat: FlatModel, point: Tensor, count: float | None, generator: torch.Generator
) -> Tensor:
    """``(B, T)``: draws with the covariance of the measured features, from simulated rows."""
    cost = flat.cost
    if count is None:
        return torch.zeros_like(cost.target).expand(2, -1)
    rows, weights = simulated(flat, point, _REPLICATES * _ROWS, generator)
    # The data's own whitening made them white by force, so these rows are made so too.
    atoms, noise = flat.atoms(point[None]), flat.variance(point).relu().sqrt()
    model = Central.of_atoms(atoms, noise, MomentPlan(2))
    values, vectors = torch.linalg.eigh(cost.whitening.T @ model.covariance[0] @ cost.whitening)
    correction = vectors * values.clamp_min(0.1).rsqrt() @ vectors.T
    white = (rows - model.mean) @ (cost.whitening @ correction)
    rows = cost.centre + white @ torch.linalg.inv(cost.whitening)
    signs = 2 * torch.randint(2, weights.shape, generator=generator) - 1
    factors, weights = (signs * weights.sqrt()).view(-1, _ROWS), weights.view(-1, _ROWS)
    factors = factors - weights * factors.sum(1, True) / weights.sum(1, True)  # Less their mean.
    groups = map(Atoms, rows.split(_ROWS), factors / math.sqrt(_ROWS * count))
    return torch.stack([cost.of_atoms(group)[0] for group in groups])


def _limit(products: Tensor) -> float:
    """A value that the squared norm of a replicate hardly ever exceeds, by Wilson and Hilferty.

    Its variance is twice the mean squared product of two replicates. That is steadier than the
    norms' own spread, which gives the error of their mean.
    """
    norms, B = products.diag(), len(products)
    variance = 2 * (products - norms.diag()).square().sum() / (B * (B - 1)) + norms.var() / B
    mean = float(norms.mean())
    return mean * (1 + DEVIATIONS * float(variance.sqrt()) / (3 * mean)) ** 3 if mean > 0 else 0.0


def centred(signals: Tensor, error: float) -> float:
    """A relative error, made relative to what varies. Any axis may be one of channels."""
    axes = [(0, axis) for axis in range(1, signals.ndim) if signals.shape[axis] > 2]
    spread = (
        min((signals - signals.mean(own, True)).norm() for own in axes) if axes else signals.norm()
    )
    return error * float(signals.norm() / spread.clamp_min(1e-300))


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
    share = min(sigma / math.sqrt(flat.least_variance), 1)
    return share * float(curvature.changes.norm() / signals.norm()) / math.sqrt(n)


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
