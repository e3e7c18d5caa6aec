"""L-BFGS as a torch optimiser, for any parameters and any cost."""

import math
from collections.abc import Callable
from copy import deepcopy
from operator import itemgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._util.checks import check_count, check_number
from .._util.storage import FORMAT_VERSIONS
from ._lbfgs import History
from ._parameters import FlatParameters
from ._ranks import ranks_that_share

# The weak Wolfe conditions: a step must lower the cost by the first share of what its slope
# promises, and leave at most the second share of that slope.
_DECREASE, _CURVATURE = 1e-4, 0.9
# Each trial of a line search may lengthen the step fourfold, or shorten it tenfold.
_TRIALS = 25
# A gain is clear of the cost's rounding if it is this many times larger.
_CLEAR_GAIN = 16
# The longest first step in a manifold's own metric; later ones may double. Positive definite
# matrices change exponentially along it, and would soon overflow or be singular.
_STRIDE = 2.0


class _Point(NamedTuple):
    cost: float
    gradient: Tensor
    """In a line search, transported to the point before."""
    step: Tensor
    """From the point before."""


class RiemannianLBFGS(torch.optim.Optimizer):
    """L-BFGS that keeps each of geoopt's ``ManifoldParameter`` on its manifold.

    It is used like ``torch.optim.LBFGS``, and takes plain and complex parameters too. Each step
    is retracted onto the manifold. A line search sets its length, so the cost never rises. Nothing
    depends on the cost's scale, and each coordinate's scale is learned along the way. A parameter
    that is frozen, or gets no gradient, stays as it is.

    If the closure calls a ``DistributedDataParallel`` module, the ranks' costs are averaged as
    their gradients are, so all ranks take the same steps. A closure that averages the gradients
    in another way must average the cost too.

    Parameters
    ----------
    params : iterable
        The parameters, or groups of them. All groups must have the same settings.
    lr : float
        The length of step that each line search tries first. It seldom needs changing.
    max_iter : int
        The most iterations in one call of :meth:`step`.
    history_size : int
        How many steps to remember. Each takes two copies of the parameters.
    tolerance_change : float
        A call of :meth:`step` ends early if no lower cost can be found, or if no parameter would
        change by more than this share of its largest entry.

    Examples
    --------
    >>> loss = mra.MomentLoss(mra.Moments.from_signals(torch.randn(2, 20)), sigma=0.0)
    >>> model = mra.HeteroMRAModel(20, 2)
    >>> optimizer = mra.RiemannianLBFGS(model.parameters())
    >>> def closure():
    ...     optimizer.zero_grad()
    ...     cost = loss(model.signals, model.weights)
    ...     cost.backward()
    ...     return cost
    >>> costs = [optimizer.step(closure).item() for _ in range(3)]
    >>> costs[2] < costs[1] < costs[0]
    True
    """

    _moved: list[int] | None = None
    """The parameters that the history is of."""

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        max_iter: int = 20,
        *,
        history_size: int = 50,
        tolerance_change: float = 0.0,
    ) -> None:
        settings = {
            "lr": check_number(lr, "lr", positive=True),
            "max_iter": check_count(max_iter, "max_iter"),
            "history_size": check_count(history_size, "history_size"),
            "tolerance_change": check_number(tolerance_change, "tolerance_change"),
        }
        super().__init__(params, settings)
        self._settings()

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Make up to ``max_iter`` iterations.

        If ``closure`` raises, as on Ctrl-C, the parameters stay at the last accepted point.

        Parameters
        ----------
        closure : callable
            Clears the gradients, computes the cost, calls its ``backward`` and returns it. The
            cost must be the same function of the parameters throughout one call of ``step``.

        Returns
        -------
        Tensor
            The cost before the first iteration, as from torch's own optimisers.
        """
        if closure is None:
            raise TypeError("RiemannianLBFGS.step needs a closure that computes the cost again.")
        lr, max_iter, history_size, tolerance = self._settings()
        parameters = [parameter for group in self.param_groups for parameter in group["params"]]
        closure, state = torch.enable_grad()(closure), self.state[parameters[0]]
        with ranks_that_share(parameters) as ranks:
            first_cost = closure()
        moving = [own for own in parameters if own.requires_grad and own.grad is not None]
        if not any(own.numel() for own in moving):
            return first_cost
        flat = FlatParameters(moving)

        def evaluate(step: Tensor) -> _Point:
            flat.move(step)
            return _Point(ranks.mean(closure()), flat.gradient_at_origin(), step)

        gradient = flat.gradient()
        point = _Point(ranks.mean(first_cost), gradient, torch.zeros_like(gradient))
        has_changed = self._moved not in (None, moved := [id(own) for own in moving])
        history = None if has_changed else _restored(state, gradient, history_size)
        self._moved = moved
        negligible = max(tolerance, torch.finfo(gradient.dtype).eps) * flat.magnitudes()
        n_iter = state.get("n_iter", 0)
        try:
            for _ in range(max_iter):
                is_fresh = history is None
                history = history or _fresh_history(flat, point.gradient, history_size)
                metric = flat.steepest if flat.curved else None
                direction = history.direction(point.gradient, gradient.is_cpu, metric)
                if not is_fresh and (direction.abs() <= negligible).all():
                    break
                stride, most = flat.stride(direction), max(_STRIDE, 2 * flat.stride(point.step))
                longest = most / stride if stride else math.inf
                length = min(lr, longest)
                if is_fresh:
                    length = _telling_length(evaluate, point, direction, length, longest)
                found = _line_search(evaluate, point, direction, length, longest)
                if found is None:
                    history = None  # It may have misled, so steepest descent is tried next.
                    if is_fresh:
                        break
                else:
                    _remember(history, flat, point, found)
                    point = _transported(history, flat, found)
                    flat.set_origin()
                n_iter += 1
        finally:
            flat.return_to_origin()
            state.clear()
            state.update(vars(history) if history else {})
            state.update(n_iter=n_iter, version=FORMAT_VERSIONS["optimizer"])
        return first_cost

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from where a state was taken.

        Parameters
        ----------
        state_dict : dict
            From ``state_dict()`` of an optimiser of this class, with parameters of the same shapes.
        """
        for state in state_dict["state"].values():
            if state.get("version", math.inf) > FORMAT_VERSIONS["optimizer"]:
                raise ValueError(
                    "This state is of another optimiser, or of a newer torchmra. Load it into "
                    "that optimiser, or upgrade torchmra."
                )
        # The history is updated in place, so two optimisers must not share one.
        super().load_state_dict(deepcopy(state_dict))

    def _settings(self) -> tuple[float, int, int, float]:
        read = itemgetter("lr", "max_iter", "history_size", "tolerance_change")
        settings: set[tuple[float, int, int, float]] = set(map(read, self.param_groups))
        if len(settings) > 1:
            raise ValueError(
                "RiemannianLBFGS moves all parameters in one line search, so give every group the "
                "same settings."
            )
        return settings.pop()


def _restored(state: dict[str, Any], gradient: Tensor, size: int) -> History | None:
    """The history of earlier steps, unless parameters have been added or its size has changed."""
    if "steps" not in state or state["steps"].shape != (size, *gradient.shape):
        return None
    tensors = (state[name].to(gradient) for name in ("steps", "changes", "inverses", "gammas"))
    steps, changes, inverses, gammas = tensors
    return History(steps, changes, inverses, gammas, state["newest"])


def _fresh_history(flat: FlatParameters, gradient: Tensor, size: int) -> History:
    """Its first direction is downhill, and of length one in units of the parameters' sizes.

    No unit is under one, since a parameter that starts near zero may have far to go. A manifold
    with a metric of its own has that metric's unit.
    """
    history, units = History.empty(gradient, size), flat.magnitudes().clamp_min(1)
    scaled = units * gradient
    for places in flat.curved:
        units[:, places], scaled[:, places] = 1.0, 0.0
    length = torch.linalg.vector_norm(scaled)
    for places in flat.curved:
        square = torch.linalg.vecdot(gradient[0, places], flat.steepest(gradient)[0, places])
        length = length.hypot(square.clamp_min(0).sqrt())
    history.gammas = units.square() / length
    return history


def _remember(history: History, flat: FlatParameters, before: _Point, after: _Point) -> None:
    step, change = after.step, after.gradient - before.gradient
    curvature = float(torch.linalg.vecdot(step, change))
    if not curvature > 0:
        return
    history.newest = newest = (history.newest + 1) % len(history.steps)
    history.steps[newest], history.changes[newest] = step, change
    history.inverses[newest] = 1 / curvature
    if not flat.curved:
        history.gammas = _updated_diagonal(history.gammas, step, change)
        return
    # A manifold's own metric sets its coordinates' scales, up to one factor.
    is_free, gammas = torch.ones_like(step, dtype=torch.bool), history.gammas.clone()
    for places in flat.curved:
        own, is_free[:, places] = change[0, places], False
        factor = own @ step[0, places] / (own @ flat.steepest(change)[0, places])
        if 0 < factor < math.inf:
            gammas[:, places] = factor
    if step[is_free] @ change[is_free] > 0:
        gammas[is_free] = _updated_diagonal(gammas[is_free], step[is_free], change[is_free])
    history.gammas = gammas


def _updated_diagonal(gammas: Tensor, step: Tensor, change: Tensor) -> Tensor:
    """Signals and weights differ much in scale, so one number is a poor start for the Hessian.

    This diagonal of its inverse is updated as by Gilbert and Lemaréchal (1989), Eq. (4.9).
    """
    added = change.square().div_(torch.linalg.vecdot(step, change))
    hessian: Tensor = torch.linalg.vecdot(gammas, added) / gammas
    product = hessian * step
    removed = product.square() / torch.linalg.vecdot(product, step)
    return hessian.add_(added).sub_(removed).reciprocal_()


def _transported(history: History, flat: FlatParameters, found: _Point) -> _Point:
    """Take the history and the gradient along, from the origin to the point that was ``found``."""
    if not flat.curved:
        return found
    history.steps[:, 0] = flat.steps_here(history.steps[:, 0])
    history.changes[:, 0] = flat.gradients_here(history.changes[:, 0])
    return _Point(found.cost, flat.gradient(), flat.steps_here(found.step))


def _telling_length(
    evaluate: Callable[[Tensor], _Point],
    start: _Point,
    direction: Tensor,
    length: float,
    longest: float,
) -> float:
    """Far from a minimum, rounding can hide a short step's gain. The slope still shows the way."""
    slope = float(torch.linalg.vecdot(start.gradient, direction))
    least = _CLEAR_GAIN * torch.finfo(direction.dtype).eps * abs(start.cost)
    for _ in range(_TRIALS):
        if not 0 < -length * slope < least or 4 * length > longest:
            break
        if not torch.linalg.vecdot(evaluate(length * direction).gradient, direction) < 0:
            break
        length *= 4
    return length


def _line_search(
    evaluate: Callable[[Tensor], _Point],
    start: _Point,
    direction: Tensor,
    length: float,
    longest: float,
) -> _Point | None:
    """A lower point, at which the parameters are left; or ``None`` if there is none to be found."""
    slope = float(torch.linalg.vecdot(start.gradient, direction))
    rounding = torch.finfo(direction.dtype).eps * abs(start.cost)
    too_short, too_long = 0.0, math.inf
    for _ in range(_TRIALS):
        promised = -length * slope
        # NaN compares false, here and below, so it ends the search or shortens the step.
        if not rounding < promised < math.inf:
            break
        trial = evaluate(length * direction)
        gain = start.cost - trial.cost
        new_slope = float(torch.linalg.vecdot(trial.gradient, direction))
        if not (gain > _DECREASE * promised and math.isfinite(gain + new_slope)):
            too_long = length
        elif new_slope < _CURVATURE * slope and length < longest:
            too_short = length
        else:
            return trial
        if too_short:
            length = min(4 * length, (too_short + too_long) / 2, longest)
        elif gain < 0:
            # The lowest point of the parabola that has this slope and these two costs.
            length *= max(promised / (2 * (promised - gain)), 0.1)
        else:
            length *= 0.5 if math.isfinite(gain) else 0.1
    return evaluate(too_short * direction) if too_short else None
