"""Finding the nuisances by EM: fit, look at what is left, allow for it, and fit again."""

import math
from collections.abc import Collection
from dataclasses import replace

import torch
from torch import Tensor

from ..solve import OUTLIER_NAMES
from ._inspect import Inspector
from ._recording import Recording
from .diagnosis import structure
from .nuisances import offsets

_ROUNDS, _STEPS, _SLACK = 8, 8, 0.3
# The rounds end when no size changes by more than this share.
_SETTLED = 0.1


def adapt(
    inspector: Inspector,
    rows: Tensor,
    recording: Recording,
    count: int,
    allowed: Collection[str],
    forced: Collection[str],
) -> Recording:
    """Fit ``rows``, a sample of ``count``, with the ``forced`` nuisances and any they show."""
    screens = not OUTLIER_NAMES.isdisjoint(allowed)
    recording = replace(recording, margin=None, cap=None if screens else math.inf)
    for turn in range(_ROUNDS):
        # Until the noise level is known, every row might look like an outlier.
        keen = recording.with_margin(count) if turn and screens else recording
        if inspector.clock.expired() or (residuals := inspector.examine(rows, keen)) is None:
            break
        before, recording = recording, keen.revised(residuals, allowed, forced)
        if "uneven_shifts" in recording.findings:
            moves = zip(recording.parameters.signals, offsets(residuals).tolist(), strict=True)
            signals = torch.stack([signal.roll(move) for signal, move in moves])
            recording = replace(
                recording, parameters=replace(recording.parameters, signals=signals)
            )
        if screens and (structure(residuals).doubt is None or not OUTLIER_NAMES.isdisjoint(forced)):
            recording = recording.with_margin(count)
        else:
            # Rows that stray from a shape that varies are no outliers, and a small class is made
            # of such rows.
            kept = {n: own for n, own in recording.findings.items() if n not in OUTLIER_NAMES}
            recording = replace(recording, findings=kept, margin=None)
        recording = inspector.climb(inspector.passes(rows), recording, _STEPS, _SLACK).recording
        if turn and _alike(before, recording):
            break
    return recording


def _alike(first: Recording, second: Recording) -> bool:
    if first.findings.keys() != second.findings.keys():
        return False
    return (first.margin is None) == (second.margin is None) and all(
        math.isclose(first.findings[name].size, finding.size, rel_tol=_SETTLED)
        for name, finding in second.findings.items()
        if name not in OUTLIER_NAMES and name != "coloured"
    )
