"""Sampling errors of the moments: simulated from a fitted model, or drawn from real rows."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..moments import sum_blocks, sum_coefficients
from ._cost import squared
from ._problem import Mixture, Problem, white_noise

# Errors shrink as 1 / sqrt(N), so a few observations and a rescaling stand in for all of them.
_ROWS = 512
# Coefficients that are drawn, or entries that are corrected, at a time.
_BLOCK = 1 << 19


@dataclass(frozen=True, eq=False)
class Resampler:
    """Plain coefficients ``(n, H)`` of a sample of the observations.

    They carry whatever the data does, heavy tails included, which a simulation would have to know.
    """

    kept: Tensor
    corrected: Tensor
    """Rows that stood in for others like them, to take those out of the sums or put them back."""
    correction_error: float
    """The standard error that each of those adds, per unit of its invariants."""

    def added_variances(self, problem: Problem) -> Tensor | None:
        """``(T,)``: what the corrections add to the entries' variances."""
        if not len(self.corrected):
            return None
        target = problem.target
        powers = squared(target.whiten(self.corrected.to(target.values.device))) + 0j
        return (
            self.correction_error**2 * sum_coefficients(problem.table, powers, problem.backend).real
        )


def sampling_errors(
    problem: Problem,
    mixture: Mixture,
    resampler: Resampler | None,
    replicates: int,
    generator: torch.Generator,
) -> Tensor:
    """``(replicates, T)``: how the entries of ``problem.count`` observations might be off."""
    assert problem.count is not None
    table, target, backend = problem.table, problem.target, problem.backend
    size, recovered = max(min(round(problem.count), _ROWS), 1), problem.recover(mixture)
    device = mixture.weights.device

    def rows(count: int) -> Tensor:
        if resampler is not None:
            chosen = torch.randint(len(resampler.kept), (count,), generator=generator)
            return target.whiten(resampler.kept[chosen].to(device))
        weights = mixture.weights.cpu()
        clean = recovered.coefficients[torch.multinomial(weights, count, True, generator=generator)]
        for nuisance in problem.nuisances:
            amount = float(recovered.sizes[nuisance.name].nan_to_num())
            clean = nuisance.disturb(problem.moment_model.space, clean, amount, generator)
        # The invariants ignore the group, and the noise looks the same under it: none is drawn.
        return clean + recovered.noise.sqrt() * white_noise(table, (count,), generator, device)

    step = max(_BLOCK // (size * table.coefficients), 1)
    sizes = [min(step, replicates - first) for first in range(0, replicates, step)]
    blocks = (rows(n * size).unflatten(0, (n, size)) for n in sizes)
    errors = torch.cat([sum_blocks(table, block, backend) for block in blocks]) / size
    errors -= errors.mean(0)
    errors *= math.sqrt(size / problem.count * replicates / (replicates - 1))
    if resampler is not None and len(resampler.corrected):
        corrected = target.whiten(resampler.corrected.to(device))
        for error in errors:
            signs = 2.0 * torch.randint(2, (len(corrected),), generator=generator).double() - 1
            signed = resampler.correction_error * signs.to(device)
            error += sum_coefficients(table, corrected, backend, signed)
    # The fit takes the bias from the measured means, so each replicate takes it from its own.
    common = table.noise_bias(torch.zeros_like(errors[0]), recovered.noise)
    for part in errors.split(max(_BLOCK // table.entries, 1)):
        part -= table.noise_bias(part, recovered.noise) - common
    return errors
