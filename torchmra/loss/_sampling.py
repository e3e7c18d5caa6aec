"""The misfit of a distribution, estimated without bias from a random sample of it."""

import torch
from torch import Tensor, nn

from ..moments import Table
from ._residual import Misfit, MisfitInputs
from ._target import whitened_weights


class UnbiasedMisfit(nn.Module):
    """For ``Table.of_frequencies(frequencies)``, under its whitened weights.

    The plain misfit of a sample also holds the variance of its mean, and so favours models that
    vary too little. Half the squared distance from a row to another draw of the same kind is an
    estimate of the row's variance, which is taken off here. The other draw is the row's neighbour
    in the order of the weights. So it is of the same class if each class draws its own share.
    """

    _groups: Tensor
    _factors: Tensor
    _weights: Tensor

    def __init__(self, frequencies: list[int]) -> None:
        super().__init__()
        distinct = sorted(set(frequencies))
        self._count, table = len(distinct), Table.of_frequencies(distinct)
        groups = torch.tensor([distinct.index(k) for k in frequencies])
        weights = whitened_weights(table, torch.zeros((), dtype=torch.float64))
        for name, values in (("groups", groups), ("factors", table.factors), ("weights", weights)):
            self.register_buffer(f"_{name}", values.clone(), persistent=False)

    def forward(self, misfit: Misfit, inputs: MisfitInputs, gates: Tensor | None) -> Tensor:
        """Each entry's weight has been multiplied by the ``gates`` ``(H,)`` of its factors."""
        rows, weights = inputs.coefficients, inputs.weights
        partners = _partners(weights.detach())
        batch = torch.broadcast_shapes(rows.shape[:-1], partners.shape)
        rows, partners = rows.expand(*batch, -1), partners.expand(batch)
        others = rows.gather(-2, partners[..., None].expand_as(rows))
        gated = rows if gates is None else rows * gates
        selves = self._inner((gated * rows.conj()).real)
        variances = (selves + selves.gather(-1, partners)) / 2 - self._inner(gated * others.conj())
        cost: Tensor = misfit(inputs) - (weights.square() * variances).sum(-1)
        return cost

    def _inner(self, products: Tensor) -> Tensor:
        """``(..., n)``: the weighted inner product of two rows' entries, given their products.

        The weights count every product of three frequencies alike, so the sum is that over a
        table with one coefficient for each frequency, which holds the sum of its products.
        """
        totals = products.new_zeros(*products.shape[:-1], self._count)
        totals = totals.index_add(-1, self._groups, products)
        z = torch.cat([torch.ones_like(totals[..., :1]), totals], -1).mT
        a, b, c = (z.index_select(-2, places) for places in self._factors)
        entries = (a * b * c.conj()).real
        return (entries * self._weights.to(entries.dtype)[:, None]).sum(-2)


def _partners(weights: Tensor) -> Tensor:
    """For each row, the next or the last in the order of the weights, whichever is nearer."""
    values, order = weights.sort(stable=True)
    ranks, gaps = torch.arange(weights.shape[-1], device=weights.device), values.diff()
    after, before = (nn.functional.pad(gaps, ends, value=torch.inf) for ends in ((0, 1), (1, 0)))
    goes_up = (after < before) | ((after == before) & (ranks % 2 == 0))
    nearest = order.gather(-1, ranks + 2 * goes_up - 1)
    return nearest.gather(-1, order.argsort())
