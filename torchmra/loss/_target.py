"""The measured moments and the weights of Eq. (3.5), in the coordinates of the fit."""

from typing import Literal, NamedTuple, TypeAlias

import torch
from torch import Tensor

from .._util.devices import on
from ..moments import Sums, Table

Weighting: TypeAlias = Literal["whitened", "paper"]

# Whitened weights of means, pairs and triples. Stressing the pairs leaves fewer local minima.
_DEGREE_WEIGHTS = (1.5, 10.0, 3.0)
# A coefficient with less than this share of the average power is rounding error.
_EMPTY = {torch.float64: 1e-22, torch.float32: 1e-11}
# Rows that were centred and then saved as text keep about this much power at frequency zero.
_CENTRED = 1e-6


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
