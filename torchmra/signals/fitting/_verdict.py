"""The checks of a fit against the rows."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...loss import squared
from ...selection import NO_SIGNAL, Check, Effect, Verdict, check, thresholds, tiny_class
from ..diagnostics import Residuals, clipping, lead_of_noise, saturation, shapes
from ..nuisances import NUISANCES, Finding
from ._mixture import SignalMixture
from ._nuisances import evident_nuisances

# A class among the outliers is looked for from so many seeds, in so many of them.
_SEEDS, _PROBES = 24, 256


class HiddenClass(NamedTuple):
    members: Tensor
    """Their places among all the rows."""
    signal: Tensor


def check_residuals(model: SignalMixture, rows: Tensor, residuals: Residuals) -> Verdict:
    """Whether the rows are what the model says, apart from nuisances that it lacks."""
    found = shapes(residuals)
    clipped, outliers = clipping(rows[~residuals.draws.outliers]), residuals.draws.outliers.double()
    checks = [
        *(check("shapes", effect, found.size) for effect in found.effects),
        *(check("saturation", effect, effect.size) for effect in saturation(residuals)),
        check("clipping", clipped, clipped.size),
        check("many_outliers", Effect(float(outliers.mean())), float(outliers.mean())),
    ]
    hidden = hidden_class(model, rows, residuals)
    checks.append(check("missing_class", Effect(0 if hidden is None else len(hidden.members))))
    return Verdict(tuple(checks), found.misfit)


def check_fit(
    model: SignalMixture, rows: Tensor, residuals: Residuals, count: int, *, free_weights: bool
) -> Verdict:
    """All the checks of a fit by EM to ``count`` observations, of which ``rows`` are a sample."""
    verdict = check_residuals(model, rows, residuals)
    if free_weights:
        verdict = verdict.plus(tiny_class(model.weights, int(model.weights.argmin()), count))
    if model.margin == math.inf:
        verdict = verdict.plus(_outliers_kept(model, residuals, count))
    if "shapes" in verdict.failed:
        return verdict  # What a shape that varies leaves passes for many a nuisance.
    missing = [
        lacking(name, finding)
        for name, finding in evident_nuisances(residuals).items()
        if name not in model.findings and NUISANCES[name].biases
    ]
    if verdict.passed and not missing:
        return verdict.plus(beats_noise(rows, residuals, count))
    return verdict.plus(*missing)


def lacking(name: str, finding: Finding) -> Check:
    """It has failed: the rows show a nuisance that the fit does not allow for."""
    return Check(name, finding.size, -math.inf)


def beats_noise(rows: Tensor, residuals: Residuals, count: float) -> Check:
    """Where the rows are only a sample, noise must lead by more than its error."""
    lead = lead_of_noise(rows, residuals, count)
    return Check(NO_SIGNAL, lead.size, 3 * lead.standard_error, 1.0)


def hidden_class(model: SignalMixture, rows: Tensor, residuals: Residuals) -> HiddenClass | None:
    """The outliers that one more signal explains down to the noise."""
    places = residuals.draws.outliers.nonzero()[:, 0][~residuals.spiky]
    if len(places) <= thresholds.LEAST_EFFECTS["missing_class"]:
        return None
    model, outliers = model.without("uneven_shifts"), rows[places]
    ordinary = model.variance * (1 + thresholds.DEVIATIONS * math.sqrt(2 / model.fourier.reals))
    seeds = model.as_means(outliers[:_SEEDS])
    # A seed has as much noise as a row, which doubles the distance.
    trial = model.with_classes(seeds, torch.ones(len(seeds)).double())
    near = trial.distances(outliers[:_PROBES]) < 2 * ordinary
    best = int(near.sum(0).argmax())
    trial = model.with_classes(seeds[best, None], torch.ones(1).double())
    mean = trial.align(outliers[:_PROBES][near[:, best]])[0].mean(0, keepdim=True)
    trial = model.with_classes(mean, trial.weights)
    members = trial.distances(outliers)[:, 0] < ordinary
    # Rows that hold no signal resemble one another too.
    is_empty = trial.energy < model.parameters.variance * math.prod(model.fourier.shape) / 4
    if is_empty or not check("missing_class", Effect(int(members.sum()))).failed:
        return None
    return HiddenClass(places[members], trial.signals[0])


def _outliers_kept(model: SignalMixture, residuals: Residuals, count: int) -> Check:
    """Outliers that were averaged in are harmless if rare, and if they do less than noise does."""
    size = len(residuals.draws.outliers)
    moved = float(squared(residuals.outlying).sum()) / (size * float(model.weights.min()) + 1) ** 2
    noise = math.prod(model.fourier.shape) * model.parameters.variance * len(model.weights) ** 2
    rare = check("outliers_kept", Effect(len(residuals.outlying) / size))
    return rare if rare.failed else rare._replace(statistic=moved, threshold=noise / count)


def examine_fit(
    model: SignalMixture, rows: Tensor, count: int, generator: torch.Generator, most: int
) -> Residuals | None:
    """A model that sets no row aside is examined as if it did."""
    keen = model.setting_aside(count) if model.margin == math.inf else model
    return keen.examine(rows, generator, most)
