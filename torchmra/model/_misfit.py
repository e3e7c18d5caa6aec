"""The weighted squared residual of a mixture: in torch, and fused for plain calls on the CPU."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import Array
from .._native import kernel
from ..moments import Table
from ._target import squared


def misfit(table: Table, *inputs: Tensor) -> Tensor:
    """``sum_t entry_weights[t] |table.contract(coefficients, weights)[t] - wanted[t]|^2``.

    ``inputs`` are ``coefficients``, ``weights``, ``wanted`` and ``entry_weights``, whose leading
    dimensions broadcast.
    """
    if _is_eager(inputs) and inputs[0].is_cpu:
        cost: Tensor = _Fused.apply(table, *inputs)
        return cost
    return _in_torch(table, *inputs)


def _in_torch(
    table: Table, coefficients: Tensor, weights: Tensor, wanted: Tensor, entry_weights: Tensor
) -> Tensor:
    return (entry_weights * squared(table.contract(coefficients, weights) - wanted)).sum(-1)


def _is_eager(inputs: tuple[Tensor, ...]) -> bool:
    """Whether nothing but reverse-mode autograd is watching; all else must see torch's own ops."""
    return not (
        torch.compiler.is_compiling()
        or torch.jit.is_tracing()
        or torch._C._are_functorch_transforms_active()
        or torch._C._len_torch_dispatch_stack()
        or torch.autograd.forward_ad._current_level >= 0
        or torch.overrides.has_torch_function(inputs)
    )


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, table: Table, *inputs: Tensor) -> Tensor:
        arrays = [tensor.numpy(force=True) for tensor in inputs]
        owns = [array.shape[-2 if i == 0 else -1 :] for i, array in enumerate(arrays)]
        batch = np.broadcast_shapes(
            *(a.shape[: -len(own)] for a, own in zip(arrays, owns, strict=True))
        )
        slopes = [np.empty(batch + own, a.dtype) for a, own in zip(arrays, owns, strict=True)]
        # The kernel overwrites each input with the cost's gradient in it.
        for slope, array in zip(slopes, arrays, strict=True):
            slope[...] = array
        flat = (slope.reshape(-1, *own) for slope, own in zip(slopes, owns, strict=True))
        costs = _cost_and_gradients(table.terms.numpy(), *flat)
        context.table, context.slopes = table, slopes
        context.save_for_backward(*inputs)
        return torch.from_numpy(costs.reshape(batch).astype(arrays[1].dtype))

    @staticmethod
    def backward(context: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        needed = context.needs_input_grad[1:]
        if torch.is_grad_enabled():
            # The views keep inputs that depend on one another from being differentiated twice.
            inputs = [tensor.view_as(tensor) for tensor in context.saved_tensors]
            wanted = [tensor for tensor, need in zip(inputs, needed, strict=True) if need]
            cost = _in_torch(context.table, *inputs)
            found = iter(torch.autograd.grad(cost, wanted, outer, create_graph=True))
            return None, *(next(found) if need else None for need in needed)
        return None, *(
            torch.from_numpy(slope) * outer.reshape(outer.shape + (1,) * (slope.ndim - outer.ndim))
            if need
            else None
            for slope, need in zip(context.slopes, needed, strict=True)
        )


@kernel
def _cost_and_gradients(
    terms: Array, coefficients: Array, weights: Array, wanted: Array, entry_weights: Array
) -> Array:
    batch, K, H = coefficients.shape
    costs = np.zeros(batch)
    bank, pull = np.ones((2 * H + 1, K), np.complex128), np.empty((2 * H + 1, K), np.complex128)
    for n in range(batch):
        for k in range(K):
            for j in range(H):
                bank[1 + j, k], bank[1 + H + j, k] = (
                    coefficients[n, k, j],
                    np.conj(coefficients[n, k, j]),
                )
        pull[:] = 0
        for t in range(terms.shape[1]):
            a, b, c = np.uintp(terms[0, t]), np.uintp(terms[1, t]), np.uintp(terms[2, t])
            residual = -np.complex128(wanted[n, t])
            for k in range(K):
                product = bank[a, k] * bank[b, k] * bank[c, k]
                residual += complex(weights[n, k] * product.real, weights[n, k] * product.imag)
            square, slope = residual.real**2 + residual.imag**2, 2 * entry_weights[n, t] * residual
            costs[n] += entry_weights[n, t] * square
            wanted[n, t], entry_weights[n, t] = -slope, square
            for k in range(K):
                x, y, z = np.conj(slope) * bank[a, k], bank[b, k], bank[c, k]
                pull[a, k] += np.conj(slope) * (y * z)
                pull[b, k] += x * z
                pull[c, k] += x * y
        for k in range(K):
            # Each entry is cubic in the bank, so Euler's identity gives the slope in the weight.
            radial = 0.0
            for j in range(2 * H + 1):
                radial += (pull[j, k] * bank[j, k]).real
            for j in range(H):
                coefficients[n, k, j] = weights[n, k] * (
                    np.conj(pull[1 + j, k]) + pull[1 + H + j, k]
                )
            weights[n, k] = radial / 3
    return costs
