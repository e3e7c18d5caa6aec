"""What lives where: the data on its device, and constants and all small work on the CPU."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from dataclasses import fields, replace
from functools import cache, wraps
from typing import Any, ParamSpec, Self, TypeVar, cast

import torch
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from .hooks import is_readable

_Arguments = ParamSpec("_Arguments")
_Value = TypeVar("_Value")

CPU = torch.device("cpu")
_copies = WeakIdKeyDictionary()
_users_default: ContextVar[torch.device] = ContextVar("users_default", default=CPU)


def widest(device: torch.device) -> torch.dtype:
    """The most precise real type of a device."""
    has_double = device.type in ("cpu", "cuda", "meta") or _takes_double(device)
    return torch.float64 if has_double else torch.float32


@cache
def _takes_double(device: torch.device) -> bool:
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def check_device(name: torch.device | str, remedy: str = "device='cpu'") -> torch.device:
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).to("meta" if device.type == "meta" else "cpu")
    except (RuntimeError, AssertionError, ImportError):
        raise ValueError(
            f"This machine's torch has no device {str(name)!r}; use {remedy}."
        ) from None
    return device


def home_of(device: torch.device | str) -> torch.device:
    """Where sums and results belong: with the data, if its device has double precision."""
    device = torch.device(device)
    return device if widest(device) == torch.float64 else CPU


def send(values: Tensor, device: torch.device | str | None) -> Tensor:
    """``values`` on ``device``, in single precision if it has no better."""
    if device is None:
        return values
    is_double = values.dtype in (torch.float64, torch.complex128)
    if is_double and widest(torch.device(device)) == torch.float32:
        values = values.to(torch.complex64 if values.is_complex() else torch.float32)
    return values.to(device)


def upload(batch: Tensor, device: torch.device | str | None) -> Tensor:
    """:func:`send` for a batch. A copy to CUDA runs beside the work on earlier batches."""
    if device is None or not batch.is_cpu or (device := torch.device(device)).type != "cuda":
        return send(batch, device)
    working = torch.cuda.current_stream(device)
    copying = _copying_stream(working.device)
    with torch.cuda.stream(copying):
        # torch keeps this pinned memory until the copy is done, and then uses it again.
        there = batch.contiguous().pin_memory().to(working.device, non_blocking=True)
    if batch.is_pinned():
        copying.synchronize()  # It was read where it lay, and its owner may fill it again.
    working.wait_stream(copying)
    there.record_stream(working)
    return there


@cache
def _copying_stream(device: torch.device) -> torch.cuda.Stream:
    return torch.cuda.Stream(device)


def moved(result: _Value, device: torch.device) -> _Value:
    """A dataclass with its tensors on ``device``."""
    given: Any = result
    values = {field.name: getattr(given, field.name) for field in fields(given)}
    tensors = {
        name: value.to(device) for name, value in values.items() if isinstance(value, Tensor)
    }
    return cast(_Value, replace(given, **tensors))


def on(constant: Tensor, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """A constant on the device of ``like``. It goes up once, and stays for as long as it lives."""
    key = like.device, dtype or constant.dtype
    if constant.device == like.device or torch.compiler.is_compiling():
        return constant.to(*key)
    if (copy := _copies.get(constant, {}).get(key)) is None:
        # Only CUDA reads the source before the call returns. MPS may do so after it is freed.
        non_blocking = like.device.type == "cuda"
        # Autograd refuses what was made in inference mode, and the copy outlives this call.
        with torch.inference_mode(False):
            copy = constant.to(key[1]).to(key[0], non_blocking=non_blocking)
        if is_readable(copy):
            _copies.setdefault(constant, {})[key] = copy
    found: Tensor = copy
    return found


class FullDeviceError(torch.cuda.OutOfMemoryError, MemoryError):
    """Programs may catch either kind."""


def whatever_the_default(function: Callable[_Arguments, _Value]) -> Callable[_Arguments, _Value]:
    """For an entry point: inside it, new tensors are made on the CPU unless they say otherwise.

    It also gives the error of a full device its remedy.
    """

    @wraps(function)
    def on_the_cpu(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Value:
        default = torch.get_default_device()
        token = None if default == CPU else _users_default.set(default)
        try:
            if token is None:
                return function(*arguments, **options)
            with CPU:
                return function(*arguments, **options)
        except RuntimeError as error:
            if "DefaultCPUAllocator" in str(error) and not isinstance(error, FullDeviceError):
                size = re.search(r"allocate (\d+) bytes", str(error))
                more = f" for {int(size[1]) / 1e9:,.1f} GB more" if size else ""
                raise FullDeviceError(
                    f"There is no memory{more}. Free some, or use a smaller size or K."
                ) from error
            # MPS has no class of its own for this error.
            is_full = isinstance(
                error, torch.cuda.OutOfMemoryError
            ) or "MPS backend out of memory" in str(error)
            if not is_full or isinstance(error, FullDeviceError):
                raise
            raise FullDeviceError(
                "The device is out of memory. Free what else it holds. Or keep the observations on "
                "the CPU or in files and name the device, so that only a few batches go there at a "
                f"time. Or use the CPU. ({str(error).partition('. ')[0]})"
            ) from error
        finally:
            if token is not None:
                _users_default.reset(token)

    return on_the_cpu


def under_users_default(items: Iterable[_Value]) -> Iterator[_Value]:
    """A user's own code makes these items, and may count on the default device that they set."""
    if (default := _users_default.get()) == CPU:
        yield from items
        return
    with default:
        stream = iter(items)
    while True:
        try:
            with default:
                item = next(stream)
        except StopIteration:
            return
        yield item


class Portable(nn.Module):
    """A module whose buffers drop to single precision when it moves to a device without double."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        if widest(fn(torch.zeros(0, dtype=torch.float32, device=CPU)).device) == torch.float32:
            self.float()
        module: Self = super()._apply(fn, recurse)  # type: ignore[no-untyped-call]
        return module
