"""L-BFGS as a torch optimiser, for any parameters and any cost."""

import math
from collections.abc import Callable
from copy import deepcopy
from functools import reduce
from operator import itemgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._util.checks import check_count, check_number
from .._util.storage import FORMAT_VERSIONS
from ._lbfgs import History
from ._ranks import ranks_that_share

# The weak Wolfe conditions: a step must lower the cost by the first share of what its slope
# promises, and leave at most the second share of that slope.
_DECREASE, _CURVATURE = 1e-4, 0.9
# Each trial of a line search may lengthen the step fourfold, or shorten it tenfold.
_TRIALS = 25
# A gain is clear of the cost's rounding if it is this many times larger.
_CLEAR_GAIN = 16


def manifold_of(parameter: Tensor) -> Any:
    """Its geoopt manifold, or ``None`` if it moves freely. This does not import geoopt."""
    manifold = getattr(parameter, "manifold", None)
    return None if getattr(manifold, "name", None) == "Euclidean" else manifold


class FlatParameters:
    """Vectors are ``(1, n)``, in at least single precision. A complex number takes two places."""

    def __init__(self, parameters: list[Tensor]) -> None:
        self._parameters = parameters
        self._manifolds = [manifold_of(parameter) for parameter in parameters]
        self._values = [_as_reals(parameter.detach()) for parameter in parameters]
        self._sizes = [values.numel() for values in self._values]
        self._dtype = reduce(torch.promote_types, (v.dtype for v in self._values), torch.float32)
        self.set_origin()

    def set_origin(self) -> None:
        """Later moves start from where the parameters are now."""
        self._origins = [values.clone() for values in self._values]

    def return_to_origin(self) -> None:
        for values, origin in zip(self._values, self._origins, strict=True):
            values.copy_(origin)

    def move(self, step: Tensor) -> None:
        """From the origin. On a manifold, the step's tangent part is retracted onto it."""
        parts = step[0].split(self._sizes)
        for values, origin, manifold, part in zip(
            self._values, self._origins, self._manifolds, parts, strict=True
        ):
            part = part.view(origin.shape).to(origin)
            if manifold is None:
                torch.add(origin, part, out=values)
            else:
                values.copy_(manifold.retr(origin, manifold.proju(origin, part)))

    def magnitudes(self) -> Tensor:
        """For each place in a vector, the largest absolute value in its parameter."""
        return self._joined([v.abs().max().expand(v.numel()) for v in self._values if v.numel()])

    def values(self) -> Tensor:
        return self._joined(self._values)

    def gradient(self) -> Tensor:
        """From ``.grad``: its dot product with a step of :meth:`move` is the cost's slope."""
        parts = []
        for parameter, values, manifold in zip(
            self._parameters, self._values, self._manifolds, strict=True
        ):
            if parameter.grad is None:
                parts.append(torch.zeros_like(values))
            else:
                part = _as_reals(parameter.grad.to_dense())
                parts.append(
                    part if manifold is None else _through_projection(manifold, values, part)
                )
        return self._joined(parts)

    def _joined(self, parts: list[Tensor]) -> Tensor:
        return torch.cat([own.reshape(1, -1).to(parts[0].device, self._dtype) for own in parts], 1)


def _through_projection(manifold: Any, point: Tensor, gradient: Tensor) -> Tensor:
    """The gradient in a step that is yet to be projected onto the tangent space.

    geoopt's ``egrad2rgrad`` will not do: it is for the manifold's metric, not the dot product.
    """
    if manifold.name == "Sphere":  # Its projection is symmetric, and this is quicker.
        projected: Tensor = manifold.proju(point, gradient)
        return projected
    with torch.enable_grad():
        step = torch.zeros_like(point, requires_grad=True)
        return torch.autograd.grad(manifold.proju(point, step), step, gradient)[0]


def _as_reals(values: Tensor) -> Tensor:
    return torch.view_as_real(values.resolve_conj()) if values.is_complex() else values


class _Point(NamedTuple):
    cost: float
    gradient: Tensor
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
            return _Point(ranks.mean(closure()), flat.gradient(), step)

        gradient = flat.gradient()
        point = _Point(ranks.mean(first_cost), gradient, torch.zeros_like(gradient))
        has_changed = self._moved not in (None, moved := [id(own) for own in moving])
        history = None if has_changed else _restored(state, gradient, history_size)
        self._moved = moved
        magnitudes = flat.magnitudes()
        negligible = max(tolerance, torch.finfo(gradient.dtype).eps) * magnitudes
        n_iter = state.get("n_iter", 0)
        try:
            for _ in range(max_iter):
                is_fresh = history is None
                history = history or _fresh_history(point.gradient, magnitudes, history_size)
                direction = history.direction(point.gradient, compiled=gradient.is_cpu)
                if not is_fresh and (direction.abs() <= negligible).all():
                    break
                length = _telling_length(evaluate, point, direction, lr) if is_fresh else lr
                found = _line_search(evaluate, point, direction, length)
                if found is None:
                    history = None  # It may have misled, so steepest descent is tried next.
                    if is_fresh:
                        break
                else:
                    flat.set_origin()
                    _remember(history, point, found)
                    point = found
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


def _fresh_history(gradient: Tensor, magnitudes: Tensor, size: int) -> History:
    """Its first direction is downhill, and of length one in units of the parameters' sizes.

    No unit is under one, since a parameter that starts near zero may have far to go.
    """
    history, units = History.empty(gradient, size), magnitudes.clamp_min(1)
    history.gammas = units.square() / torch.linalg.vector_norm(units * gradient)
    return history


def _remember(history: History, before: _Point, after: _Point) -> None:
    step, change = after.step, after.gradient - before.gradient
    curvature = float(torch.linalg.vecdot(step, change))
    if not curvature > 0:
        return
    history.newest = newest = (history.newest + 1) % len(history.steps)
    history.steps[newest], history.changes[newest] = step, change
    history.inverses[newest] = 1 / curvature
    # Signals and weights differ much in scale, so one number is a poor start for the Hessian. This
    # diagonal is updated as by Gilbert and Lemaréchal (1989), Eq. (4.9).
    added = change.square_().div_(curvature)
    hessian = torch.linalg.vecdot(history.gammas, added) / history.gammas
    product = hessian * step
    removed = product.square() / torch.linalg.vecdot(product, step)
    history.gammas = hessian.add_(added).sub_(removed).reciprocal_()


def _telling_length(
    evaluate: Callable[[Tensor], _Point], start: _Point, direction: Tensor, length: float
) -> float:
    """Far from a minimum, rounding can hide a short step's gain. The slope still shows the way."""
    slope = float(torch.linalg.vecdot(start.gradient, direction))
    least = _CLEAR_GAIN * torch.finfo(direction.dtype).eps * abs(start.cost)
    for _ in range(_TRIALS):
        if not 0 < -length * slope < least:
            break
        if not torch.linalg.vecdot(evaluate(length * direction).gradient, direction) < 0:
            break
        length *= 4
    return length


def _line_search(
    evaluate: Callable[[Tensor], _Point], start: _Point, direction: Tensor, length: float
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
        elif new_slope < _CURVATURE * slope:
            too_short = length
        else:
            return trial
        if too_short:
            length = min(4 * length, (too_short + too_long) / 2)
        elif gain < 0:
            # The lowest point of the parabola that has this slope and these two costs.
            length *= max(promised / (2 * (promised - gain)), 0.1)
        else:
            length *= 0.5 if math.isfinite(gain) else 0.1
    return evaluate(too_short * direction) if too_short else None
