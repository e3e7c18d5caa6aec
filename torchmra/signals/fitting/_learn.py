"""The search's M-step for the nuisances, with each row at its likeliest shift in each class."""

import math
from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from ...loss import as_reals, squared
from ...mixture import Parameters
from ...selection import check
from ..likelihood import LEAST_VARIANCE, Expectations, Hypotheses, Likelihood, Posterior, blocks
from ..nuisances import (
    Finding,
    centres,
    channel_noise,
    histograms,
    principal_variation,
    ramp_energy,
    relative_levels,
    unevenness,
)

# A row takes no part in a class for which it has a smaller probability.
_LEAST_PROBABILITY = 0.01


def learn_nuisances(
    rows: Tensor,
    parameters: Parameters,
    likelihood: Likelihood,
    findings: Mapping[str, Finding],
    sums: Expectations,
    posterior: Posterior,
) -> tuple[Parameters, dict[str, Finding]]:
    """Baselines, ramps and gains keep their generous first sizes until there is variation."""
    fourier, learned = likelihood.fourier, dict(findings)
    signals = parameters.signals.unflatten(1, (fourier.channels, -1))
    moves = _moves(rows, parameters, likelihood, posterior)
    signals, shifts = fourier.shift(signals, moves), posterior.shifts - moves
    parameters = replace(parameters, signals=signals.flatten(1))
    if "uneven_shifts" in findings:
        finding, effect = unevenness(_histograms(posterior.probabilities, shifts, fourier.L))
        is_even = not check("uneven_shifts", effect).failed
        learned["uneven_shifts"] = Finding(math.inf) if is_even else finding
    members, classes = (
        (posterior.probabilities * posterior.inliers[:, None] > _LEAST_PROBABILITY).nonzero().T
    )
    if findings.keys().isdisjoint(("variation", "channel_noise")) or not len(members):
        return parameters, learned

    responsibilities, shifts = posterior.probabilities[members, classes], shifts[members, classes]
    responsibilities, (coefficients, scales) = (
        responsibilities / responsibilities.sum(),
        likelihood.analyse(rows),
    )
    gains = (posterior.gains[members, classes] / scales[members])[:, None, None]
    residuals = coefficients[members] - gains * fourier.shift(signals[classes], shifts)
    levels, sizes = likelihood.channel_levels, {}
    if "baseline" in findings:
        variance = (responsibilities @ squared(residuals[..., 0]) / levels).mean()
        sizes["baseline"], residuals[..., 0] = math.sqrt(variance / fourier.L), 0
    if "ramp" in findings:
        flat = fourier.without_ramps(residuals)
        variance = responsibilities @ fourier.energies((residuals - flat) / levels[:, None].sqrt())
        sizes["ramp"] = math.sqrt(variance / fourier.channels / ramp_energy(fourier.L))
        residuals = flat
    if "gain" in findings:
        variance = (sums.squares.sum() - 2 * sums.gains.sum()) / sums.masses.sum() + 1
        sizes["gain"] = math.sqrt(variance.clamp_min(0))
    if "channel_noise" in findings:
        levels = relative_levels(responsibilities @ (squared(residuals) @ fourier.counts))
        learned["channel_noise"] = channel_noise(levels)
    if "variation" not in findings:
        return parameters, learned

    units = (fourier.counts / levels[:, None]).sqrt()
    weighted = (
        fourier.shift(residuals, -shifts)
        * units
        * (len(responsibilities) * responsibilities).sqrt()[:, None, None]
    )
    directions, noise = principal_variation(as_reals(weighted.flatten(1)), len(rows))
    directions = torch.view_as_complex(directions.contiguous().view(-1, *units.shape, 2)) / units
    energy = float(parameters.weights @ fourier.energies(signals * (fourier.angles != 0)))
    size = math.sqrt(float(fourier.energies(directions).sum()) / max(energy, 1e-300))
    learned |= {name: Finding(size) for name, size in sizes.items()}
    learned["variation"] = Finding(size, directions)
    least = LEAST_VARIANCE * max(energy / fourier.reals, parameters.variance)
    return replace(parameters, variance=max(noise, least)), learned


def _moves(
    rows: Tensor, parameters: Parameters, likelihood: Likelihood, posterior: Posterior
) -> Tensor:
    """``(K,)``: the shifts that put each signal in the middle of its rows.

    Where shifts are even, its energy goes to the middle instead. Either way the classes then lie
    alike, as their shared variation needs.
    """
    L, reach, shifts = likelihood.fourier.L, likelihood.max_shift, posterior.shifts
    if reach:
        # A signal that is off centre has rows beyond its reach.
        wider = replace(likelihood, max_shift=2 * reach, shift_distribution=None)
        parts = blocks(Hypotheses.of(parameters, wider), rows)
        shifts = torch.cat([block.posterior().shifts for block in parts])
    counts = _histograms(posterior.probabilities, shifts, L)
    if reach is not None or check("uneven_shifts", unevenness(counts)[1]).failed:
        return ((centres(counts, reach) + L // 2) % L - L // 2).double()
    fourier = likelihood.fourier
    varying = parameters.signals.unflatten(1, (fourier.channels, -1)) * (fourier.angles != 0)
    powers = squared(fourier.synthesise(varying)).view(len(varying), -1, L).sum(1)
    return (L // 2 - centres(powers / powers.amax(1, True).clamp_min(1e-300))).double()


def _histograms(probabilities: Tensor, shifts: Tensor, L: int) -> Tensor:
    classes = probabilities.argmax(1)
    return histograms(classes, shifts.gather(1, classes[:, None])[:, 0], shifts.shape[1], L)
