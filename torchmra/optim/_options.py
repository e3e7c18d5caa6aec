"""The arguments of a fit, and the settings of the solver that it runs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, TypeAlias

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
    size_matters: bool | Literal["auto"] = field(default="auto", repr=False)

    @property
    def most_K(self) -> int:
        return self.max_K if self.K == "auto" else self.K

    def checked(self) -> "FitOptions":
        check_choice(self.optimizer, "optimizer", "lbfgs", "adam")
        check_choice(self.weighting, "weighting", "whitened", "paper")
        check_choice(self.simplex, "simplex", "sphere", "softmax")
        check_choice(self.backend, "backend", "auto", "torch")
        if isinstance(self.refine, str) and self.refine != "auto":
            raise ValueError(f"refine must be True, False or 'auto', not {self.refine!r}.")
        if self.size_matters not in (True, False, "auto"):
            raise ValueError(
                f"size_matters must be True, False or 'auto', not {self.size_matters!r}."
            )
        if self.size_matters is True and self.model != "auto" and {"gain", "scale"} & {*self.model}:
            raise ValueError(
                "If size matters, rows can have no gain or scale; take those out of the model."
            )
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
            size_matters="auto" if self.size_matters == "auto" else bool(self.size_matters),
            seed=check_seed(self.seed),
            max_K=check_classes(self.max_K),
        )


class StoppingRule(NamedTuple):
    iterations: int
    tolerance: float
    """A start has converged if its cost falls by less than this share between two checks."""
    patience: float = math.inf
    """After this many iterations, a start is given up unless its cost still falls fast."""


@dataclass(frozen=True)
class TemperingSettings:
    """Of the Langevin dynamics that go on from starts which all failed."""

    work: float = 2.5e9
    """Products to compute without ``max_seconds``: about 30 s on one core. A budget in work, unlike
    one in time, lets a seed give one result."""
    step_overhead: int = 3000
    """The fixed cost of a step, in those products."""
    steps: int = 1500
    """Between two quenches. Fewer look at more minima, which then differ less."""
    coldest: float = 6.0
    """The lowest temperature, in units of a typical minimum's cost per coordinate."""
    coldest_with_free_weights: float = 2.5
    """The same if the weights are estimated."""
    hottest: float = 64.0
    """The useful temperature rises toward the bound on K."""
    step_size: float = 1.2
    """The step times the top frequency of oscillation. The integrator is stable below 2."""
    friction: float = 0.02
    """More holds the temperature more closely, and moves the replicas more slowly."""
    thermostat_every: int = 10
    """Drawing noise costs as much as a gradient, so it is drawn only after so many steps."""
    same_cost: float = 0.02
    same_spectra: float = 0.1
    """Two minima are the same if their costs and their spectra differ by less than these shares."""
    quorum: int = 3
    """It ends when so many replicas have found the best minimum again."""
    exact_patience: int = 20
    """Exact moments can nearly always be fitted, so there the quorum must last so many rounds."""


@dataclass(frozen=True)
class SolverSettings:
    """Of the descent from a batch of starts."""

    start: StoppingRule = StoppingRule(iterations=10_000, tolerance=1e-4)
    """For each random start. A looser rule is faster, and ranks the starts less surely."""
    brief_start: StoppingRule = StoppingRule(iterations=800, tolerance=3e-4)
    """For starts that tempering may go on from."""
    quench: StoppingRule = StoppingRule(iterations=300, tolerance=2e-3)
    """For points that need only be ranked."""
    quick_iterations: int = 180
    """The patience of a quick fit. A right model seldom takes more, unless it is very smooth."""
    fast_fall: float = 0.03
    """Past its patience, a start goes on while it loses this share of its cost between checks."""
    check_every: int = 12
    """Iterations between two checks, each of which waits for the device."""
    memory: int = 8
    """The steps that L-BFGS remembers. More take fewer iterations, each of which costs more."""
    grace_seconds: float = 1.0
    """The best start may be finished and tested for this long after the time is up, or for a
    tenth of ``max_seconds`` if that is more."""
    least_on_gpu: int = 1 << 19
    """With fewer products in a mixture's moments, the CPU's kernels take less time for an iteration
    than a GPU takes to be handed its some 240 operations."""
    adam_steps: int = 3000
    """Of each start by Adam. More end nearer to the minimum."""
    adam_rates: tuple[float, float] = (0.1, 1e-5)
    """The first and the last, in units of a typical coordinate. It falls in the second half."""
    adam_check_every: int = 50
    adam_tolerance: float = 1e-3
    """Adam has converged if so many steps gain less than this share of the cost."""
    tempering: TemperingSettings = TemperingSettings()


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
