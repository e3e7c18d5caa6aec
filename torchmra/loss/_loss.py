"""The misfit between a mixture in any space and measured moments, as a layer."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from .._util.checks import TensorLike, as_tensor, check_not_empty, check_number
from .._util.devices import Portable, on, send
from .._util.hooks import is_readable
from ..moments import Table
from ._cost import Misfit, MisfitInputs, Target, whitened_weights


class InvariantLoss(Portable):
    """The weighted squared misfit of coefficients; subclasses supply the transform."""

    sigma: Tensor | None
    _values: Tensor
    _bias: Tensor
    _offset: Tensor
    _gains: Tensor
    _entry_weights: Tensor

    def __init__(self, misfit: Misfit, target: Target, sigma: float | Tensor | None) -> None:
        super().__init__()
        self._misfit = misfit
        self._keep_sigma(sigma, target.amplitude)
        # Real and imaginary parts lie side by side, since .to(dtype) mangles complex buffers.
        for name in ("values", "bias", "offset"):
            parts = torch.view_as_real(getattr(target, name).resolve_conj())
            self.register_buffer(f"_{name}", parts.clone())
        self.register_buffer("_gains", target.amplitude.reciprocal().unsqueeze(-2))
        weights = whitened_weights(misfit.table, target.amplitude)
        self.register_buffer("_entry_weights", weights, persistent=False)

    def _keep_sigma(self, sigma: float | Tensor | None, like: Tensor) -> None:
        if isinstance(sigma, Tensor):
            if is_readable(sigma):
                check_number(sigma.min(), "sigma")
        elif sigma is not None:
            sigma = like.new_full((), check_number(sigma, "sigma"))
        if sigma is None or isinstance(sigma, nn.Parameter):
            self.sigma = sigma
        else:
            self.register_buffer("sigma", send(sigma, like.device).clone())

    def _inputs(
        self, coefficients: Tensor, weights: TensorLike | None, sigma: float | Tensor | None
    ) -> MisfitInputs:
        whitened, weights = self._whiten(coefficients), self._class_weights(coefficients, weights)
        table = self._misfit.table
        target = self._less_noise(sigma, weights, lambda: table.contract_biased(whitened, weights))
        return MisfitInputs(whitened, weights, *target)

    def _class_weights(self, coefficients: Tensor, weights: TensorLike | None) -> Tensor:
        K, dtype, device = coefficients.shape[-2], _real_type(coefficients), coefficients.device
        if weights is None:
            weights = torch.full((K,), 1 / K, dtype=dtype, device=device)
        weights = as_tensor(weights, "weights").to(dtype).to(device)
        if weights.shape[-1:] != (K,):
            raise ValueError(f"weights must have shape (..., {K}), not {tuple(weights.shape)}.")
        check_not_empty(weights, "weights")
        return weights

    def _less_noise(
        self, sigma: float | Tensor | None, like: Tensor, modelled: Callable[[], Tensor]
    ) -> tuple[Tensor, Tensor]:
        """The measured entries less the noise's bias, and their weights, ``(..., T)``.

        ``modelled`` gives the model's ``Table.biased`` entries, which an unknown sigma needs.
        """
        sigma = self.sigma if sigma is None else sigma
        values, bias = self._values.to(like.dtype), self._noise_bias(modelled).to(like.dtype)
        if sigma is None:
            variance = self._best_variance(modelled(), bias)
        else:
            if not isinstance(sigma, Tensor):
                sigma = like.new_full((), check_number(sigma, "sigma"))
            check_not_empty(sigma, "sigma")
            variance = sigma.to(like.dtype).to(like.device).square().unsqueeze(-1)
        wanted = torch.addcmul(values, variance.unsqueeze(-1), bias, value=-1)
        return torch.view_as_complex(wanted), self._weights(variance)

    def _noise_bias(self, modelled: Callable[[], Tensor]) -> Tensor:
        """``(..., T, 2)``, per unit of ``sigma^2``."""
        return self._bias

    def _best_variance(self, modelled: Tensor, bias: Tensor) -> Tensor:
        """``(..., 1)``: the ``sigma^2`` of least cost. The residual is linear in it."""
        dtype, places = _real_type(modelled), on(self._misfit.table.biased, modelled)
        values, bias = (own.index_select(-2, places).to(dtype) for own in (self._values, bias))
        weights = self._weights(bias.new_zeros(1)).index_select(-1, places)
        # The bias is one over the data's power, and its square could overflow or underflow.
        unit = bias.detach().abs().amax((-2, -1), True)
        along = weights.unsqueeze(-1) * bias / unit.where(unit > 0, 1.0)
        left = values - torch.view_as_real(modelled)
        norm = (along * bias).sum((-2, -1))
        return ((along * left).sum((-2, -1)) / norm.where(norm > 0, 1.0)).relu().unsqueeze(-1)

    def _whiten(self, coefficients: Tensor) -> Tensor:
        dtype = _real_type(coefficients)
        offset = torch.view_as_complex(self._offset.to(dtype)).unsqueeze(-2)
        return (coefficients - offset) * self._gains.to(dtype)

    def _weights(self, variance: Tensor) -> Tensor:
        return self._entry_weights.to(variance.dtype)


def _real_type(coefficients: Tensor) -> torch.dtype:
    """``coefficients.real.dtype``, without the two operations that autograd would record."""
    return torch.float64 if coefficients.dtype == torch.complex128 else torch.float32


# The misfit of a distribution, estimated without bias from a random sample of it.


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


def variance_between_groups(
    misfit: Misfit, inputs: MisfitInputs, weights: Tensor, shares: Tensor
) -> Tensor:
    """What a sample of ``K`` groups of ``n`` rows adds to the misfit, as above but by group.

    The rows' own weights are the groups' ``weights`` ``(..., K)`` times ``shares`` ``(..., K, n)``.
    """
    batch = torch.broadcast_shapes(inputs.coefficients.shape[:-2], inputs.weights.shape[:-1])
    rows = inputs.coefficients.expand(*batch, -1, -1).unflatten(-2, shares.shape[-2:])
    shares = shares.expand(*batch, -1, -1)
    partners = _partners(weights.detach()).expand(*batch, -1).unsqueeze(-1)
    other_rows = rows.gather(-3, partners.unsqueeze(-1).expand_as(rows))
    other_shares = shares.gather(-2, partners.expand_as(shares))
    differences = inputs._replace(
        coefficients=torch.cat([rows, other_rows], -2),
        weights=torch.cat([shares, -other_shares], -1),
        wanted=torch.zeros_like(inputs.wanted),
    )
    variance: Tensor = (weights.square() * misfit(differences)).sum(-1) / 2
    return variance


def _partners(weights: Tensor) -> Tensor:
    """For each row, the next or the last in the order of the weights, whichever is nearer."""
    values, order = weights.sort(stable=True)
    ranks, gaps = torch.arange(weights.shape[-1], device=weights.device), values.diff()
    after, before = (nn.functional.pad(gaps, ends, value=torch.inf) for ends in ((0, 1), (1, 0)))
    goes_up = (after < before) | ((after == before) & (ranks % 2 == 0))
    nearest = order.gather(-1, ranks + 2 * goes_up - 1)
    return nearest.gather(-1, order.argsort())
