"""The compiled E-step's side in Python: hypotheses go in, and expectations come out."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._checks import Array
from ..._native import (
    LANES,
    TILE,
    fft_radices,
    real_parts,
    split,
    vectors,
)
from .._space import SignalSpace
from ._kernels import Tally, Terms, by_fft, by_products, padded_width
from ._likelihood import Hypotheses
from ._paper import MATRIX_LENGTH


class Expectations(NamedTuple):
    """Sums over rows, in the weights of their posterior."""

    gathered: Tensor
    """``(K, steps, L)``: of the gain times the weighted row, moved back by the whole shift."""
    squares: Tensor
    """``(K, steps, L)``: of the squared gain, for each hypothesis."""
    masses: Tensor
    """``(K,)``: of the probability."""
    gains: Tensor
    """``(K,)``."""
    energy: Tensor
    evidence: Tensor
    outliers: Tensor

    def plus(self, other: "Expectations") -> "Expectations":
        return Expectations(*(a + b for a, b in zip(self, other, strict=True)))


def can_compile(space: SignalSpace) -> bool:
    return space.L <= MATRIX_LENGTH or fft_radices(space.L) is not None


def _is_short(L: int) -> bool:
    """Whether a matrix product beats the FFT, whose stages of radix four are the cheapest."""
    radices = fft_radices(L)
    return radices is None or min(4 * radices[radices != 4].sum() + 32, MATRIX_LENGTH + 1) > L


def compiled_expectations(hypotheses: Hypotheses, batch: Tensor) -> Expectations:
    plan = _Plan(hypotheses)
    sums, tallies = zip(*plan.run(batch, np.empty(0)), strict=True)

    def lanes(parts: list[Array]) -> Array:
        total: Array = np.sum(parts, axis=0).reshape(-1, LANES).sum(1)
        return total

    squares = np.zeros(hypotheses.bias.numel() + 1)
    squares[plan.order] = lanes([tally.squares for tally in tallies])
    parts = (
        plan.gathered(np.sum(sums, axis=0)),
        squares[:-1].reshape(hypotheses.bias.shape),
        lanes([tally.masses for tally in tallies]),
        lanes([tally.gains for tally in tallies]),
        sum(tally.energy.sum() for tally in tallies),
        sum(tally.evidence.sum() for tally in tallies),
        float(sum((tally.inliers < 0.5).sum() for tally in tallies)),
    )
    return Expectations(*(torch.from_numpy(np.array(part)) for part in parts))


def compiled_draws(
    hypotheses: Hypotheses, rows: Tensor, tickets: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """For each row: the hypothesis that its ticket falls on, P(inlier), its evidence."""
    plan, draws = _Plan(hypotheses), tickets.numpy().copy()
    tallies = [tally for _, tally in plan.run(rows, draws)]
    return (
        torch.from_numpy(plan.order[draws.astype(int)].clip(0)),
        torch.from_numpy(np.concatenate([tally.inliers for tally in tallies])),
        torch.from_numpy(np.concatenate([tally.evidence for tally in tallies])),
    )


class _Plan:
    """The hypotheses laid out for one of the two kernels."""

    def __init__(self, hypotheses: Hypotheses) -> None:
        likelihood = hypotheses.likelihood
        self._shape, self._is_complex = hypotheses.bias.shape, likelihood.space.is_complex
        K, steps, L = self._shape
        templates = hypotheses.templates.reshape(-1, L).numpy()
        self._offset = real_parts(np.full(L, likelihood.level, templates.dtype))
        self._short = _is_short(L)
        self.order = np.arange(K * steps * L)
        """Where each of the kernel's hypotheses lies among the others; -1 for padding."""
        self._kernel: Callable[..., None] = by_products if self._short else by_fft
        if self._short:
            samples, reals = np.arange(L), likelihood.reals
            shifted = templates[:, (samples - samples[:, None]) % L]
            units = torch.from_numpy(np.eye(reals).view(templates.dtype))
            precision = real_parts(likelihood.weigh(units).numpy()) * hypotheses.precision
            self._constants: tuple[Array, ...] = precision, real_parts(shifted).reshape(-1, reals)
            self._room = len(self.order) * padded_width(reals)
        else:
            # Real templates share a complex transform in pairs.
            share = 1 if self._is_complex else 2
            padded = np.pad(templates, ((0, len(templates) % share), (0, 0)))
            spectra = np.fft.fft(padded if share == 1 else padded[0::2] + 1j * padded[1::2]) / L
            slots = np.full((len(spectra) * share, L), -1)
            slots[: len(templates)] = self.order.reshape(-1, L)
            order = np.full((len(spectra), L, 2), -1)
            order[..., :share] = slots.reshape(-1, share, L).transpose(0, 2, 1)
            radices, scale = fft_radices(L), hypotheses.precision
            assert radices is not None
            ramp = np.fft.fft(likelihood.ramp.numpy()) * (scale / L) ** 0.5
            roots = np.exp(-2j * np.pi * np.arange(L) / L)
            self._constants = scale / likelihood.spectrum.numpy(), ramp, spectra, radices, roots
            self.order, self._room = order.ravel(), 2 * spectra.size
        terms = hypotheses.constant, hypotheses.linear, hypotheses.square
        columns = torch.stack([hypotheses.bias + hypotheses.tail_bias, *terms], -1).view(-1, 4)
        table = np.vstack([columns.numpy(), [-1e300, 0, 0, 0]])[self.order]
        owners = self.order.clip(0) // (steps * L)
        sizes = float(likelihood.degrees), float(likelihood.reals)
        self._terms = Terms(table, owners, *sizes, *hypotheses.outlier_terms)

    def run(self, batch: Tensor, draws: Array) -> list[tuple[Array, Tally]]:
        """Each thread's sums and tally."""
        if self._is_complex and not batch.is_complex():
            batch = batch + 0j
        rows, K, count = real_parts(batch.numpy(force=True)), self._shape[0], len(self.order)

        def task(start: int, stop: int) -> tuple[Array, Tally]:
            sums = vectors(0 if len(draws) else self._room)
            by_row = np.empty(stop - start), np.empty(stop - start), draws[start:stop]
            tally = Tally(vectors(count), vectors(K), vectors(K), vectors(1), *by_row)
            self._kernel(rows[start:stop], self._offset, *self._constants, self._terms, sums, tally)
            return sums, tally

        work = len(rows) * count * (rows.shape[1] if self._short else 40)
        return split(task, len(rows), work=work, multiple=TILE if self._short else LANES)

    def gathered(self, sums: Array) -> Array:
        K, steps, L = self._shape
        if self._short:
            by_shift = sums.reshape(K * steps, L, -1)[..., : L * (1 + self._is_complex)]
            by_shift = np.ascontiguousarray(by_shift).view(complex if self._is_complex else float)
            samples = np.arange(L)
            moved = by_shift[:, samples[:, None], (samples + samples[:, None]) % L].sum(1)
        else:
            moved = np.fft.ifft(sums.reshape(-1, LANES).sum(1).view(complex).reshape(-1, L))
            if not self._is_complex:
                moved = np.stack([moved.real, -moved.imag], 1).reshape(-1, L)
        result: Array = moved[: K * steps].reshape(K, steps, L)
        return result
