"""Checks and conversions of what users pass in, and the limits on its size."""

import inspect
import math
import operator
import secrets
import warnings
from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .devices import widest
from .hooks import is_readable

Array: TypeAlias = NDArray[Any]
TensorLike: TypeAlias = Tensor | Array | Sequence[Any]
Backend: TypeAlias = Literal["auto", "torch"]

MAX_L = 8192
# Complex signals have six times as many invariants.
MAX_COMPLEX_L = 4096
# Rows of fewer samples may be the channels of one recording.
FEW_CHANNELS = 16
ONE_RECORDING = (
    "looks like one long recording, and not like one event to a row. Cut a window about each event "
    "first, as examples/uncut_recording.py does."
)
MAX_K = 128
MAX_RESTARTS = 10_000
# Where every start ended is kept, at eight bytes a number.
MAX_START_NUMBERS = 1 << 27

# Wide enough for weights that were rounded to float32 or typed with five digits.
_WEIGHT_SUM_TOLERANCE = 1e-4


def as_tensor(values: TensorLike, name: str) -> Tensor:
    """``values`` as a floating or complex tensor of at least single precision; seldom a copy."""
    if isinstance(values, list | tuple) and values and isinstance(values[0], Tensor):
        if any(np.shape(value) != values[0].shape for value in values):
            raise ValueError(f"{name} has rows of different lengths; give them all one length.")
        values = torch.stack([torch.as_tensor(value) for value in values])
    if not isinstance(values, Tensor):
        values = _from_numpy(values, name)
    if values.dtype in (torch.float32, torch.float64, torch.complex64, torch.complex128):
        return values
    if values.is_complex():
        return values.to(torch.complex64)
    return values.float() if values.is_floating_point() else values.to(widest(values.device))


def _from_numpy(values: Any, name: str) -> Tensor:
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries; fill them or drop their rows.")
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(
            f"{name} has rows of different lengths; give them all one length."
        ) from None
    kind, size = array.dtype.kind, array.dtype.itemsize
    if kind not in "biufc":
        given = f"of {array.dtype}" if array.ndim else f"a {type(values).__name__}"
        raise TypeError(f"{name} must be a tensor or an array of numbers, not {given}.")
    if kind == "c":
        dtype = "c8" if size <= 8 else "c16"
    else:
        dtype = "f4" if kind == "f" and size <= 4 else "f8"
    with warnings.catch_warnings():
        # Input is only ever read, so a read-only memory map needs no copy.
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        return torch.from_numpy(np.asarray(array, dtype=dtype, order="C"))


def with_precision(values: Tensor, dtype: torch.dtype) -> Tensor:
    """Cast to the precision of the real type ``dtype``; complex values stay complex."""
    return values.to(torch.promote_types(dtype, torch.complex64) if values.is_complex() else dtype)


def widen(values: Tensor) -> Tensor:
    """Cast to the best precision of the tensor's device."""
    return with_precision(values, widest(values.device))


def in_double(values: Tensor) -> Tensor:
    """Cast to double precision, moving to the CPU from a device that has none."""
    return widen(values if widest(values.device) == torch.float64 else values.cpu())


def check_count(value: Any, name: str, least: int = 1, most: int | None = None) -> int:
    try:
        count = operator.index(value)
    except TypeError:
        count = None
    if count is None or isinstance(value, bool):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if count < least:
        raise ValueError(f"{name} must be at least {least}, not {count}.")
    if most is not None and count > most:
        raise ValueError(f"{name} is {count:,}, above the limit of {most:,}; use a smaller {name}.")
    return count


def allocate(like: Tensor, shape: tuple[int, ...], remedy: str) -> Tensor:
    """An empty tensor, or an error if the memory for it is refused."""
    try:
        return like.new_empty(shape)
    except (RuntimeError, TypeError):
        size = math.prod(shape) * like.element_size() // 10**9
        raise ValueError(
            f"n = {shape[0]:,} takes {size:,} GB, more than there is memory for; {remedy}."
        ) from None


def check_not_empty(values: Tensor, name: str) -> None:
    if 0 in values.shape:
        raise ValueError(f"{name} has shape {tuple(values.shape)}; give no dimension of size 0.")


def check_length(L: Any) -> int:
    return check_count(L, "L", 2, MAX_L)


def check_classes(K: Any) -> int:
    return check_count(K, "K", 1, MAX_K)


def check_channel_axis(axis: Any) -> int | None:
    """``None``, 1 or 2."""
    if axis is not None and (isinstance(axis, bool) or axis not in (1, 2, -1, -2)):
        raise ValueError(
            f"channel_axis must be 1 for observations (N, C, L), or 2 or -1 for (N, L, C), not "
            f"{axis!r}."
        )
    return None if axis is None else int(axis) % 3


def check_number(value: Any, name: str, *, positive: bool = False) -> float:
    """A finite number that is not negative, or with ``positive`` above zero."""
    try:
        number = float(value.detach() if isinstance(value, Tensor) else value)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must be one real number, not {value!r}.") from None
    if not 0 <= number < math.inf or (positive and number == 0):
        bound = "above zero" if positive else "zero or more"
        raise ValueError(f"{name} must be finite and {bound}, not {number:g}.")
    return number


def check_choice(value: Any, name: str, *choices: str) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}.")


def check_finite(values: Tensor, name: str) -> None:
    if is_readable(values) and not values.isfinite().all():
        raise ValueError(f"Found NaN or infinity in {name}; every value must be finite.")


def check_signals(signals: TensorLike, name: str = "signals") -> Tensor:
    signals = as_tensor(signals, name)
    if signals.ndim not in (2, 3) or 0 in signals.shape[:-1]:
        raise ValueError(
            f"{name} must have shape (K, L) with K >= 1, one signal a row, or with channels "
            f"(K, C, L), not {tuple(signals.shape)}."
        )
    check_length(signals.shape[-1])
    check_finite(signals, name)
    return signals


def check_weights(weights: TensorLike | None, K: int | None, name: str = "weights") -> Tensor:
    """A distribution over ``K`` classes in the best precision; ``None`` is the uniform one."""
    if weights is None:
        assert K is not None
        return torch.full((K,), 1 / K, dtype=torch.float64, device="cpu")
    weights = widen(as_tensor(weights, name))
    if weights.ndim != 1 or weights.is_complex() or K not in (None, len(weights)):
        raise ValueError(
            f"{name} must be {K or 'K'} real numbers, one for each signal, "
            f"not {weights.dtype} of shape {tuple(weights.shape)}."
        )
    total = weights.sum()
    if is_readable(weights) and not (
        (weights >= 0).all() and (total - 1).abs() <= _WEIGHT_SUM_TOLERANCE
    ):
        raise ValueError(
            f"{name} must be a distribution, none negative and summing to 1, "
            f"not {[round(weight, 6) for weight in weights.tolist()]}."
        )
    return weights / total


def check_sigma(sigma: float | Tensor) -> float | Tensor:
    """A noise level. A tensor stays one, so that gradients reach it."""
    if not isinstance(sigma, Tensor):
        return check_number(sigma, "sigma")
    if is_readable(sigma):
        check_number(sigma, "sigma")
    return sigma


def check_seed(seed: int | None) -> int:
    """The seed, or for ``None`` a fresh one that leaves every global generator alone."""
    return secrets.randbits(32) if seed is None else check_count(seed, "seed", 0, 2**63 - 1)


def warn(message: str) -> None:
    """Warn from the line of the user's that led here."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("torch", "torchmra"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
