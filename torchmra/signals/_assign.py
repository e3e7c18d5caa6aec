"""Each observation's most probable class, shift and gain, and whether it is an outlier."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from .._devices import whatever_the_default
from ..data import Batch, Source, SourceLike
from ._result import FitResult
from .likelihood import Block, Hypotheses, blocks
from .recording import Recording


@dataclass(frozen=True, eq=False)
class Assignment:
    """Observation ``j`` is most probably ``signals[classes[j]].roll(shifts[j])`` plus noise.

    Attributes
    ----------
    classes, shifts : Tensor
        ``(N,)`` whole numbers. An outlier too has the class and the shift that suit it best.
    probabilities : Tensor
        ``(N, K)``, of the classes.
    fine_shifts : Tensor
        ``(N,)``: the shifts with their fractions, within half a sample of ``shifts``.
    gains : Tensor
        ``(N,)``: the factors on the signals, about their overall mean.
    outliers : Tensor
        ``(N,)``: which observations no signal explains.

    Fractions are zero, and gains one, unless the result has those nuisances.
    """

    classes: Tensor
    shifts: Tensor
    probabilities: Tensor
    fine_shifts: Tensor | None = None
    gains: Tensor | None = None
    outliers: Tensor | None = None


@whatever_the_default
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
    recording = Recording.of_result(result)
    signals = recording.parameters.signals
    hypotheses = Hypotheses.of(recording.parameters, recording.likelihood)
    for batch in source.batches():
        values = batch.values
        too_complex = values.is_complex() and not signals.is_complex()
        if values.shape[1] != signals.shape[1] or too_complex:
            raise ValueError(
                f"The observations are {values.dtype} of length {values.shape[1]}, but the result "
                f"is {signals.dtype} of length {signals.shape[1]}; give the data that was fitted."
            )
        if len(values):
            parts = [vars(_most_probable(block)).values() for block in blocks(hypotheses, values)]
            yield batch, Assignment(*map(torch.cat, zip(*parts, strict=True)))


def _most_probable(block: Block) -> Assignment:
    count, _, steps, L = block.probabilities.shape
    probabilities = block.probabilities.sum((2, 3))
    classes, rows = probabilities.argmax(1), torch.arange(count, device=probabilities.device)
    # In the order of the shifts, so that neighbours lie side by side.
    odds = block.probabilities[rows, classes].mT.flatten(1)
    best = odds.argmax(1)
    fine = best.to(odds.dtype)
    if steps > 1:
        # The vertex of a parabola through the log odds.
        below, at, above = (
            odds[rows, (best + i) % (steps * L)].clamp_min(1e-300).log() for i in (-1, 0, 1)
        )
        fine = (fine + ((above - below) / (2 * (2 * at - above - below))).nan_to_num()) / steps
    whole = (fine + 0.5).floor()
    gains = block.gains[rows, classes, best % steps, best // steps]
    shifts = whole.long() % L
    return Assignment(
        classes, shifts, probabilities, shifts + (fine - whole), gains, block.inliers < 0.5
    )
