"""Eigenimages mixed so that each holds a narrow band of wavelengths.

PCA orders them by strength, and each then spans many wavelengths. Whitened coefficients of one
angular frequency can be mixed by any unitary matrix without changing the cost.
"""

import torch
from torch import Tensor

from ...moments import Table
from ..optics import fourier


def narrow_bands(parts: Tensor, frequencies: Tensor) -> tuple[Tensor, Tensor]:
    """The unitary ``(H, H)`` that mixes the coefficients so, and their wavelengths in pixels."""
    operator = _wave_numbers(parts)
    mixing, waves = torch.zeros_like(operator), torch.zeros_like(operator[0].real)
    for k in frequencies.unique():
        group = (frequencies == k).nonzero()[:, 0]
        block = operator[group[:, None], group]
        waves[group], vectors = torch.linalg.eigh(block if k else block.real)
        mixing[group[:, None], group] = vectors.mH.to(mixing)
    return mixing, 1 / waves


def mean_wavelengths(parts: Tensor) -> Tensor:
    """Of the eigenimages as they are."""
    return 1 / _wave_numbers(parts).diagonal().real


def mixed(table: Table, frequencies: Tensor, packed: Tensor, mixing: Tensor) -> Tensor:
    """The entries ``(T,)`` of the coefficients ``mixing @ c``, from those of ``c``."""
    mixing = torch.block_diag(mixing.new_ones(1, 1), mixing)
    # The constant is a group of its own.
    groups = torch.cat([frequencies.new_full((1,), -1), frequencies])
    kinds, kind_of = groups[table.factors].unique(dim=1, return_inverse=True)
    look_up, found = _Products(table, groups, packed), torch.empty_like(packed)
    for number, kind in enumerate(kinds.T):
        members = [(groups == k).nonzero()[:, 0] for k in kind]
        entries = (kind_of == number).nonzero()[:, 0]
        dense = look_up(*torch.meshgrid(*members, indexing="ij"))
        a, b, c = (mixing[group[:, None], group] for group in members)
        dense = torch.einsum("ijk,ai,bj,ck->abc", dense, a, b, c.conj())
        places = map(torch.searchsorted, members, table.factors[:, entries].contiguous())
        found[entries] = dense[tuple(places)]
    return found


class _Products:
    """Any product whose frequencies cancel; the table holds just one of those that are alike."""

    def __init__(self, table: Table, groups: Tensor, packed: Tensor) -> None:
        self._is_real = groups <= 0
        codes, is_conjugate = self._codes(*table.factors)
        self._known, order = codes.sort()
        self._values = torch.where(is_conjugate, packed.conj(), packed)[order]

    def __call__(self, a: Tensor, b: Tensor, c: Tensor) -> Tensor:
        codes, is_conjugate = self._codes(a, b, c)
        values = self._values[torch.searchsorted(self._known, codes)]
        return torch.where(is_conjugate, values.conj(), values)

    def _codes(self, a: Tensor, b: Tensor, c: Tensor) -> tuple[Tensor, Tensor]:
        """A set of three factors has only one product that cancels, and its conjugate."""
        low, middle, high = torch.stack([a, b, c]).sort(0).values
        size = len(self._is_real)
        is_conjugate = self._is_real[a.minimum(b)] & (c < a.maximum(b))
        return (low * size + middle) * size + high, is_conjugate


def _wave_numbers(parts: Tensor) -> Tensor:
    """``(H, H)``: the length of the wave vector, as an operator on the coefficients."""
    side, parts = parts.shape[-1], parts.cpu().double()
    waves = fourier.filtered(parts, fourier.shells(side) / side)
    plain, scaled = (torch.complex(pairs[0::2], pairs[1::2]).flatten(1) for pairs in (parts, waves))
    return scaled @ plain.mH
