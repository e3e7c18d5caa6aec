"""The arguments of a fit."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, TypeAlias

from torch import Tensor

from .._util.checks import (
    MAX_RESTARTS,
    Backend,
    check_choice,
    check_classes,
    check_count,
    check_number,
    check_seed,
    check_weights,
)
from ..loss import (
    MomentModel,
    Nuisance,
    Problem,
    Simplex,
    Target,
    Weighting,
    whitened_target,
    whitened_weights,
)
from ..moments import Sums

Optimizer: TypeAlias = Literal["lbfgs", "adam"]


@dataclass(frozen=True, eq=False, kw_only=True)
class FitOptions:
    """The arguments of :func:`fit`, checked before any data is read."""

    K: int | Literal["auto"]
    sigma: float | None = None
    weights: Tensor | None = None
    optimizer: Optimizer = "lbfgs"
    weighting: Weighting = "whitened"
    restarts: int = 8
    temper: bool = True
    refine: bool | Literal["auto"] = False
    model: Literal["auto"] | tuple[str, ...] = ()
    """The names of the nuisances to allow for; none is the paper's model."""
    max_seconds: float | None = None
    seed: int | None = None
    simplex: Simplex = "sphere"
    max_K: int = 8
    backend: Backend = "auto"
    # Checkpoints of images hold the repr, which therefore has to stay as it was released.
    max_shift: float | None = field(default=None, repr=False)
    """Of signals, in samples."""

    def checked(self) -> "FitOptions":
        check_choice(self.optimizer, "optimizer", "lbfgs", "adam")
        check_choice(self.weighting, "weighting", "whitened", "paper")
        check_choice(self.simplex, "simplex", "sphere", "softmax")
        check_choice(self.backend, "backend", "auto", "torch")
        if isinstance(self.refine, str) and self.refine != "auto":
            raise ValueError(f"refine must be True, False or 'auto', not {self.refine!r}.")
        K, weights, seconds = self.K, self.weights, self.max_seconds
        if seconds is not None:
            seconds = check_number(seconds, "max_seconds", positive=True)
        if isinstance(K, str):
            if K != "auto":
                raise ValueError(f"K must be a whole number or 'auto', not {K!r}.")
            if weights is not None:
                raise ValueError(
                    "Known weights fix K, so K cannot be 'auto'; give one or the other."
                )
        else:
            K = check_classes(K)
            weights = None if weights is None else check_weights(weights, K).detach().cpu().double()
        return replace(
            self,
            K=K,
            sigma=None if self.sigma is None else check_number(self.sigma, "sigma"),
            weights=weights,
            restarts=check_count(self.restarts, "restarts", 1, MAX_RESTARTS),
            max_seconds=seconds,
            refine="auto" if self.refine == "auto" else bool(self.refine),
            max_shift=None if self.max_shift is None else check_number(self.max_shift, "max_shift"),
            seed=check_seed(self.seed),
            max_K=check_classes(self.max_K),
        )


def make_problem(
    sums: Sums,
    options: FitOptions,
    nuisances: Sequence[Nuisance] = (),
    target: Target | None = None,
) -> Problem:
    """The whitened cost of ``sums``, which are in double precision."""
    target = target or whitened_target(sums)
    variance = None if options.sigma is None else options.sigma**2
    moment_model = MomentModel.none(sums.space, target, variance)
    # ``Problem.recover`` undoes them in their order, so they are applied in the reverse.
    for nuisance in reversed(nuisances):
        moment_model = nuisance.allow(moment_model)
    return Problem(
        moment_model,
        whitened_weights(sums.space.table, target.amplitude) * moment_model.used,
        None if options.weights is None else options.weights.to(target.amplitude, copy=True),
        None if sums.tally is None else sums.tally.effective,
        options.simplex,
        options.backend,
        tuple(nuisances),
    )
