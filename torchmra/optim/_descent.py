"""One start of any model, by L-BFGS or by Adam."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from .._util.checks import in_double
from ._adam import adam_steps
from ._optimizer import RiemannianLBFGS
from ._parameters import FlatParameters
from ._ranks import Ranks, ranks_that_share

# Two evaluations may differ by this share, since a GPU adds in no fixed order.
_ROUNDING = 1e-4
# Noise alone seldom takes a mean so many standard errors from zero.
_DEVIATIONS = 4.0
# Of the L-BFGS that tests a minimum. It is short, since a model that Adam fits may be large.
_HISTORY = 10


@dataclass(frozen=True)
class ModelSettings:
    """Of the descent of a user's own model."""

    round: int = 20
    """Iterations between two logs of the cost, and between two tests of convergence."""
    gain: float = 1e-4
    """L-BFGS ends a start when a round gains less than this share of the cost."""
    final_gain: float = 1e-10
    """The same for the best start, which then goes on."""
    digits: float = 0.7
    """Where the cost falls toward zero, a start ends once this share of its digits is fixed."""
    spare_gain: float = 1e-3
    """A start has not converged if L-BFGS can still gain more than this share of the cost."""
    trial_iterations: int = 60
    """The most in which it tries. More find the gains of flatter valleys."""
    nudge: float = 3e-5
    """A point counts as stationary within about this share of the parameters' sizes."""
    nudges: int = 32
    draws: int = 64
    """So many random nudges test that, and so many draws average a random cost's gradient."""
    adam_rate: float = 0.05
    """Unless the user gives one."""


@dataclass(eq=False)
class ModelDescent:
    """Whatever interrupts it, :meth:`restore` gives parameters whose cost is ``cost``."""

    parameters: list[Tensor]
    compute_cost: Callable[[], Tensor]
    report: Callable[[], None]
    """Called after each round."""
    settings: ModelSettings
    cost: float = math.inf
    has_ended: bool = False
    """Whether the last descent came to rest, and was not cut short by its limit or by NaN."""
    _first_cost: float = math.nan
    _first_sizes: Tensor | None = None
    _kept: list[Tensor] = field(default_factory=list)
    _ranks: Ranks | None = None

    def lbfgs(self, iterations: int, lr: float, *, final: bool) -> None:
        """A start need only be good enough to be ranked. The ``final`` descent goes on from it."""
        settings = self.settings
        least_gain = settings.final_gain if final else settings.gain
        least_change = 0.0 if final else self._eps**settings.digits
        optimizer = RiemannianLBFGS(self.parameters, lr, tolerance_change=least_change)
        if not final:
            self._check_repeatable()
        for done in range(0, iterations, settings.round):
            goal, before = min(done + settings.round, iterations), self.cost
            optimizer.param_groups[0]["max_iter"] = goal - done
            optimizer.step(lambda: self._evaluate(keep_lowest=True))
            self.report()
            has_stopped = optimizer.state[self.parameters[0]].get("n_iter", 0) < goal
            self.has_ended = has_stopped or before - self.cost <= least_gain * self._scale
            self.has_ended &= math.isfinite(self.cost)
            if has_stopped or self.has_ended:
                break

    def adam(self, iterations: int, lr: float) -> None:
        """The rate falls along a cosine. The cost may be random, so the last point is kept."""
        rates = [(parameter, lr) for parameter in self.parameters]
        for step in adam_steps(rates, iterations, lambda done: math.cos(math.pi / 2 * done) ** 2):
            if not math.isfinite(self._evaluate(keep_lowest=False)):
                return
            if step % self.settings.round == 0:
                self.report()
        self.has_ended = True

    @torch.no_grad()
    def is_at_minimum(self) -> bool:
        """Whether it ended at a local minimum. That the cost stopped falling does not show it."""
        self.restore()
        if not self.has_ended:
            return False
        flat, generator = FlatParameters(self.parameters), torch.Generator().manual_seed(0)
        assert self._first_sizes is not None
        # A coordinate at zero takes its size from the others, or from where they began.
        sizes = flat.magnitudes().maximum(self._first_sizes)
        sizes = flat.values().abs() + 0.01 * sizes.where(sizes > 0, 1.0)
        share = max(self.settings.nudge, self._eps**0.5)

        def nudge() -> None:
            noise = torch.randn(sizes.shape, generator=generator, device="cpu")
            step = share * sizes * noise.to(sizes)
            # A nearly singular matrix goes far in its own metric, by a small change of its entries.
            flat.move(step / max(flat.stride(step) / share**0.5, 1))

        try:
            is_random = self.is_random()
            negligible = share**2 * self._scale / sizes
            if not self._is_stationary(flat, nudge, negligible, is_random):
                return False
            if is_random:
                return True
            rise, gain = self._rise_and_gain(nudge)
            # Far along a valley that has no end, rounding hides its slope behind its walls.
            has_run_away = bool((share * sizes > self._first_sizes.clamp_min(1)).any())
            if has_run_away and not rise < self._first_cost - self.cost:
                return False
            # Where the cost falls toward zero, a gain counts only if it beats the nudge's rise.
            rounding = 4 * self._eps * abs(self.cost)
            return gain <= max(self.settings.spare_gain * self._scale, rounding, rise)
        finally:
            self.restore()

    def is_random(self) -> bool:
        return _differ(self._cost_and_gradient(), self._cost_and_gradient())

    def gradient_norm(self) -> float:
        gradient = FlatParameters(self.parameters).gradient()
        return float(torch.linalg.vector_norm(in_double(gradient)))

    @torch.no_grad()
    def restore(self) -> None:
        for parameter, values in zip(self.parameters, self._kept, strict=False):
            parameter.copy_(values)
            parameter.grad = None

    def _is_stationary(
        self, flat: FlatParameters, nudge: Callable[[], None], negligible: Tensor, is_random: bool
    ) -> bool:
        """Whether each entry of the gradient is small beside what nudges and chance do to it.

        Neither the cost's scale nor a constant in it matters to that. A slope without end fails,
        and so does one that leads into NaN.
        """

        def gradient() -> Tensor:
            cost = self._cost_and_gradient()
            return in_double(flat.gradient()) + 0 * cost

        draws, nudges = self.settings.draws if is_random else 1, self.settings.nudges
        mean = sum((gradient() for _ in range(1, draws)), gradient()) / draws
        squares = torch.zeros_like(mean)
        for _ in range(nudges):
            nudge()
            squares += (gradient() - mean).square()
        if not squares.any() and self.cost == self._first_cost:
            return False  # It began on a plateau, and never moved.
        # By chance, the largest of n entries is about sqrt(2 log n) deviations from zero.
        deviations = _DEVIATIONS + math.sqrt(2 * math.log(mean.numel()))
        limits = deviations * (squares / (nudges * draws)).sqrt() + in_double(negligible)
        return bool(((mean.abs() <= limits) & limits.isfinite()).all())

    def _rise_and_gain(self, nudge: Callable[[], None]) -> tuple[float, float]:
        """What a nudge costs, and what L-BFGS then gains, as from a saddle or in a flat valley."""
        costs: list[float] = []

        def closure() -> float:
            costs.append(self._cost_and_gradient())
            return costs[-1]

        nudge()
        iterations = self.settings.trial_iterations
        RiemannianLBFGS(self.parameters, 1.0, iterations, history_size=_HISTORY).step(closure)
        return costs[0] - self.cost, max(0.0, *(self.cost - cost for cost in costs))

    @torch.enable_grad()
    def _cost_and_gradient(self) -> float:
        for parameter in self.parameters:
            parameter.grad = None
        if self._ranks is None:
            with ranks_that_share(self.parameters) as self._ranks:
                cost = self.compute_cost()
        else:
            cost = self.compute_cost()
        if cost.requires_grad:
            cost.backward(inputs=self.parameters)
        if all(parameter.grad is None for parameter in self.parameters):
            raise ValueError(
                "The cost has no gradient in the model's parameters. Compute it in torch, from the "
                "model that cost is given."
            )
        return self._ranks.mean(cost)

    def _evaluate(self, *, keep_lowest: bool) -> float:
        cost = self._cost_and_gradient()
        if not self._kept and not math.isfinite(self.gradient_norm()):
            return math.nan  # No optimiser could leave this start.
        if math.isfinite(cost) and (cost < self.cost or not keep_lowest):
            if not self._kept:
                self._first_cost = cost
                self._first_sizes = FlatParameters(self.parameters).magnitudes()
            self._kept, self.cost = [p.detach().clone() for p in self.parameters], cost
        return cost

    def _check_repeatable(self) -> None:
        """A line search on a random cost soon finds no lower point."""
        first, second = (self._evaluate(keep_lowest=True) for _ in range(2))
        if _differ(first, second):
            raise ValueError(
                f"The cost gave {first:.6g} and then {second:.6g} for the same model, but L-BFGS "
                "needs one with no random part. Use optimizer='adam', or turn off any dropout."
            )

    @property
    def _eps(self) -> float:
        return max(torch.finfo(parameter.dtype).eps for parameter in self.parameters)

    @property
    def _scale(self) -> float:
        """What gains are measured by. A constant in the cost must not make them look small."""
        return max(min(abs(self.cost), self._first_cost - self.cost), 0.0)


def _differ(first: float, second: float) -> bool:
    return abs(first - second) > _ROUNDING * abs(first)
