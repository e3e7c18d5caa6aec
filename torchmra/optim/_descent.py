"""One start of any model, by L-BFGS or by Adam."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from .._util.checks import in_double
from ..loss import import_geoopt
from ._flat import FlatParameters, manifold_of
from ._optimizer import RiemannianLBFGS

# The cost is logged, and convergence is tested, after every so many iterations.
_ROUND = 20
# L-BFGS ends when a round gains less than this share of the cost.
_GAIN, _FINAL_GAIN = 1e-4, 1e-10
# Where the cost falls toward zero, a start ends once this share of the parameters' digits is fixed.
_DIGITS = 0.7
# Adam has converged if the last tenth of its steps gains less than this share.
_ADAM_GAIN = 1e-3
# Two evaluations may differ by this share, since a GPU adds in no fixed order.
_ROUNDING = 1e-4


@dataclass(eq=False)
class Descent:
    """Whatever interrupts it, :meth:`restore` gives parameters whose cost is ``cost``."""

    parameters: list[Tensor]
    compute_cost: Callable[[], Tensor]
    report: Callable[[], None]
    """Called after each round."""
    cost: float = math.inf
    converged: bool = False
    _first_cost: float = math.nan
    _kept: list[Tensor] = field(default_factory=list)

    def lbfgs(self, iterations: int, lr: float, *, final: bool) -> None:
        """A start need only be good enough to be ranked. The ``final`` descent goes on from it."""
        eps = max(torch.finfo(parameter.dtype).eps for parameter in self.parameters)
        least_gain, least_change = (_FINAL_GAIN, 0.0) if final else (_GAIN, eps**_DIGITS)
        optimizer = RiemannianLBFGS(self.parameters, lr, tolerance_change=least_change)
        if not final:
            self._check_repeatable()
        for done in range(0, iterations, _ROUND):
            goal = min(done + _ROUND, iterations)
            optimizer.param_groups[0]["max_iter"] = goal - done
            before = float(optimizer.step(lambda: self._evaluate(keep_lowest=True)).detach())
            self.report()
            has_stopped = optimizer.state[self.parameters[0]]["n_iter"] < goal
            self.converged = has_stopped or self._has_stalled(before, least_gain)
            if self.converged:
                break

    def adam(self, iterations: int, lr: float) -> None:
        """The rate falls along a cosine. The cost may be random, so the last point is kept."""
        free = [parameter for parameter in self.parameters if manifold_of(parameter) is None]
        bound = [parameter for parameter in self.parameters if manifold_of(parameter) is not None]
        # geoopt's Adam does not converge on complex parameters, so it only gets those that need it.
        settings = {"lr": lr, "betas": (0.9, 0.99), "eps": 1e-12}
        optimizers = [torch.optim.Adam([{"params": free, **settings}])] if free else []
        optimizers += [import_geoopt().optim.RiemannianAdam(bound, **settings)] if bound else []
        before = math.inf
        for step in range(iterations):
            if not self._evaluate(keep_lowest=False).isfinite():
                return
            if step <= 0.9 * iterations:
                before = self.cost
            if step % _ROUND == 0:
                self.report()
            rate = lr * math.cos(math.pi / 2 * step / iterations) ** 2
            for optimizer in optimizers:
                optimizer.param_groups[0]["lr"] = rate
                optimizer.step()
        self.converged = self._has_stalled(before, _ADAM_GAIN)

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
