"""One start of any model, by L-BFGS or by Adam."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from .._util.checks import in_double
from ._adam import adam_steps
from ._optimizer import FlatParameters, RiemannianLBFGS

# Two evaluations may differ by this share, since a GPU adds in no fixed order.
_ROUNDING = 1e-4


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
    adam_gain: float = 1e-3
    """Adam has converged if the last tenth of its steps gains less than this share."""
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
    converged: bool = False
    _first_cost: float = math.nan
    _kept: list[Tensor] = field(default_factory=list)

    def lbfgs(self, iterations: int, lr: float, *, final: bool) -> None:
        """A start need only be good enough to be ranked. The ``final`` descent goes on from it."""
        settings = self.settings
        eps = max(torch.finfo(parameter.dtype).eps for parameter in self.parameters)
        least_gain = settings.final_gain if final else settings.gain
        least_change = 0.0 if final else eps**settings.digits
        optimizer = RiemannianLBFGS(self.parameters, lr, tolerance_change=least_change)
        if not final:
            self._check_repeatable()
        for done in range(0, iterations, settings.round):
            goal = min(done + settings.round, iterations)
            optimizer.param_groups[0]["max_iter"] = goal - done
            before = float(optimizer.step(lambda: self._evaluate(keep_lowest=True)).detach())
            self.report()
            has_stopped = optimizer.state[self.parameters[0]]["n_iter"] < goal
            self.converged = has_stopped or self._has_stalled(before, least_gain)
            if self.converged:
                break

    def adam(self, iterations: int, lr: float) -> None:
        """The rate falls along a cosine. The cost may be random, so the last point is kept."""
        rates, before = [(parameter, lr) for parameter in self.parameters], math.inf
        for step in adam_steps(rates, iterations, lambda done: math.cos(math.pi / 2 * done) ** 2):
            if not self._evaluate(keep_lowest=False).isfinite():
                return
            if step <= 0.9 * iterations:
                before = self.cost
            if step % self.settings.round == 0:
                self.report()
        self.converged = self._has_stalled(before, self.settings.adam_gain)

    def gradient_norm(self) -> float:
        gradient = FlatParameters(self.parameters).gradient()
        return float(torch.linalg.vector_norm(in_double(gradient)))

    @torch.no_grad()
    def restore(self) -> None:
        for parameter, values in zip(self.parameters, self._kept, strict=False):
            parameter.copy_(values)
            parameter.grad = None

    def _evaluate(self, *, keep_lowest: bool) -> Tensor:
        for parameter in self.parameters:
            parameter.grad = None
        cost = self.compute_cost()
        if cost.requires_grad:
            cost.backward(inputs=self.parameters)
        if all(parameter.grad is None for parameter in self.parameters):
            raise ValueError(
                "The cost has no gradient in the model's parameters. Compute it in torch, from the "
                "model that cost is given."
            )
        value = float(cost.detach())
        if not self._kept and not math.isfinite(self.gradient_norm()):
            value = math.nan  # No optimiser could leave this start, so it would seem converged.
        if math.isfinite(value) and (value < self.cost or not keep_lowest):
            self._first_cost = self._first_cost if self._kept else value
            self._kept, self.cost = [p.detach().clone() for p in self.parameters], value
        return cost

    def _check_repeatable(self) -> None:
        """A line search on a random cost soon finds no lower point, and would seem converged."""
        first, second = (float(self._evaluate(keep_lowest=True).detach()) for _ in range(2))
        if abs(first - second) > _ROUNDING * abs(first):
            raise ValueError(
                f"The cost gave {first:.6g} and then {second:.6g} for the same model, but L-BFGS "
                "needs one with no random part. Use optimizer='adam', or turn off any dropout."
            )

    def _has_stalled(self, before: float, tolerance: float) -> bool:
        # A constant in the cost must not make gains look small, so the whole gain bounds the scale.
        scale = min(abs(self.cost), self._first_cost - self.cost)
        return before - self.cost <= tolerance * scale
