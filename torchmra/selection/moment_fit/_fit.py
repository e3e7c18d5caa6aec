"""Fitting moments in any space: the choice of the model and of K, and the verdict."""

from collections.abc import Sequence
from dataclasses import replace

import torch

from ..._util.checks import check_seed, warn
from ..._util.clock import Clock
from ..._util.monitor import Monitor
from ...loss import Nuisance, Problem
from ...moments import Sums
from ...optim import FitOptions, Run, make_problem
from ._choose_K import AUTO_SHARE, choose_K, choose_K_and_model
from ._choose_model import Candidate, Selection
from ._estimate import Estimate
from ._residual_checks import ResidualChecks

# The share of the tempering budget where a misfit is more likely the model's fault.
_BRIEF_SHARE = 0.15


def checked_sums(sums: Sums) -> Sums:
    """Moments as a fit needs them: one set, finite, and in double precision."""
    sums.check_single()
    if not sums.packed.isfinite().all():
        raise ValueError("The moments hold NaN or infinity; check the observations behind them.")
    return sums.widened()


def fit_sums(
    sums: Sums,
    options: FitOptions,
    clock: Clock | None = None,
    monitor: Monitor | None = None,
    *,
    nuisances: Sequence[Nuisance] = (),
    residual_checks: ResidualChecks | None = None,
    problem: Problem | None = None,
    patient: bool = True,
    quick: bool = False,
) -> Estimate:
    """Fit moments that :func:`checked_sums` gave.

    Parameters
    ----------
    nuisances
        All that the space knows. ``options.model`` says which may be used.
    residual_checks
        What else is known of the observations.
    problem
        The cost of the paper's model, if it is not the whitened one.
    patient
        Whether the paper's model gets all of the tempering budget even where starts seldom fail.
    quick
        Whether to give up early and never temper, because EM takes over from a fit that fails.
    """
    auto = options.model == "auto" and sums.tally is not None
    names = () if options.model == "auto" else options.model
    allowed = tuple(n for n in nuisances if n.applies(sums.space) and (auto or n.name in names))
    run = Run(
        problem or make_problem(sums, options),
        replace(options, temper=False) if quick else options,
        torch.Generator().manual_seed(check_seed(options.seed)),
        clock or Clock(),
        monitor or Monitor(),
        suspects=allowed if auto else (),
        quick=quick,
    )
    selection = Selection(run, residual_checks or ResidualChecks(sums), allowed)

    def fixed(K: int, share: float) -> Candidate:
        sets_aside = any(nuisance.sets_aside for nuisance in nuisances if nuisance.name in names)
        if allowed or sets_aside:
            return selection.named(K, share, sets_aside)
        return selection.paper(K, share)

    bound, costs = sums.space.most_classes(options.weights is not None), None
    if options.K != "auto":
        if bound < options.K:
            warn(
                f"K = {options.K} is above {bound}, the most that the moments of such "
                f"{sums.space.noun} can identify: the answer is not unique. Lower K."
            )
        share = 1.0 if (patient and not names) or selection.is_hard(options.K) else _BRIEF_SHARE
        found = selection.auto(options.K) if auto else fixed(options.K, share)
    elif auto:
        found, costs = choose_K_and_model(selection, min(options.max_K, bound))
    else:
        found, costs = choose_K(
            selection, lambda K: fixed(K, AUTO_SHARE), min(options.max_K, bound)
        )
    if quick and found.search.fits:
        found = Candidate(found.search.in_full(), found.inliers)
    found.search.run.record(found.search.best.mixture, last=True)
    return replace(selection.checked(found), costs_by_K=costs)
