"""Whether to believe EM's estimate, and how far."""

import math
from dataclasses import dataclass, field, replace

from torch import Tensor

from ...data import Sample
from ...model import squared
from ...solve import (
    MOST_OUTLIERS,
    NO_SIGNAL,
    OUTLIER_NAMES,
    WILD_ROW,
    has_wild_class,
    merging_factor,
)
from ..diagnosis import (
    Doubt,
    Residuals,
    clipping,
    could_be_noise,
    dependence,
    lookalikes,
    squared_error,
    structure,
)
from ..nuisances import NUISANCES, Finding
from ._inspect import Inspector
from ._recording import Recording, read_findings

# Rows that the model cannot set aside do no harm while they are rarer than this, and mild.
_HARMLESS_SHARE = 1e-3
# A signal with this share of its energy in one sample is a spike.
_ONE_SAMPLE = 0.7
# Gains that vary this much less stand in for gains of another distribution.
_NARROWER, _STEPS, _SLACK = 0.8, 4, 0.05

_LOOKALIKES = "The rows that no signal explains resemble one another: raise K."
_MANY_OUTLIERS = "{:.0%} of the rows are unlike any signal: raise K."
_UNMODELLED = "The model does not allow for this: {}."
_TAILS_AS_SIGNAL = "One signal is a lone spike, which may be no more than the noise's heavy tails."


@dataclass(frozen=True)
class Verdict:
    fits_data: bool | None
    expected_error: float
    misfit: float | None = None
    doubt: str | None = None
    outliers: dict[str, Finding] = field(default_factory=dict)
    missing: tuple[str, ...] = ()
    """Nuisances that are evident, but not in the model."""


def judge(
    inspector: Inspector,
    sample: Sample,
    rows: Tensor,
    recording: Recording,
    count: int,
    analysed: int,
) -> Verdict:
    """Judge a fit to ``count`` observations, by ``rows`` of their sample, of which ``analysed``
    are looked at closely.
    """
    parameters, likelihood = recording.parameters, recording.likelihood
    free = inspector.options.weights is None
    means = "baseline" not in recording.findings
    square = squared_error(sample, parameters, likelihood, count, free_weights=free, means=means)
    varying = parameters.signals - parameters.signals.mean(1, keepdim=True)
    signals = recording.signals if means else varying
    error = math.sqrt(square / max(float(squared(signals).sum()), 1e-300))
    error *= merging_factor(inspector.options.K, len(signals), count, recording.space)
    screens = likelihood.outlier_margin is not None or math.isfinite(likelihood.cap)
    examined = recording if screens else recording.with_margin(count)
    if (residuals := inspector.examine(rows, examined, analysed)) is None:
        return Verdict(None, error)
    findings = read_findings(residuals)
    missing = [name for name in findings if name not in recording.findings]
    if screens or _are_harmless(residuals, square):
        missing = [name for name in missing if name not in ("junk", "spike")]
    misfit, doubt = structure(residuals)
    if doubt is not None:
        missing = []  # What a shape that varies leaves passes for many a nuisance.
    doubt = clipping(rows[:analysed], error) or doubt or find_doubt(inspector, rows, residuals)
    if harmful := [name for name in missing if name != "uneven_shifts"]:
        words = "; ".join(NUISANCES[name].describe(findings[name].size) for name in harmful)
        doubt = Doubt(_UNMODELLED.format(words), doubt.error if doubt else 0.0)
    if free and has_wild_class(parameters.weights, count):
        doubt = Doubt(WILD_ROW)
    peaks = squared(varying).amax(1) / squared(varying).sum(1)
    if "heavy_tails" in findings and (peaks > _ONE_SAMPLE).any():
        doubt = Doubt(_TAILS_AS_SIGNAL)
    if doubt is None and could_be_noise(rows, residuals, count, inspector.options.backend):
        doubt = Doubt(NO_SIGNAL, 1.0)
    named = {name: findings[name] for name in OUTLIER_NAMES - {"heavy_tails"} if name in findings}
    if doubt is None and "gain" in recording.findings and len(signals) > 1:
        error = math.hypot(error, _reliance_on_gains(inspector, rows[: analysed // 4], recording))
    verdict = Verdict(True, error, misfit, None, named if screens else {}, tuple(missing))
    if doubt is None:
        return verdict
    rough = math.hypot(error, doubt.error)
    return replace(verdict, fits_data=False, expected_error=rough, doubt=doubt.reason)


def find_doubt(inspector: Inspector, rows: Tensor, residuals: Residuals) -> Doubt | None:
    """What the residuals have against a fit, other than structure."""
    if (share := float(residuals.draws.outliers.double().mean())) > MOST_OUTLIERS:
        return Doubt(_MANY_OUTLIERS.format(share), share)
    if lookalikes(rows, residuals, inspector.generator, inspector.options.backend) is not None:
        return Doubt(_LOOKALIKES)
    return dependence(residuals)


def _reliance_on_gains(inspector: Inspector, rows: Tensor, recording: Recording) -> float:
    """The share of rows that change class if the gains are taken to vary less, by class energy.

    Gains are not quite Gaussian. Where classes differ in little but size, that misplaces rows, and
    each signal is off by about its share of them.
    """
    narrower = Finding(_NARROWER * recording.findings["gain"].size)
    starts = recording, replace(recording, findings={**recording.findings, "gain": narrower})
    ends = [inspector.climb(inspector.passes(rows), start, _STEPS, _SLACK) for start in starts]
    first, second = (end.recording.parameters for end in ends)
    moved = (first.weights - second.weights) / first.weights.maximum(second.weights).clamp_min(1e-9)
    energies = first.signals.var(1)
    return math.sqrt(energies @ moved.square() / energies.sum().clamp_min(1e-300))


def _are_harmless(residuals: Residuals, square: float) -> bool:
    """Whether outliers that were averaged in have moved the signals by less than noise does."""
    count = len(residuals.draws.outliers)
    rarest = count * float(residuals.parameters.weights.min()) + 1
    moved = float(squared(residuals.wild).sum()) / rarest**2
    return len(residuals.wild) <= _HARMLESS_SHARE * count and moved < square
