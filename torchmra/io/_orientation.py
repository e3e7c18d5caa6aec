"""Warnings for rows that can be read as they were given, but seem to lie the other way."""

from torch import Tensor

from .._util.checks import FEW_CHANNELS, MAX_L, ONE_RECORDING, in_double, warn
from ._sample import Sample
from ._source import Source

# Neighbours along an axis are samples of one series if they correlate by more than this.
_SMOOTH = 0.5
_LOOKED_AT = 1000


def warn_of_orientation(source: Source, sample: Sample) -> None:
    """After the pass that gave the ``sample``."""
    *channels, L = sample.shape
    if channels and channels[0] > L:
        rows = sample.rows(_LOOKED_AT)
        if L < FEW_CHANNELS or _smoothness(rows, 1) > max(_smoothness(rows, 2), _SMOOTH):
            other = 3 - (source.channel_axis or 1)
            warn(
                f"The rows are read as {channels[0]} channels of only {L} samples. If they are "
                f"{L} channels of {channels[0]} samples, give channel_axis={other} "
                f"(--channel-axis {other})."
            )
    elif not channels and L < FEW_CHANNELS and sample.count > MAX_L:
        can_look_again = source.in_memory or source.files is not None
        first = source.peek() if can_look_again else None
        if first is not None and _smoothness(first[:_LOOKED_AT].cpu(), 0) > _SMOOTH:
            warn(f"Each row of {L} samples follows on from the last, so this {ONE_RECORDING}")


def _smoothness(values: Tensor, axis: int) -> float:
    """The correlation of neighbours along that axis."""
    values = in_double(values).movedim(axis, 0)
    values = values - values.mean(0)
    products = (values[1:] * values[:-1].conj()).real.sum()
    return float(products / values.abs().square().sum().clamp_min(1e-300))
