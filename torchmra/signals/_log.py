"""The log of a user's own model, with a picture if the model holds signals."""

from collections.abc import Mapping

from torch import Tensor

from .._util.checks import as_tensor
from .._util.monitor import Monitor
from ._space import SignalPictures

# A picture of more signals than this would be too large to read.
_MOST_DRAWN = 20


def log_model(monitor: Monitor, scalars: Mapping[str, float], model: object, last: bool) -> None:
    """Log a step. The model's ``signals`` and ``weights`` count if they have the usual shapes."""
    signals, weights = getattr(model, "signals", None), getattr(model, "weights", None)
    if not (isinstance(signals, Tensor) and signals.ndim in (2, 3) and len(signals) <= _MOST_DRAWN):
        monitor.record_scalars(scalars)
        return
    signals, K = as_tensor(signals.detach(), "signals"), len(signals)
    if not (isinstance(weights, Tensor) and weights.shape == (K,)):
        weights = signals.real.new_full((K,), 1 / K)
    monitor.record(scalars, SignalPictures(signals.shape[1:]), signals, weights.detach(), last=last)
