"""What the search works on: short copies of some rows, and the models that it tries on them."""

import math
from collections.abc import Collection
from dataclasses import replace

import torch
from torch import Tensor

from ...loss import squared
from ...mixture import Parameters, Search
from ...selection import is_better, thresholds
from ..likelihood import Fourier, fourier_for, row_norms
from ..nuisances import NUISANCES, Finding, channel_noise, ramp_energy, relative_levels
from ._mixture import SignalMixture

# Rows are cut down to so many samples, or a multiple that keeps this share of their power.
_SHORT, _KEPT_POWER = 64, 0.8
# A row is outlying if it is this many times as large as any but the largest twentieth.
_OUTLYING, _ORDINARY = 10.0, 0.95
_GAIN = 0.3
# Gains absorb classes that differ in size, and ramps those that differ in slope. Without them,
# classes form by size or by slope. So the search tries each of these, and compares the classes.
_TRIED = (("gain",), (), ("gain", "ramp"))


def without_outlying_rows(rows: Tensor) -> Tensor:
    """One spike can outweigh all the other rows in a covariance."""
    norms = row_norms(rows)
    return rows[norms <= _OUTLYING * norms.quantile(_ORDINARY, interpolation="lower")]


def shortened(rows: Tensor) -> Tensor:
    """Without the high frequencies that hold little, which makes the search far faster."""
    fourier = Fourier.of(rows)
    coefficients = fourier.analyse(rows)
    power = squared(coefficients[..., 1:]).median(0).values
    power = power / power.sum(1, keepdim=True).clamp_min(1e-300)
    # The median frequency is taken to hold only noise.
    surplus = (power - power.median(1, keepdim=True).values).clamp_min(0).sum(0)
    frequencies, L = fourier.angles[1:].abs() * fourier.L / (2 * math.pi), _SHORT
    while fourier.L > L and surplus[2 * frequencies < L - 1].sum() < _KEPT_POWER * surplus.sum():
        L *= 2
    if fourier.L <= L:
        return rows
    # An odd length has no Nyquist frequency, which would lose its phase.
    short = fourier_for((*fourier.shape[:-1], L - 1), fourier.is_complex)
    return short.synthesise(short.resize(coefficients))


def candidate_models(
    rows: Tensor, allowed: Collection[str], max_shift: float | None, K: int, search: Search
) -> list[SignalMixture]:
    """Without classes yet. If the rows' sizes spread widely, scaling them is tried first."""
    models = _models(rows, allowed, max_shift, {})
    logs = row_norms(rows).log()
    logs = logs[logs.isfinite()]
    if "scale" not in allowed or len(logs) < 2:
        return models
    spread = float((logs - logs.median()).abs().quantile(0.68))
    if spread < _GAIN:
        return models
    scaled = _models(rows, allowed, max_shift, {"scale": Finding(spread, logs.median().exp())})
    with_scale, without = (
        search.seeded(models_of_kind[0], rows, K).log_likelihood(rows)
        for models_of_kind in (scaled, models)
    )
    least_gain = thresholds.LEAST_EFFECTS["scale"] * models[0].fourier.reals
    return scaled if is_better(with_scale, without, least_gain) else models


def _models(
    rows: Tensor, allowed: Collection[str], max_shift: float | None, given: dict[str, Finding]
) -> list[SignalMixture]:
    fourier = Fourier.of(rows)
    level = median_level(rows)
    nothing = Parameters(fourier.analyse(rows[:1]).flatten(1)[:0], level.real[:0], 1.0)
    sets_aside = any(NUISANCES[name].sets_aside for name in allowed)
    margin, may_vary = None if sets_aside else math.inf, "variation" in allowed
    empty = SignalMixture(fourier, level, nothing, given, margin, max_shift, may_vary)
    coefficients, _ = empty.likelihood.analyse(rows)
    powers = (squared(coefficients[..., 1:]) @ fourier.counts[1:]).median(0).values
    variance = float(powers.sum()) / fourier.reals or float(squared(coefficients).mean()) or 1.0
    findings = {"uneven_shifts": Finding(math.inf), "gain": Finding(_GAIN)}
    if fourier.channels > 1 and "channel_noise" in allowed:
        levels = relative_levels(powers)
        findings["channel_noise"] = channel_noise(levels)
        coefficients = coefficients / levels[:, None].sqrt()
    ramps = fourier.energies(coefficients - fourier.without_ramps(coefficients))
    findings["ramp"] = Finding(_generous(ramps / fourier.channels / ramp_energy(fourier.L)))
    findings["baseline"] = Finding(_generous(squared(coefficients[..., 0]) / fourier.L))
    findings = {name: finding for name, finding in findings.items() if name in allowed} | given
    empty = replace(empty, findings=findings).with_parameters(variance=variance)
    optional = {name for names in _TRIED for name in names}
    models: dict[frozenset[str], SignalMixture] = {}
    for names in _TRIED:
        model = empty.without(*optional - set(names))
        handicap = 0.0 if "gain" in names else thresholds.WITHOUT_GAINS
        models.setdefault(frozenset(model.findings), replace(model, handicap=handicap))
    return list(models.values())


def median_level(rows: Tensor) -> Tensor:
    """``(C,)``: the median of the rows' means, which a spike leaves alone."""
    means = rows.mean(-1).reshape(len(rows), -1)
    if means.is_complex():
        return torch.complex(means.real.median(0).values, means.imag.median(0).values)
    return means.median(0).values


def _generous(squares: Tensor) -> float:
    """Twice a standard deviation, which a few outliers leave alone."""
    return 2 * math.sqrt(squares.quantile(0.68))
