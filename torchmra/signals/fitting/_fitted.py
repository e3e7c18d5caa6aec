"""The fit that goes through the pipeline, and the one place where it becomes a ``FitResult``."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._result import verdict_fields
from ..._util.checks import check_seed, in_double
from ..._util.face import inner
from ...io import Sample
from ...loss import squared
from ...mixture import Parameters
from ...optim import FitOptions
from ...selection import Verdict, agreement, class_agreements
from ...selection.moment_fit import Estimate, complete
from .._result import FitResult
from ..likelihood import LEAST_VARIANCE, Fourier, row_norms
from ..nuisances import NUISANCES, SCALE, Finding, having
from ._mixture import SignalMixture

# Exact moments have no count, so the background's odds are those for so many rows.
_ROWS_OF_EXACT_MOMENTS = 10**6


class HalfSearches(NamedTuple):
    """What a search in each half of some rows made of all of them. One class has no such search."""

    rows: Tensor | None = None
    probabilities: Tensor | None = None
    """``(2, n, K)``."""

    @property
    def stability(self) -> float | None:
        return None if self.probabilities is None else agreement(*self.probabilities)


@dataclass(frozen=True, eq=False, kw_only=True)
class SignalFit:
    """A model, and all that is known of it so far. Bare fields are as in :class:`FitResult`."""

    model: SignalMixture
    count: int | None
    verdict: Verdict | None = None
    """``None`` if it has not been checked, or if the rows show too little."""
    from_moments: bool = False
    """Whether it began as a moment fit. The costs are then those of the moments."""
    sigma: float | None = None
    """That of a moment fit. The model's own may be larger, since a likelihood needs some noise."""
    expected_error: float | None = None
    cost: float = math.nan
    start_costs: Tensor | None = None
    costs_by_K: Tensor | None = None
    converged: bool = False
    halves: HalfSearches | None = None
    """``None`` unless its classes were searched for in the rows."""
    outliers: int = 0
    scored: int = 0
    fallback: str | None = None
    passes: int = 0
    sample_count: int | None = None
    log_posterior: Tensor | None = None

    @property
    def explains_data(self) -> bool:
        return self.verdict is not None and self.verdict.passed

    def has_failed(self, code: str) -> bool:
        return self.verdict is not None and code in self.verdict.failed

    def with_costs_of(self, other: "SignalFit") -> "SignalFit":
        return replace(
            self,
            from_moments=other.from_moments,
            cost=other.cost,
            start_costs=other.start_costs,
            costs_by_K=other.costs_by_K,
        )


def moment_fit(estimate: Estimate, options: FitOptions, count: int | None) -> SignalFit:
    model = from_estimate(estimate)
    if estimate.outliers and count:
        model = model.setting_aside(count)
    return SignalFit(
        model=tidied(model, options),
        count=count,
        verdict=estimate.verdict,
        from_moments=True,
        sigma=estimate.sigma,
        expected_error=estimate.expected_error,
        cost=estimate.cost,
        start_costs=estimate.start_costs,
        costs_by_K=estimate.costs_by_K,
        converged=estimate.converged,
        outliers=estimate.outliers,
    )


def tidied(model: SignalMixture, options: FitOptions) -> SignalMixture:
    """As one step hands it to the next: the heaviest class first, and with what the user gave."""
    if options.weights is None:
        order = model.weights.argsort(descending=True, stable=True)
        model = model.reordered(order[model.weights[order] != 0])
    findings = _reported(model, options)
    if _searched_profiles(model):
        return replace(model, findings=findings)
    variance = model.parameters.variance if options.sigma is None else options.sigma**2
    centred = from_signals(model.signals, model.weights, variance, findings)
    return replace(centred, margin=model.margin, max_shift=model.max_shift, settings=model.settings)


def to_result(
    fit: SignalFit, options: FitOptions, sample: Sample | None, channel_axis: int | None = None
) -> FitResult:
    model = fit.model
    if options.weights is None:
        model = model.reordered(model.weights.argsort(descending=True, stable=True))
    signals, weights = complete(model.signals, model.weights, options.K, options.weights is None)
    sigma = options.sigma if options.sigma is not None else fit.sigma
    stored = _searched_profiles(model)
    if stored:
        stored["level"] = model.level
        stored["variance"] = model.level.real.new_tensor(model.parameters.variance)
    if (spreads := model.likelihood.spreads) is not None:
        stored["spreads"] = torch.cat([spreads, spreads.new_ones(len(weights) - len(spreads))])
    spectrum, variance = _noise_spectrum(model), model.parameters.variance
    if sigma is None and spectrum is not None:
        # The model's unit leaves out frequency zero, where red noise is strongest.
        stored["spectrum_mean"] = mean = spectrum.mean()
        spectrum, variance = spectrum / mean, variance * float(mean)
    result = FitResult(
        signals=signals,
        weights=weights,
        sigma=math.sqrt(variance) if sigma is None else sigma,
        cost=fit.cost,
        start_costs=weights[:0] if fit.start_costs is None else fit.start_costs,
        converged=fit.converged,
        expected_error=fit.expected_error,
        **verdict_fields(fit.verdict),
        nuisances={name: finding.size for name, finding in _reported(model, options).items()},
        outliers=fit.outliers,
        outlier_margin=None if model.margin == math.inf else model.margin,
        noise_spectrum=spectrum,
        shift_distribution=model.shift_distribution,
        count=fit.count,
        scored=fit.scored,
        fallback=fit.fallback,
        passes=fit.passes,
        sample_count=fit.sample_count,
        log_posterior=fit.log_posterior,
        costs_by_K=fit.costs_by_K,
        max_shift=model.max_shift,
        channel_axis=channel_axis,
        seed=check_seed(options.seed),
        _inner={name: tensor.numpy() for name, tensor in stored.items()} or None,
    )
    if fit.halves is None or sample is None:
        return result
    return _with_classes(result, fit.halves, sample)


def _with_classes(result: FitResult, halves: HalfSearches, sample: Sample) -> FitResult:
    """With what :func:`assign` would say of each class, and how well the halves reproduce it."""
    model, rows, K = from_result(result), sample.rows(), len(result.weights)
    posterior = model.infer(rows)
    is_kept = (posterior.inliers >= 0.5) | (result.outlier_margin is None)
    classes = posterior.probabilities.argmax(1).where(is_kept, K)
    counts = torch.bincount(classes, minlength=K + 1)
    result = replace(
        result,
        class_counts=(counts[:K].double() * (sample.count / sample.size)).round().long(),
        outliers=int(counts[K]) if sample.is_whole else result.outliers,
    )
    if halves.rows is not None and halves.probabilities is not None:
        whole = model.posterior(halves.rows)
        first, second = (class_agreements(whole, half) for half in halves.probabilities)
        result = replace(result, stability=halves.stability, class_stability=first.minimum(second))
    if model.likelihood.row_norm is None:
        return result
    # The model's signals are of rows that were centred and scaled. Each gets its own rows' units.
    own = [rows[classes == k] if counts[k] else rows for k in range(K)]
    sizes = torch.stack([row_norms(part).median() for part in own]) / model.likelihood.row_norm
    sizes = sizes.where(sizes > 0, 1.0)
    means = torch.stack([part.mean((0, -1)) for part in own])[..., None]
    signals = model.fourier.render(model.coefficients * (model.fourier.angles != 0))
    signals = signals * sizes.view(-1, *[1] * (signals.ndim - 1)) + means
    stored = inner(result) or {}
    return replace(result, signals=signals, _inner={**stored, "sizes": sizes.numpy()})


def from_result(result: FitResult) -> SignalMixture:
    """The model of a finished or stored result, to assign rows by."""
    stored = {name: torch.tensor(array) for name, array in (inner(result) or {}).items()}
    findings = {name: Finding(size, stored.get(name)) for name, size in result.nuisances.items()}
    fourier, mean = Fourier.of(result.signals), float(stored.get("spectrum_mean", 1.0))
    if result.noise_spectrum is not None:
        spectrum = result.noise_spectrum.cpu().view(fourier.channels, -1) * mean
        findings = _with_spectrum(findings, spectrum[:, : len(fourier.angles)])
    if result.shift_distribution is not None:
        for name in having("is_shift_prior", findings):
            findings[name] = Finding(findings[name].size, result.shift_distribution.cpu())
    variance = float(stored.get("variance", result.sigma**2 / mean))
    model = from_signals(result.signals, result.weights, variance, findings)
    if "level" in stored:
        signals = model.coefficients.clone()
        signals[..., 0] += (model.level - stored["level"]) * math.sqrt(fourier.L)
        if "sizes" in stored:
            signals *= (fourier.angles != 0) / stored["sizes"][:, None, None]
        model = replace(model, level=stored["level"]).with_parameters(signals=signals.flatten(1))
    model = replace(model, margin=result.outlier_margin, max_shift=result.max_shift)
    model = replace(model, spreads=stored.get("spreads"), sizes=stored.get("sizes"))
    # Results of earlier releases have no spreads, without which too many rows would be outliers.
    if model.margin is None and not model.has("varies_shapes"):
        return model.setting_aside(result.count or _ROWS_OF_EXACT_MOMENTS)
    return model


def from_estimate(estimate: Estimate) -> SignalMixture:
    signals, sizes = estimate.space.render(estimate.coefficients), estimate.nuisances
    findings = {n: Finding(sizes[n]) for n in NUISANCES if 0 < sizes.get(n, 0) < math.inf}
    noise = estimate.noise.cpu().view(-1, Fourier.of(signals).channels).T.clone()
    noise[:, 0] = noise[:, 0].where(noise[:, 0] > 0, noise[:, 1])
    findings = _with_spectrum(findings, noise / max(estimate.sigma**2, 1e-300))
    return from_signals(signals, estimate.weights, estimate.sigma**2, findings)


def from_signals(
    signals: Tensor, weights: Tensor, variance: float, findings: Mapping[str, Finding]
) -> SignalMixture:
    """Its level is the signals' mean."""
    signals, weights = in_double(signals.detach()).cpu(), in_double(weights.detach()).cpu()
    fourier = Fourier.of(signals)
    level = (weights[:, None] * signals.mean(-1).view(len(weights), -1)).sum(0)
    coefficients = fourier.analyse(signals - level.view(*fourier.shape[:-1], 1))
    least = LEAST_VARIANCE * float(squared(coefficients).mean()) or 1.0
    parameters = Parameters(coefficients.flatten(1), weights, variance)
    needed = (NUISANCES[name].least_variance(fourier, parameters) for name in findings)
    parameters = replace(parameters, variance=max(variance, least, *needed))
    return SignalMixture(fourier, level, parameters, findings)


def _reported(model: SignalMixture, options: FitOptions) -> dict[str, Finding]:
    """The nuisances that the user named, present or not; by default, those that were found."""
    findings = {n: model.findings[n] for n in NUISANCES if n in model.findings}
    found = {name: finding for name, finding in findings.items() if finding.size < math.inf}
    if options.model == "auto":
        return found
    named = (*options.model, *([SCALE.name] if options.size_matters is False else []))
    return {name: found.get(name, Finding(NUISANCES[name].neutral)) for name in named}


def _searched_profiles(model: SignalMixture) -> dict[str, Tensor]:
    """Those that only the search finds. They hold only at the model's own level and variance."""
    return {
        name: finding.profile
        for name, finding in model.findings.items()
        if finding.profile is not None and not NUISANCES[name].in_residuals
    }


def _noise_spectrum(model: SignalMixture) -> Tensor | None:
    """At all ``L`` frequencies, if it is not flat."""
    factors = (NUISANCES[name].noise_factor(found) for name, found in model.findings.items())
    if not (present := [factor for factor in factors if factor is not None]):
        return None
    fourier, k = model.fourier, torch.arange(model.fourier.L)
    flat = torch.ones(fourier.channels, len(fourier.angles), dtype=torch.float64)
    spectrum = math.prod(present, start=flat)
    return spectrum[:, k if fourier.is_complex else k.minimum(fourier.L - k)].view(fourier.shape)


def _with_spectrum(findings: Mapping[str, Finding], spectrum: Tensor) -> dict[str, Finding]:
    """Each nuisance in turn takes its factor out of the noise's ``(C, H)`` spectrum."""
    findings = dict(findings)
    for name, nuisance in NUISANCES.items():
        if name in findings:
            findings[name] = nuisance.from_spectrum(findings[name], spectrum)
            if (factor := nuisance.noise_factor(findings[name])) is not None:
                spectrum = spectrum / factor
    return findings
