"""From the moments' estimate or a stored result to the fitted model, and back to a result."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..._util.checks import check_seed, in_double
from ...loss import squared
from ...mixture import Parameters
from ...optim import FitOptions
from ...selection import Verdict
from ...selection.moment_fit import Estimate, complete
from .._result import FitResult
from ..likelihood import LEAST_VARIANCE, Fourier
from ..nuisances import NUISANCES, Finding, channel_noise, grid_variance
from ._mixture import SignalMixture


def from_signals(
    signals: Tensor, weights: Tensor, variance: float, findings: Mapping[str, Finding]
) -> SignalMixture:
    signals, weights = in_double(signals.detach()).cpu(), in_double(weights.detach()).cpu()
    fourier = Fourier.of(signals)
    level = (weights[:, None] * signals.mean(-1).view(len(weights), -1)).sum(0)
    coefficients = fourier.analyse(signals - level.view(*fourier.shape[:-1], 1))
    least = LEAST_VARIANCE * float(squared(coefficients).mean()) or 1.0
    parameters = Parameters(coefficients.flatten(1), weights, max(variance, least))
    if "subsample" in findings:
        variance = max(parameters.variance, grid_variance(fourier, parameters))
        parameters = replace(parameters, variance=variance)
    return SignalMixture(fourier, level, parameters, findings)


def from_estimate(estimate: Estimate) -> SignalMixture:
    signals, sizes = estimate.space.render(estimate.coefficients), estimate.nuisances
    findings = {n: Finding(sizes[n]) for n in NUISANCES if 0 < sizes.get(n, 0) < math.inf}
    noise = estimate.noise.cpu().view(-1, Fourier.of(signals).channels).T.clone()
    noise[:, 0] = noise[:, 0].where(noise[:, 0] > 0, noise[:, 1])
    findings = _with_spectrum(findings, noise / max(estimate.sigma**2, 1e-300))
    return from_signals(signals, estimate.weights, estimate.sigma**2, findings)


def from_result(result: FitResult, used: Tensor | slice = slice(None)) -> SignalMixture:
    """With the ``used`` classes."""
    stored = {name: torch.tensor(array) for name, array in (vars(result)["_inner"] or {}).items()}
    findings = {name: Finding(size, stored.get(name)) for name, size in result.nuisances.items()}
    fourier = Fourier.of(result.signals)
    if result.noise_spectrum is not None:
        spectrum = result.noise_spectrum.cpu().view(fourier.channels, -1)
        findings = _with_spectrum(findings, spectrum[:, : len(fourier.angles)])
    if result.shift_distribution is not None and "uneven_shifts" in findings:
        size = findings["uneven_shifts"].size
        findings["uneven_shifts"] = Finding(size, result.shift_distribution.cpu())
    variance = float(stored.get("variance", result.sigma**2))
    model = from_signals(result.signals[used], result.weights[used], variance, findings)
    if "level" in stored:
        signals = model.coefficients.clone()
        signals[..., 0] += (model.level - stored["level"]) * math.sqrt(fourier.L)
        model = replace(model, level=stored["level"]).with_parameters(signals=signals.flatten(1))
    return replace(model, margin=result.outlier_margin, max_shift=result.max_shift)


def to_result(model: SignalMixture, options: FitOptions, count: int | None) -> FitResult:
    """With no verdict yet, and no cost."""
    findings, fourier = model.findings, model.fourier
    signals, weights = complete(model.signals, model.weights, options.K, options.weights is None)
    profiles = {
        name: finding.profile for name, finding in findings.items() if finding.profile is not None
    }
    sizes = {
        n: findings[n].size for n in NUISANCES if n in findings and findings[n].size < math.inf
    }
    if options.model != "auto":
        sizes = {name: sizes.get(name, NUISANCES[name].neutral) for name in options.model}
    spectrum = None
    if "coloured" in profiles or "channel_noise" in profiles:
        colour = profiles.get("coloured", torch.ones_like(model.likelihood.spectrum))
        spectrum = colour * profiles.get("channel_noise", torch.ones(1))[:, None]
        k = torch.arange(fourier.L)
        spectrum = spectrum[:, k if fourier.is_complex else k.minimum(fourier.L - k)]
    stored = {
        name: profile for name, profile in profiles.items() if not NUISANCES[name].in_residuals
    }
    if stored:
        stored |= {
            "level": model.level,
            "variance": model.level.real.new_tensor(model.parameters.variance),
        }
    return FitResult(
        signals=signals,
        weights=weights,
        sigma=math.sqrt(model.parameters.variance) if options.sigma is None else options.sigma,
        cost=math.nan,
        start_costs=weights[:0],
        converged=False,
        nuisances=sizes,
        outlier_margin=None if model.margin == math.inf else model.margin,
        noise_spectrum=None if spectrum is None else spectrum.view(fourier.shape),
        shift_distribution=profiles.get("uneven_shifts"),
        count=count,
        max_shift=model.max_shift,
        seed=check_seed(options.seed),
        _inner={name: tensor.numpy() for name, tensor in stored.items()} or None,
    )


def moments_result(estimate: Estimate, options: FitOptions, count: int | None) -> FitResult:
    model = from_estimate(estimate)
    model = model.setting_aside(count) if estimate.outliers and count else model
    signals, weights = estimate.rendered(options.K, options.weights is None)
    return replace(
        to_result(model, options, count),
        signals=signals.cpu(),
        weights=weights.cpu(),
        sigma=estimate.sigma,
        cost=estimate.cost,
        start_costs=estimate.start_costs,
        converged=estimate.converged,
        expected_error=estimate.expected_error,
        outliers=estimate.outliers,
        costs_by_K=estimate.costs_by_K,
        **verdict_fields(estimate.verdict),
    )


def verdict_fields(verdict: Verdict | None) -> dict[str, Any]:
    """Those of a result."""
    if verdict is None:
        return {"fits_data": None, "misfit": None, "doubt": None, "failed_checks": {}}
    failed = {code: float(check.statistic) for code, check in verdict.failed.items()}
    lacking = [NUISANCES[code].describe(size) for code, size in failed.items() if code in NUISANCES]
    doubt = verdict.doubt
    if lacking and "shapes" not in failed:
        doubt = f"The model does not allow for this: {'; '.join(lacking)}."
    return {
        "fits_data": not failed,
        "misfit": verdict.misfit,
        "doubt": doubt,
        "failed_checks": failed,
    }


def _with_spectrum(findings: Mapping[str, Finding], spectrum: Tensor) -> dict[str, Finding]:
    """``spectrum`` ``(C, H)`` is that of the channels' noise and of the colour together."""
    findings, levels = dict(findings), torch.ones(1, dtype=torch.float64)
    if "channel_noise" in findings:
        levels = spectrum[:, 1:].mean(1).clamp_min(1e-300)
        findings["channel_noise"] = Finding(channel_noise(levels).size, levels)
    if "coloured" in findings:
        findings["coloured"] = findings["coloured"]._replace(profile=spectrum / levels[:, None])
    return findings
