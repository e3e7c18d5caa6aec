"""``fit_model``: random starts, an optimiser, a log and Ctrl-C, for a model of one's own."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from ._result import FitInterrupted
from ._util.checks import (
    MAX_RESTARTS,
    as_tensor,
    check_choice,
    check_count,
    check_number,
    check_seed,
    warn,
)
from ._util.monitor import Monitor
from ._util.storage import PathLike
from .optim import ModelDescent, ModelSettings, Optimizer, Restarts
from .signals import MomentLoss, SignalPictures

_Model = TypeVar("_Model", bound=nn.Module)

# A picture of more signals than this would be too large to read.
_MOST_DRAWN = 20


@dataclass(frozen=True, eq=False, kw_only=True)
class ModelResult(Generic[_Model]):
    """The outcome of :func:`fit_model`. To store it, save ``model.state_dict()``.

    Attributes
    ----------
    model : torch.nn.Module
        The model of the start with the lowest cost.
    cost : float
        That model's cost. After a reweighted finish, it is a little above that of its start.
    start_costs : Tensor
        ``(restarts,)``: the cost at which each start ended, or infinity if it was never finite. If
        only one start has the lowest cost, more starts may find a lower one.
    converged : bool
        Whether the best start ended at a local minimum, to about four digits of its parameters, or
        three in single precision. It need not be the global one; :func:`check_fit` tests that. Of
        a random cost, it says only that no slope stands out of the gradient's noise.
    seed : int
        Gives this result again.

    Examples
    --------
    >>> best = mra.fit_model(lambda: torch.nn.Linear(1, 1), lambda m: (m.bias - 3) ** 2, restarts=2)
    >>> round(best.model.bias.item(), 3), best.converged, best.start_costs.shape
    (3.0, True, torch.Size([2]))
    """

    model: _Model = field(repr=False)
    cost: float
    start_costs: Tensor
    converged: bool
    seed: int


def fit_model(
    make_model: Callable[[], _Model],
    cost: Callable[[_Model], Tensor],
    restarts: int = 8,
    optimizer: Optimizer = "lbfgs",
    seed: int | None = 0,
    log_dir: PathLike | None = None,
    *,
    max_iter: int = 2000,
    lr: float | None = None,
) -> ModelResult[_Model]:
    """Minimise any cost of any module from several random starts, and keep the best.

    Use it to change the method: add a prior to :class:`MomentLoss`, or give the signals another
    form. Parameters on geoopt's manifolds stay on them. :func:`check_fit` then tests whether the
    signals explain the data.

    Parameters
    ----------
    make_model : callable
        Builds a new ``torch.nn.Module`` for each start. It should draw the starting values from
        torch's global generator, as modules do by default. With a seed of its own, every start
        would be the same. The fit runs on the model's device and in its precision.
    cost : callable
        Takes that module, and returns one real number as a tensor. Only the module's parameters
        are fitted, and it warns if the cost depends on others that require a gradient. If the cost
        is a :class:`MomentLoss` itself, the best start is finished as :func:`fit` finishes it: by
        L-BFGS on :meth:`MomentLoss.reweighted`.
    restarts : int
        How many starts to run, one after another.
    optimizer : {"lbfgs", "adam"}
        :class:`RiemannianLBFGS` suits a smooth cost with no random part. Riemannian Adam also
        suits one that draws a new batch in each call.
    seed : int or None
        Seeds the CPU's global generator for each start, and ``None`` draws a fresh seed. The
        generator is left as it was found.
    log_dir : path, optional
        Where to write a TensorBoard log of the cost. If the model has ``signals``, as
        :class:`HeteroMRAModel` does, the log shows those too.
    max_iter : int
        The most iterations of a start. Adam always takes them all. The best start of L-BFGS may
        take as many again. Up to some 200 more calls of the cost decide ``converged``.
    lr : float, optional
        Adam's first learning rate, 0.05 by default, which falls to zero along a cosine. For L-BFGS,
        the step that a line search tries first.

    Returns
    -------
    ModelResult
        The best ``model``, its ``cost``, and the ``start_costs``.

    Raises
    ------
    FitInterrupted
        On Ctrl-C. It is a ``KeyboardInterrupt`` that holds the best result so far.

    Examples
    --------
    >>> truth = torch.randn(2, 20)
    >>> moments = mra.Moments.from_signals(truth)
    >>> loss = mra.MomentLoss(moments)
    >>> best = mra.fit_model(lambda: mra.HeteroMRAModel.from_moments(moments, 2), loss, restarts=4)
    >>> mra.relative_error(truth, best.model.signals) < 1e-3
    True
    """
    _check_callables(make_model, cost)
    restarts, seed = check_count(restarts, "restarts", 1, MAX_RESTARTS), check_seed(seed)
    check_choice(optimizer, "optimizer", "lbfgs", "adam")
    iterations = check_count(max_iter, "max_iter")
    settings = ModelSettings()
    default_rate = settings.adam_rate if optimizer == "adam" else 1.0
    rate = default_rate if lr is None else check_number(lr, "lr", positive=True)
    seeds = np.random.SeedSequence(seed).generate_state(restarts + 1).tolist()
    with Monitor(log_dir) as monitor, torch.inference_mode(False), torch.enable_grad():
        starts = _ModelStarts(
            restarts,
            seed=seed,
            make_model=make_model,
            cost=cost,
            monitor=monitor,
            settings=settings,
        )
        try:
            while not starts.is_over:
                with _seeded(seeds[len(starts)]):
                    if optimizer == "adam":
                        starts.begin().adam(iterations, rate)
                    else:
                        starts.begin().lbfgs(iterations, rate, final=False)
            best = starts.restore_best()
            if best is None:
                raise ValueError(
                    "The cost or its gradient is NaN or infinite at every start. Check "
                    "cost(make_model()), and rescale the data or the starting values."
                )
            with _seeded(seeds[-1]):
                if type(cost) is MomentLoss and _is_plain(cost, best):
                    return _reweighted(starts.result(converged=False), cost, iterations, settings)
                if optimizer == "lbfgs":
                    best.descent.lbfgs(iterations, rate, final=True)
                converged = best.descent.is_at_minimum()
        except KeyboardInterrupt:
            if starts.restore_best() is None:
                raise
            raise FitInterrupted(starts.result(converged=False)) from None
        return starts.result(converged)


@dataclass(frozen=True, eq=False)
class _Start(Generic[_Model]):
    number: int
    model: _Model
    descent: ModelDescent


@dataclass(eq=False, kw_only=True)
class _ModelStarts(Restarts, Generic[_Model]):
    """Only the best and the latest model are kept, so memory does not grow with the starts."""

    make_model: Callable[[], _Model]
    cost: Callable[[_Model], Tensor]
    monitor: Monitor
    seed: int
    settings: ModelSettings
    _kept: list[_Start[_Model]] = field(default_factory=list)
    _outside: list[set[Tensor]] = field(default_factory=list)
    """For the first two calls of the cost, the trainable tensors in it that are not the model's."""

    def begin(self) -> ModelDescent:
        best, model = self.restore_best(), self.make_model()
        parameters = _trainable(model, [start.descent for start in self._kept])
        descent = ModelDescent(
            parameters,
            lambda: self._cost_of(model),
            lambda: self._log(start),
            self.settings,
        )
        start = _Start(len(self), model, descent)
        self.costs.append(math.inf)
        self._kept = [start] if best is None else [best, start]
        return descent

    def restore_best(self) -> _Start[_Model] | None:
        """The start with the lowest finite cost, with its parameters set to those of that cost."""
        for start in self._kept:
            self.costs[start.number] = start.descent.cost
        if min(self.costs, default=math.inf) == math.inf:
            return None
        [best] = (start for start in self._kept if start.number == self.best)
        best.descent.restore()
        return best

    def result(self, converged: bool) -> ModelResult[_Model]:
        best = self.restore_best()
        assert best is not None
        self._log(best, last=True)
        return ModelResult(
            model=best.model,
            cost=best.descent.cost,
            start_costs=torch.tensor(self.costs, dtype=torch.float64, device="cpu"),
            converged=converged,
            seed=self.seed,
        )

    def _cost_of(self, model: _Model) -> Tensor:
        cost = _checked_cost(self.cost(model))
        if len(self._outside) < 2:
            self._outside.append(_leaves(cost) - set(model.parameters()))
            # What is in only one call was made by the cost itself, as for a gradient penalty.
            if len(self._outside) == 2 and (outside := self._outside[0] & self._outside[1]):
                shapes = ", ".join(sorted({str(tuple(leaf.shape)) for leaf in outside}))
                warn(
                    f"The cost depends on trainable parameters that are not in the model, of shape "
                    f"{shapes}. They will NOT be fitted. Make them part of the model that "
                    "make_model builds, or freeze them with requires_grad_(False)."
                )
        return cost

    @torch.no_grad()
    def _log(self, start: _Start[_Model], *, last: bool = False) -> None:
        cost = start.descent.cost
        if not self.monitor.logging or cost == math.inf:
            return
        scalars = {"cost/total": cost, "start": start.number}
        if cost > 0:
            scalars["cost/log10_total"] = math.log10(cost)
        if not last:
            scalars["gradient_norm"] = start.descent.gradient_norm()
        _log_model(self.monitor, scalars, start.model, last)


def _is_plain(loss: MomentLoss, start: _Start[Any]) -> bool:
    """Whether the model is one mixture, with no random part."""
    return loss(start.model).ndim == 0 and not start.descent.is_random()


def _reweighted(
    result: ModelResult[Any], loss: MomentLoss, iterations: int, settings: ModelSettings
) -> ModelResult[Any]:
    """The last step of ``fit``: L-BFGS, with each moment weighted by its inverse variance."""
    model, better = result.model, loss.reweighted(result.model)
    descent = ModelDescent(_trainable(model, []), lambda: better(model), lambda: None, settings)
    descent.lbfgs(iterations, 1.0, final=True)
    converged = descent.is_at_minimum()
    return replace(result, cost=float(loss(model).detach()), converged=converged)


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield


def _check_callables(make_model: object, cost: object) -> None:
    if isinstance(make_model, nn.Module) or not callable(make_model):
        raise TypeError(
            "make_model must be a function that builds a new model for each start, such as "
            f"lambda: HeteroMRAModel.from_moments(moments, K), not a {type(make_model).__name__}."
        )
    if not callable(cost):
        raise TypeError(
            "cost must be a function of the model, such as a MomentLoss, "
            f"not a {type(cost).__name__}."
        )


def _trainable(model: object, earlier: list[ModelDescent]) -> list[Tensor]:
    if not isinstance(model, nn.Module):
        raise TypeError(f"make_model must return a torch.nn.Module, not a {type(model).__name__}.")
    parameters: list[Tensor] = [p for p in model.parameters() if p.requires_grad]
    if not parameters:
        raise ValueError("The model has no parameter that requires a gradient; give it one.")
    taken = {p.data_ptr() for descent in earlier for p in descent.parameters if p.numel()}
    if any(parameter.data_ptr() in taken for parameter in parameters):
        raise ValueError(
            "make_model gave a parameter that an earlier start has used, so the starts would "
            "overwrite one another. Build or clone every parameter inside make_model, or freeze "
            "the shared ones with requires_grad_(False)."
        )
    return parameters


def _checked_cost(cost: object) -> Tensor:
    if not isinstance(cost, Tensor):
        raise TypeError(
            f"cost must return a tensor, not a {type(cost).__name__}; drop any .item()."
        )
    if cost.numel() != 1 or cost.is_complex():
        raise ValueError(
            f"cost must return one real number, not {cost.dtype} of shape {tuple(cost.shape)}; "
            "sum it."
        )
    return cost


def _leaves(cost: Tensor) -> set[Tensor]:
    """All that its ``backward`` would give a gradient."""
    nodes: list[Any] = [cost.grad_fn]
    seen = set()
    while nodes:
        if (node := nodes.pop()) is not None and node not in seen:
            seen.add(node)
            nodes += (earlier for earlier, _ in node.next_functions)
    return {node.variable for node in seen if hasattr(node, "variable")}


def _log_model(monitor: Monitor, scalars: Mapping[str, float], model: object, last: bool) -> None:
    """Log a step. The model's ``signals`` and ``weights`` count if they have the usual shapes."""
    signals, weights = getattr(model, "signals", None), getattr(model, "weights", None)
    if not (isinstance(signals, Tensor) and signals.ndim in (2, 3) and len(signals) <= _MOST_DRAWN):
        monitor.record_scalars(scalars)
        return
    signals, K = as_tensor(signals.detach(), "signals"), len(signals)
    if not (isinstance(weights, Tensor) and weights.shape == (K,)):
        weights = signals.real.new_full((K,), 1 / K)
    monitor.record(scalars, SignalPictures(signals.shape[1:]), signals, weights.detach(), last=last)
