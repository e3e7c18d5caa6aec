"""The cost of Eq. (3.5), for the layers and for the optimiser.

With the distinct entries ``t`` of the three moments in one ``Table``, that equation reads

    cost = sum_t entry_weights[t] |sum_k w[k] invariants(x_k)[t] - wanted[t]|^2

where ``wanted`` is the measured moments less the noise's bias. ``_kernels/residual.py`` is its
compiled twin.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .._kernels.residual import cost_and_gradients
from .._util.checks import Array
from .._util.hooks import is_eager
from ..moments import Table
from ._target import squared


def residual(
    contract: Callable[[Tensor, Tensor], Tensor],
    coefficients: Tensor,
    weights: Tensor,
    wanted: Tensor,
) -> Tensor:
    """``(..., T)``. ``contract`` mixes the invariants, as ``Table.contract`` does."""
    return contract(coefficients, weights) - wanted


def weighted_squares(residuals: Tensor, entry_weights: Tensor) -> Tensor:
    """``(...)``: the cost of ``residuals`` ``(..., T)``."""
    return (entry_weights * squared(residuals)).sum(-1)


class MisfitInputs(NamedTuple):
    """Their leading dimensions broadcast."""

    coefficients: Tensor
    """``(..., n, H)``, complex."""
    weights: Tensor
    wanted: Tensor
    """``(..., T)``, complex."""
    entry_weights: Tensor


class Misfit(nn.Module):
    """The cost as a layer. Plain calls on the CPU get the cost and its gradient from one kernel."""

    def __init__(self, table: Table) -> None:
        super().__init__()
        self.table = table

    def forward(self, inputs: MisfitInputs) -> Tensor:
        if is_eager(inputs) and inputs.coefficients.is_cpu:
            cost: Tensor = _Fused.apply(self, *inputs)  # type: ignore[no-untyped-call]
            return cost
        return self.in_torch(inputs)

    def in_torch(self, inputs: MisfitInputs) -> Tensor:
        residuals = residual(self.contract, inputs.coefficients, inputs.weights, inputs.wanted)
        return weighted_squares(residuals, inputs.entry_weights)

    def contract(self, coefficients: Tensor, weights: Tensor) -> Tensor:
        return self.table.contract(coefficients, weights)

    def into_gradients(self, *inputs: Array) -> Array:
        """The costs of inputs with one leading dimension; each is overwritten by its gradient."""
        return cost_and_gradients(self.table.source.numpy(), self.table.runs, *inputs)


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, misfit: Misfit, *inputs: Tensor) -> Tensor:
        coefficients, *vectors = arrays = [tensor.numpy(force=True) for tensor in inputs]
        shapes = [coefficients.shape[-2:], *(array.shape[-1:] for array in vectors)]
        batches = [coefficients.shape[:-2], *(array.shape[:-1] for array in vectors)]
        batch = np.broadcast_shapes(*batches) if any(batches) else ()
        gradients, flat = [], []
        for array, shape in zip(arrays, shapes, strict=True):
            copy = np.empty(batch + shape, array.dtype)
            copy[...] = array
            gradients.append(copy)
            flat.append(copy.reshape(-1, *shape))
        costs = misfit.into_gradients(*flat)
        context.misfit, context.gradients = misfit, gradients
        context.save_for_backward(*inputs)
        return torch.from_numpy(costs.reshape(batch).astype(vectors[0].dtype))

    @staticmethod
    def backward(context: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        needed = context.needs_input_grad[1:]
        if torch.is_grad_enabled():
            # The views keep inputs that depend on one another from being differentiated twice.
            inputs = [tensor.view_as(tensor) for tensor in context.saved_tensors]
            wanted = [tensor for tensor, need in zip(inputs, needed, strict=True) if need]
            cost = context.misfit.in_torch(MisfitInputs(*inputs))
            found = iter(torch.autograd.grad(cost, wanted, outer, create_graph=True))
            return None, *(next(found) if need else None for need in needed)
        factors = (outer[..., None, None], *[outer[..., None]] * 3) if outer.ndim else [outer] * 4
        return None, *(
            torch.from_numpy(gradient) * factor if need else None
            for gradient, factor, need in zip(context.gradients, factors, needed, strict=True)
        )
