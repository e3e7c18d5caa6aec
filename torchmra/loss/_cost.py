"""The cost of Eq. (3.5): its target, its weights and its residual.

With the distinct entries ``t`` of the three moments in one ``Table``, that equation reads

    cost = sum_t entry_weights[t] |sum_k w[k] invariants(x_k)[t] - wanted[t]|^2

where ``wanted`` is the measured moments less the noise's bias. ``_kernels/residual.py`` is its
compiled twin.

A pair's product is formed once. In torch, all pairs of one frequency then meet their third
factors in one matrix product; the kernel also goes straight on to the gradient.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor, nn

from .._kernels.native import LANES, split, vectors
from .._kernels.residual import cost_and_gradients, from_bank, sweep_pairs, to_bank
from .._util.checks import Array
from .._util.devices import on
from .._util.hooks import is_eager
from ..moments import Sums, Table

Weighting: TypeAlias = Literal["whitened", "paper"]

# Whitened weights of means, pairs and triples. Stressing the pairs leaves fewer local minima.
_DEGREE_WEIGHTS = (1.5, 10.0, 3.0)
# A coefficient with less than this share of the average power is rounding error.
_EMPTY = {torch.float64: 1e-22, torch.float32: 1e-11}
# Rows that were centred and then saved as text keep about this much power at frequency zero.
_CENTRED = 1e-6

# Fewer rows leave the vectors too empty for the kernel here to pay.
_LEAST_ROWS = 16


# The measured moments and the weights of Eq. (3.5), in the coordinates of the fit.


class Target(NamedTuple):
    """Moments of the coefficients ``(c - offset) / amplitude``, with any leading dimensions."""

    values: Tensor
    """``(T,)``: the measured entries."""
    bias: Tensor
    """``(T,)``: what noise adds to them, per unit of ``sigma^2``."""
    offset: Tensor
    """``(H,)``, complex."""
    amplitude: Tensor
    """``(H,)``, positive."""
    noise: Tensor
    """``(H,)``: each coefficient's noise variance per unit of ``sigma^2``; zero if it is empty."""

    def colour(self, whitened: Tensor) -> Tensor:
        """Plain coefficients ``(..., K, H)`` from those in the target's coordinates."""
        return whitened * self.amplitude.unsqueeze(-2) + self.offset.unsqueeze(-2)

    def whiten(self, coefficients: Tensor) -> Tensor:
        """The reverse of :meth:`colour`."""
        return (coefficients - self.offset.unsqueeze(-2)) / self.amplitude.unsqueeze(-2)


def plain_target(sums: Sums) -> Target:
    """The moments as they are."""
    table, values = sums.space.table, sums.about(0.0)
    ones = torch.ones_like(table.power(values))
    return Target(values, table.noise_bias(values, ones), 0j * ones, ones, ones)


def whitened_target(sums: Sums) -> Target:
    """Take out the mean, and divide each coefficient by the root of its power, noise included.

    A coefficient that is empty in the data, as after filtering or centring each row, carries no
    noise either. It is measured against the average power instead of its own.
    """
    table = sums.space.table
    centred, offset = sums.space.centre(sums.packed, sums.pivot)
    power = table.power(centred)
    average = power.mean(-1, keepdim=True)
    average = torch.where(average > 0, average, 1.0)
    live = power > _EMPTY[power.dtype] * average
    is_mean = torch.arange(table.coefficients, device=power.device) < table.means
    weakest = torch.where(live & ~is_mean, power, average).amin(-1, keepdim=True)
    if sums.tally is not None:
        live = live & (power > _CENTRED * weakest)
    # The classes' means may nearly agree by chance, which is no reason to magnify them.
    power = torch.where(live, torch.where(power < weakest, weakest, power), average)
    a, b, c = table.spread(power.rsqrt())
    values, noise = centred * a * b * c, live / power
    return Target(values, table.noise_bias(values, noise), offset, power.sqrt(), noise)


def whitened_weights(table: Table, like: Tensor) -> Tensor:
    """``(T,)`` weights of the whitened cost."""
    degree = on(table.degree, like)
    factors = sum((degree == n) * weight for n, weight in enumerate(_DEGREE_WEIGHTS, 1))
    return on(table.precision, like).to(like.dtype) * factors


def squared(values: Tensor) -> Tensor:
    """``|values|^2``, which unlike ``abs() ** 2`` has all its derivatives at zero."""
    return (values * values.conj()).real


def as_reals(values: Tensor) -> Tensor:
    """Real numbers alone: each complex one takes two places on the last axis."""
    return torch.view_as_real(values).flatten(-2) if values.is_complex() else values


# The cost of Eq. (3.5), for the layers and for the optimiser.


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


# Eq. (3.5) for many rows, in tables where each pair of factors meets several third ones.


class PairedMisfit(Misfit):
    """For ``Table.of_frequencies(frequencies)``."""

    _pairs: Tensor
    _thirds: Tensor
    _places: Tensor

    def __init__(self, table: Table, frequencies: list[int]) -> None:
        super().__init__(table)
        k, (a, b, c) = np.array([0, *frequencies]), table.factors.numpy()
        codes, pair_of = np.unique((k[c] * len(k) + a) * len(k) + b, return_inverse=True)
        pair_k, *pairs = np.unravel_index(codes, (k.max() + 1, len(k), len(k)))
        thirds = k.argsort(kind="stable")
        counts, ranks = np.bincount(pair_k, minlength=k.max() + 1), np.bincount(k)
        # Each pair's entries are a row of its frequency's matrix, and the rows lie end to end.
        rank_of = thirds.argsort() - (ranks.cumsum() - ranks)[k]
        places = (ranks[pair_k].cumsum() - ranks[pair_k])[pair_of] + rank_of[c]
        self._counts, self._ranks = counts[ranks > 0].tolist(), ranks[ranks > 0].tolist()
        for name, indices in (("pairs", np.stack(pairs)), ("thirds", thirds), ("places", places)):
            self.register_buffer(f"_{name}", torch.from_numpy(indices), persistent=False)
        order = pair_of.argsort(kind="stable")
        starts = np.r_[0, np.bincount(pair_of).cumsum()]
        self._plan = np.stack(pairs), starts, order, c[order]

    def contract(self, coefficients: Tensor, weights: Tensor) -> Tensor:
        z = torch.cat([torch.ones_like(coefficients[..., :1]), coefficients], -1).mT
        firsts, seconds = (z.index_select(-2, places) for places in self._pairs)
        thirds = (z.conj() * weights.unsqueeze(-2)).index_select(-2, self._thirds)
        blocks = zip(
            (firsts * seconds).split(self._counts, -2), thirds.split(self._ranks, -2), strict=True
        )
        dense = torch.cat([(pairs @ third.mT).flatten(-2) for pairs, third in blocks], -1)
        return dense.index_select(-1, self._places)

    def into_gradients(self, *inputs: Array) -> Array:
        if inputs[0].shape[1] < _LEAST_ROWS:
            return super().into_gradients(*inputs)
        return np.array([self._one(*mixture) for mixture in zip(*inputs, strict=True)])

    def _one(
        self, coefficients: Array, weights: Array, wanted: Array, entry_weights: Array
    ) -> float:
        (n, H), dtype = coefficients.shape, weights.dtype
        lanes = LANES * 8 // dtype.itemsize
        # One more group than is needed keeps the rows of the bank from sharing sets of the cache.
        groups = -(-n // lanes)
        shape = H + 1, groups + 1, 2, lanes

        def zeros(count: int) -> Array:
            return vectors(count).view(dtype)

        bank, lane_weights = zeros(2 * (H + 1) * (groups + 1)), zeros(groups)
        to_bank(coefficients, bank.reshape(shape))
        lane_weights[:n] = weights
        pairs, starts, places, thirds = self._plan

        def task(start: int, stop: int) -> tuple[float, Array]:
            gradients = zeros(len(bank) // lanes)
            first, end = np.searchsorted(starts, [start, stop])
            entries = starts, places, thirds, wanted, entry_weights
            room = zeros(2 * groups), zeros(2 * groups), gradients
            return sweep_pairs(
                bank, lane_weights, groups, pairs, first, end, *entries, *room
            ), gradients

        work = len(places) * n * 12
        (cost, gradients), *others = split(task, len(places), work=work, amid_torch=True)
        for thread_cost, thread_gradients in others:
            cost += thread_cost
            gradients += thread_gradients
        from_bank(bank.reshape(shape), gradients.reshape(shape), coefficients, weights)
        return float(cost)
