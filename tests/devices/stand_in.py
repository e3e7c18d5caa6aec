"""A second device, "gpu", that computes on the CPU, refuses what a GPU may get wrong, and counts.

A backend cannot be unregistered, so this is imported only in a process of its own.
"""

# ruff: noqa: SLF001

import os
import sys
from collections import Counter

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

import torchmra

_setup_privateuseone_for_python_backend("gpu")
torch.gpu.get_amp_supported_dtype = lambda: [torch.float16]
aten, GPU = torch.ops.aten, torch.device("gpu", 0)
INDEXING = {aten.index, aten.index_put_, aten.index_put, aten._index_put_impl_}
PACKAGE = torchmra.__path__[0] + os.sep

has_double = True
"""False makes it like Apple's MPS."""
operations, uploads, downloads = Counter(), Counter(), Counter()
"""By the line of torchmra's that caused them."""


def site():
    frame = sys._getframe()
    while frame:
        file = frame.f_code.co_filename
        if file.startswith(PACKAGE) and file != f"{PACKAGE}_util/devices.py":
            return f"{file.removeprefix(PACKAGE)}:{frame.f_lineno}"
        frame = frame.f_back
    return "elsewhere"


class OnGpu(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, inner):
        if not has_double and inner.dtype in (torch.float64, torch.complex128):
            raise TypeError("This device has no float64.")
        self = cls._make_wrapper_subclass(
            cls, inner.shape, inner.stride(), inner.storage_offset(), dtype=inner.dtype, device=GPU
        )
        torch._C._set_conj(self, inner.is_conj())
        torch._C._set_neg(self, inner.is_neg())
        self.inner = inner
        return self

    def numpy(self, force=False):
        if not force:
            raise TypeError("A tensor on gpu:0 cannot be converted to NumPy.")
        return self.detach().cpu().numpy(force=True)

    def tolist(self):
        return self.detach().cpu().tolist()

    def __repr__(self):
        return f"OnGpu({self.inner})"

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return run(op, args, kwargs or {})


def may_mix(op, args, kwargs, host):
    """CUDA takes indices from the CPU, and single numbers in pointwise operations."""
    if op.overloadpacket in INDEXING:
        uploads[site()] += 1
        values_fit = len(args) < 3 or isinstance(args[2], OnGpu) or not args[2].ndim
        return isinstance(args[0], OnGpu) and values_fit
    writes_host = op._schema.is_mutable and not isinstance(kwargs.get("out", args[0]), OnGpu)
    is_fill = op.overloadpacket in (aten.fill_, aten.masked_fill_)
    is_pointwise = torch.Tag.pointwise in op.tags or is_fill
    return is_pointwise and not writes_host and all(tensor.ndim == 0 for tensor in host)


def check_hermitian(spectra, axes, size):
    """What cuFFT makes of a spectrum that no real array has is undefined."""
    values = spectra.numpy(force=True)
    shape = [*(values.shape[axis] for axis in axes[:-1]), size]
    again = np.fft.rfftn(np.fft.irfftn(values, shape, axes), axes=axes)
    if abs(again - values).max(initial=0) > 1e-5 * abs(values).max(initial=0):
        raise RuntimeError("The input of an inverse real FFT is not Hermitian.")


def tensors_in(values):
    """Torch's general ``tree_leaves`` would take longer than most operations."""
    found = []
    for value in values:
        if isinstance(value, torch.Tensor):
            found.append(value)
        elif type(value) in (list, tuple):
            found += tensors_in(value)
    return found


def mapped(kind, change, value):
    """With each ``kind`` in it changed. Torch's ``tree_map_only`` is as slow."""
    if isinstance(value, (list, tuple)):
        return type(value)([mapped(kind, change, own) for own in value])
    return change(value) if isinstance(value, kind) else value


def run(op, args, kwargs):
    tensors = tensors_in((*args, *kwargs.values()))
    there = [tensor for tensor in tensors if isinstance(tensor, OnGpu)]
    host = [tensor for tensor in tensors if not isinstance(tensor, OnGpu)]
    target = kwargs.get("device")
    ends_there = bool(there) if target is None else target.type == "gpu"
    if not there and not ends_there:
        return op(*args, **kwargs)
    if kwargs.get("generator") is not None:
        raise RuntimeError(f"Expected a generator on gpu:0, but found one on the CPU ({op}).")
    if kwargs.get("non_blocking") or (op is aten.copy_.default and any(args[2:])):
        raise RuntimeError("On MPS, a copy that does not block may read memory that was freed.")
    if op is aten._fft_c2r.default:
        check_hermitian(args[0].inner, args[1], args[3])
    if op is aten.copy_.default:
        ends_there = isinstance(args[0], OnGpu)
    if op in (aten._to_copy.default, aten.copy_.default):
        if ends_there and host:
            uploads[site()] += 1
    elif there and host and not may_mix(op, args, kwargs, host):
        raise RuntimeError(f"Expected all tensors on one device, but found gpu:0 and cpu ({op}).")
    if there and (not ends_there or op is aten._local_scalar_dense.default):
        downloads[site()] += 1
    if not op.is_view:
        operations[site()] += 1
    if target is not None:
        kwargs = kwargs | {"device": torch.device("cpu")}
    outer = {id(own.inner): own for own in there} | {id(own): own for own in host}
    plain_args, plain_values = mapped(OnGpu, lambda own: own.inner, (args, [*kwargs.values()]))
    out = op(*plain_args, **dict(zip(kwargs, plain_values, strict=True)))
    if op._schema.is_mutable and id(out) in outer:
        own = outer[id(out)]
        if isinstance(own, OnGpu) and (own.shape, own.stride()) != (out.shape, out.stride()):
            with torch._C._DisableTorchDispatch(), torch.no_grad():
                own.data = OnGpu(out)
        return own
    return mapped(torch.Tensor, OnGpu, out) if ends_there else out


class Mode(TorchDispatchMode):
    """The device works inside ``with Mode():``."""

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        # Most operations are on the CPU alone.
        if OnGpu not in types and kwargs.get("device") is None:
            return op(*args, **kwargs)
        return run(op, args, kwargs)


def empty_strided(size, stride, dtype=None, **options):
    return OnGpu(torch.empty_strided(size, stride, dtype=dtype, device="cpu"))


def empty(size, dtype=None, **options):
    return OnGpu(torch.empty(size, dtype=dtype, device="cpu"))


def copy_from(source, into, non_blocking=False):
    uploads[site()] += 1
    into.inner.copy_(source.inner if isinstance(source, OnGpu) else source)
    return into


# torch.tensor(..., device=) passes Python's dispatch by.
library = torch.library.Library("aten", "IMPL")
library.impl("empty_strided", empty_strided, "PrivateUse1")
library.impl("empty.memory_format", empty, "PrivateUse1")
library.impl("_copy_from", copy_from, "PrivateUse1")
