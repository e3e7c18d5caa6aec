"""Each observation's most probable class and shift."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from .._checks import in_double
from ..data import Batch, Source, SourceLike
from ..model import squared
from ..solve import FitResult
from ._posterior import Parameters, Posterior


@dataclass(frozen=True, eq=False)
class Assignment:
    """Observation ``j`` is most probably ``signals[classes[j]].roll(shifts[j])`` plus noise.

    ``classes`` and ``shifts`` are ``(N,)``, and the classes' ``probabilities`` are ``(N, K)``.
    """

    classes: Tensor
    shifts: Tensor
    probabilities: Tensor


def assign(source: SourceLike, result: FitResult) -> Assignment:
    """Classify and align the observations of ``source``, in its order, by a fit's signals.

    They are dependable while ``sigma`` is under a fifth of a signal's norm, and mean little beyond
    a half; the probabilities then approach the weights.
    """
    if not isinstance(result, FitResult):
        raise TypeError(f"result must be a FitResult from fit or em, not {type(result).__name__}.")
    parts = [vars(part).values() for _, part in assign_batches(Source(source), result)]
    if not parts:
        raise ValueError("The source has no observations; give it at least one valid row.")
    return Assignment(*map(torch.cat, zip(*parts, strict=True)))


@torch.no_grad()
def assign_batches(source: Source, result: FitResult) -> Iterator[tuple[Batch, Assignment]]:
    signals = in_double(result.signals).cpu()
    level, L = signals.mean(), signals.shape[1]
    least = 1e-12 * float(squared(signals - level).mean()) or 1.0
    parameters = Parameters(signals - level, result.weights.cpu(), max(result.sigma**2, least))
    for batch in source.batches():
        values = batch.values
        if values.shape[1] != L or values.is_complex() > signals.is_complex():
            raise ValueError(
                f"The observations are {values.dtype} of length {values.shape[1]}, but the result "
                f"is {signals.dtype} of length {L}; give the data that was fitted."
            )
        parts = []
        for block in Posterior(parameters, level, values, "torch").blocks(values):
            probabilities = block.probabilities.sum(-1)
            classes = probabilities.argmax(1)
            rows = torch.arange(len(classes), device=classes.device)
            parts.append((classes, block.probabilities[rows, classes].argmax(1), probabilities))
        if parts:
            yield batch, Assignment(*map(torch.cat, zip(*parts, strict=True)))
