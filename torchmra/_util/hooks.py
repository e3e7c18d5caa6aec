"""Every use of torch's private interface, so that an upgrade of torch has one place to check."""

# ruff: noqa: SLF001

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils import _pytree

_Function = TypeVar("_Function", bound=Callable[..., Any])

register_pytree = _pytree.register_pytree_node


def is_readable(values: Tensor) -> bool:
    """Whether a check may look at the values: not on ``meta``, nor in a traced or mapped call."""
    return not (
        values.is_meta
        or torch.compiler.is_compiling()
        or torch._C._functorch.is_functorch_wrapped_tensor(values)
    )


def is_eager(inputs: tuple[Tensor, ...]) -> bool:
    """Whether nothing but reverse-mode autograd is watching; all else must see torch's own ops."""
    return not (
        torch.compiler.is_compiling()
        or torch._C._get_tracing_state()
        or torch._C._are_functorch_transforms_active()
        or torch._C._len_torch_dispatch_stack()
        or torch.autograd.forward_ad._current_level >= 0
        or torch.overrides.has_torch_function(inputs)
    )


def place_in_file(values: Tensor) -> int | None:
    """Where the storage of a tensor that was loaded to ``meta`` begins, if torch has noted it."""
    return getattr(values.untyped_storage(), "_checkpoint_offset", None)


def library_path() -> str:
    """Torch's extension module, which is linked to all of its libraries."""
    return str(torch._C.__file__)


def constant_when_compiled(function: _Function) -> _Function:
    """``torch.compiler.assume_constant_result``, less the second that importing it takes."""
    vars(function)["_dynamo_marked_constant"] = True
    return function
