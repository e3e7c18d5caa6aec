"""Simulated observations: shifted, noisy, unlabelled copies of known signals."""

from typing import Literal, overload

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from .._util.checks import (
    Array,
    TensorLike,
    allocate,
    check_count,
    check_number,
    check_seed,
    check_signals,
    check_weights,
)
from .._util.face import Face, inner
from ..io import Recipe
from ..orbits import Action, check_signals_of, working_copy

# Rows come in blocks of this many numbers, each from its own generator, so that a row is the same
# whoever asks for it. Changing the size changes what every seed gives.
_BLOCK_NUMBERS = 1 << 15


class SyntheticDataset(Dataset[Tensor], Face[Recipe]):
    """The observations of :func:`simulate`, made on demand instead of held in memory.

    Row ``i`` depends on the seed and ``i`` alone, so loader workers and samplers change nothing.
    Reading in order is far faster than shuffling, and the rows are in random order already.

    Parameters
    ----------
    signals, n, sigma, weights, seed, action
        As for :func:`simulate`.

    Examples
    --------
    >>> signals = torch.randn(2, 20)
    >>> dataset = mra.SyntheticDataset(signals, 10**9, sigma=1.0, seed=0)
    >>> torch.equal(dataset[7], mra.simulate(signals, 10, sigma=1.0, seed=0)[7])
    True
    """

    def __init__(
        self,
        signals: TensorLike,
        n: int,
        sigma: float,
        weights: TensorLike | None = None,
        seed: int | None = None,
        *,
        action: Action | None = None,
    ) -> None:
        signals = check_signals(signals) if action is None else check_signals_of(action, signals)
        self._signals, self._orbits = signals.detach().clone(), None
        if action is not None:
            with torch.no_grad():
                orbits, logs = working_copy(action).forward(self._signals.cpu().double())
            self._orbits, self._chances = (
                orbits.to(signals.dtype).to(signals.device),
                logs.exp().numpy(),
            )
        self._shape = signals.shape[1:] if self._orbits is None else self._orbits.shape[2:]
        self._n, self._sigma = check_count(n, "n"), check_number(sigma, "sigma")
        self._weights = check_weights(weights, len(self._signals)).numpy(force=True)
        self._seed = check_seed(seed)
        self._step = max(_BLOCK_NUMBERS // self._shape.numel(), 1)
        self._latest: tuple[int, Tensor] | None = None
        self._inner = Recipe((self._n, *self._shape), self._rows, self._take)

    def __len__(self) -> int:
        return self._n

    def __getitem__(self, index: int) -> Tensor:
        if not -self._n <= index < self._n:
            raise IndexError(f"Row {index} is outside a dataset of {self._n} rows.")
        block, row = divmod(int(index) % self._n, self._step)
        if self._latest is None or self._latest[0] != block:
            self._latest = block, self._block(block)
        return self._latest[1][row].clone()

    def _rows(self, start: int, stop: int) -> Tensor:
        shape = stop - start, *self._shape
        rows = allocate(self._signals, shape, "SyntheticDataset streams the same observations")
        for first in range(start - start % self._step, stop, self._step):
            low, high = max(first, start), min(first + self._step, stop)
            block = self._block(first // self._step)
            rows[low - start : high - start] = block[low - first : high - first]
        return rows

    def _take(self, places: Array) -> Tensor:
        order = places.argsort()
        blocks, within = np.divmod(places[order], self._step)
        numbers, starts = np.unique(blocks, return_index=True)
        parts = zip(numbers.tolist(), np.split(within, starts[1:]), strict=True)
        rows = torch.cat([self._block(block)[torch.from_numpy(own)] for block, own in parts])
        return rows[torch.from_numpy(order.argsort())]

    def _block(self, block: int) -> Tensor:
        signals, (*channels, L) = self._signals, self._shape
        classes, elements, random = self._draw(block)
        if signals.is_complex():
            noise = random.standard_normal((self._step, *channels, 2 * L)).view(complex) * 0.5**0.5
        else:
            noise = random.standard_normal((self._step, *channels, L))
        if (orbits := self._orbits) is None:
            orbits = torch.cat([signals, signals], -1).unfold(-1, L, 1).movedim(-2, 1)
            elements = -elements % L
        rows = orbits[classes, elements]
        return rows.add_(torch.from_numpy(noise).to(rows.dtype).to(rows.device), alpha=self._sigma)

    def _draw(self, block: int) -> tuple[Tensor, Tensor, np.random.Generator]:
        """A block's classes and elements, and the generator that its noise then comes from."""
        random, L = np.random.default_rng([self._seed, block]), self._shape[-1]
        classes = random.choice(len(self._signals), self._step, p=self._weights)
        if self._orbits is None:
            elements = -random.integers(L, size=self._step) % L
        else:
            elements = random.choice(len(self._chances), self._step, p=self._chances)
        return torch.from_numpy(classes), torch.from_numpy(elements), random


@overload
def simulate(
    signals: TensorLike,
    n: int,
    sigma: float,
    weights: TensorLike | None = None,
    seed: int | None = None,
    *,
    action: Action | None = None,
) -> Tensor: ...


@overload
def simulate(
    signals: TensorLike,
    n: int,
    sigma: float,
    weights: TensorLike | None = None,
    seed: int | None = None,
    *,
    action: Action | None = None,
    return_latents: Literal[True],
) -> tuple[Tensor, Tensor, Tensor]: ...


def simulate(
    signals: TensorLike,
    n: int,
    sigma: float,
    weights: TensorLike | None = None,
    seed: int | None = None,
    *,
    action: Action | None = None,
    return_latents: bool = False,
) -> Tensor | tuple[Tensor, Tensor, Tensor]:
    """Draw observations by Eq. (3.1): a random signal at a random cyclic shift, plus white noise.

    Parameters
    ----------
    signals : Tensor or array
        ``(K, L)``, or ``(K, C, L)`` for channels that share each shift. The observations have its
        type and device.
    n : int
        How many observations to draw.
    sigma : float
        The noise level. Complex noise is circular, with ``E|noise|^2 = sigma^2``.
    weights : Tensor or array, optional
        ``(K,)``: each signal's probability; uniform by default.
    seed : int, optional
        The same seed gives the same observations.
    action : Action, optional
        Draw the elements of its orbit by its distribution, in place of shifts.
    return_latents : bool
        Return each observation's class and element too. Without an action, the element is the
        shift as ``torch.roll`` takes it.

    Returns
    -------
    Tensor or tuple of Tensor
        The observations, ``(n, L)`` or ``(n, C, L)``, and perhaps their classes and elements.

    Examples
    --------
    >>> mra.simulate(torch.randn(3, 50), 1000, sigma=1.0, seed=0).shape
    torch.Size([1000, 50])
    """
    dataset = SyntheticDataset(signals, n, sigma, weights, seed, action=action)
    rows = inner(dataset).make(0, n)
    if not return_latents:
        return rows
    blocks = [dataset._draw(block)[:2] for block in range(-(-n // dataset._step))]  # noqa: SLF001
    classes, elements = (torch.cat(own)[:n].to(rows.device) for own in zip(*blocks, strict=True))
    return rows, classes, elements
