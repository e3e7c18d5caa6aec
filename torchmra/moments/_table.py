"""The invariants of Eqs. (2.2) to (2.4) as one table of products, with each distinct one once."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from .._util.checks import Array
from .._util.devices import on

# Up to this many rows and products, one gather beats a Python loop over the runs.
_GATHER_ROWS, _GATHER_LIMIT = 48, 1 << 18
# Off the CPU each operation has a fixed cost, so all is gathered, in pieces of this many products.
_DEVICE_GATHER = 1 << 24
# Runs shorter than this on average cost more in Python than slicing saves.
_SHORT_RUN = 4


@dataclass(frozen=True, eq=False)
class Table:
    """The distinct invariants of degree one to three of ``H`` orthonormal coefficients ``c``.

    Entry ``t`` is ``z[a] * z[b] * conj(z[c])`` for ``(a, b, c) = factors[:, t]``, where
    ``z = extend(c)`` starts with a constant 1. That constant makes means and pairs special cases
    of triples, so one contraction serves all three. The coefficients of frequency zero come first,
    and the entries begin with their means and then the ``H`` powers ``|c|^2``.
    """

    real: Tensor
    """``(H,)``: which coefficients are real for every input."""
    means: int
    """How many coefficients have frequency zero."""
    source: Tensor
    """``(F,)``: where each ``z`` lies in ``[1, c, conj(c)]``."""
    factors: Tensor
    """``(3, T)``: indices into ``z``."""
    terms: Tensor
    """``(3, T)``: where ``z[a]``, ``z[b]`` and ``conj(z[c])`` lie in ``[1, c, conj(c)]``."""
    degree: Tensor
    """``(T,)``: how many factors are not the constant."""
    precision: Tensor
    """``(T,)``: for unit white noise, the weights that make the squared entries a chi-square."""
    runs: Array
    """``(R, 5)``: rows ``(t, a, b, c, n)``, of ``n`` entries in which ``b`` and ``c`` count up."""
    run_list: tuple[tuple[int, ...], ...]
    """The same as plain numbers, which ``torch.compile`` can trace."""

    @classmethod
    def build(
        cls, real: Array, means: int, factors: Array, precision: Array, mirrored: Array
    ) -> Self:
        """``mirrored`` lists the coefficients whose conjugates follow ``[1, c]`` in ``z``."""
        H = len(real)
        continues = (np.diff(factors) == [[0], [1], [1]]).all(0)
        starts = np.flatnonzero(np.r_[True, ~continues])
        runs = np.column_stack(
            [starts, *factors[:, starts], np.diff(starts, append=len(precision))]
        )
        source = np.r_[np.arange(H + 1), H + 1 + mirrored]
        terms = source[factors]
        terms[2] = np.r_[0, H + 1 : 2 * H + 1, 1 : H + 1][terms[2]]
        # Tables are cached, and autograd refuses indices that were made in inference mode.
        with torch.inference_mode(False):
            return cls(
                real=torch.from_numpy(real),
                means=means,
                source=torch.from_numpy(source),
                terms=torch.from_numpy(np.ascontiguousarray(terms)),
                factors=torch.from_numpy(np.ascontiguousarray(factors)),
                degree=torch.from_numpy((factors > 0).sum(0)),
                precision=torch.from_numpy(precision.astype(np.float32)),
                runs=np.ascontiguousarray(runs),
                run_list=tuple(map(tuple, runs.tolist())),
            )

    @classmethod
    def of_frequencies(cls, frequencies: list[int]) -> Self:
        """For real data: the products whose ``frequencies``, zeros first, cancel exactly."""
        k = np.array([0, *frequencies])
        numbers, means = np.arange(1, len(k)), frequencies.count(0)
        blocks = [
            np.stack([0 * numbers, numbers, 0 * numbers])[:, :means],
            np.stack([0 * numbers, numbers, numbers]),
        ]
        for first in range(len(k)):
            b, c = np.nonzero(k[first] + k[:, None] == k)
            # A real first factor lets b and c swap, at the price of a conjugate.
            keep = (b >= max(first, 1)) & ((c >= b + (first == 0)) | (k[first] > 0))
            order = np.lexsort((b[keep], c[keep] - b[keep]))
            blocks.append(np.stack([np.full(len(order), first), b[keep][order], c[keep][order]]))
        a, b, c = factors = np.concatenate(blocks, 1)
        flat = k[c] == 0
        symmetries = np.array([1, 2, 6])[(a == b).astype(int) + (flat & (b == c))]
        precision = np.where(flat | ((k[a] == 0) & (b == c)), 1, 2) / symmetries
        return cls.build(k[1:] == 0, means, factors, precision, numbers[:0])

    def places_in(self, whole: "Table", kept: Tensor) -> Tensor:
        """``(T,)``: where the entries lie in ``whole``, whose ``kept`` coefficients these are."""
        size = len(whole.source)

        def codes(factors: Tensor) -> Tensor:
            return (factors[0] * size + factors[1]) * size + factors[2]

        known, order = codes(whole.factors).sort()
        renumbered = torch.cat([kept.new_zeros(1), kept + 1])[self.factors]
        return order[torch.searchsorted(known, codes(renumbered))]

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    @property
    def coefficients(self) -> int:
        return self.real.shape[0]

    @property
    def entries(self) -> int:
        return self.factors.shape[1]

    @cached_property
    def low_entries(self) -> int:
        """How many means and pairs there are. They come before the triples."""
        return int((self.degree < 3).sum())

    def reals(self) -> Tensor:
        """``(T,)``: how many real numbers each entry holds."""
        (a, b, c), real = self.factors, self.extend(self.real, True)
        return torch.where(real[a] & ((b == c) | (real[b] & real[c])), 1, 2)

    def power(self, packed: Tensor) -> Tensor:
        """The entries ``|c|^2``, ``(..., H)``, of packed moments ``(..., T)``."""
        return packed[..., self.means : self.means + self.coefficients].real

    def extend(self, coefficients: Tensor, constant: float = 1.0, dim: int = -1) -> Tensor:
        """``z``, of size ``F`` along ``dim``, from ``c``, of size ``H`` along it."""
        bank = _bank(coefficients, constant, dim)
        return bank.index_select(dim, on(self.source, bank))

    def spread(self, values: Tensor, constant: float = 1.0) -> tuple[Tensor, Tensor, Tensor]:
        """Of a value for each coefficient, ``(..., H)``, those of the factors, ``(..., T)``."""
        z = self.extend(values, constant)
        a, b, c = on(self.factors, z)
        return z[..., a], z[..., b], z[..., c]

    def contract(self, coefficients: Tensor, weights: Tensor) -> Tensor:
        """The weighted sum of ``n`` rows' invariants: Eqs. (2.5) to (2.7), and (3.2) to (3.4).

        Parameters
        ----------
        coefficients, weights : Tensor
            ``(..., n, H)``, complex, and ``(..., n)``, real.

        Returns
        -------
        Tensor
            ``(..., T)``, holding ``sum_j weights[j] z_j[a] z_j[b] conj(z_j[c])``.
        """
        rows, is_cpu = coefficients.shape[-2], coefficients.device.type == "cpu"
        many = rows > _GATHER_ROWS or rows * self.entries > _GATHER_LIMIT
        if is_cpu and many and self.entries > _SHORT_RUN * len(self.run_list):
            z = self.extend(coefficients.mT, dim=-2)
            weighted, conjugate = z * weights.unsqueeze(-2), z.conj().resolve_conj()
            pieces = [
                (z[..., b : b + n, :] * conjugate[..., c : c + n, :]) @ weighted[..., a, :, None]
                for _, a, b, c, n in self.run_list
            ]
        else:
            bank, pieces = _bank(coefficients.mT, 1.0, -2), []
            column = weights.to(bank.dtype).unsqueeze(-1)
            most = _GATHER_LIMIT if is_cpu else _DEVICE_GATHER
            for terms in on(self.terms, bank).split(max(most // rows, 64), dim=1):
                first, second, third = bank.index_select(-2, terms.flatten()).chunk(3, -2)
                pieces.append((first * second * third) @ column)
        return (pieces[0] if len(pieces) == 1 else torch.cat(pieces, -2)).squeeze(-1)

    def noise_bias(self, packed: Tensor, variances: Tensor) -> Tensor:
        """``(..., T)``: what Gaussian noise adds to each entry, as in Eqs. (2.6) and (2.7).

        Two factors that are each other's conjugates contribute their noise variance, out of
        ``variances`` ``(..., H)``, times the mean of the third, which is read from ``packed``.
        """
        means = torch.nn.functional.pad(
            packed[..., : self.means], (0, self.coefficients - self.means)
        )
        mean_a, mean_b, mean_c = self.spread(means)
        noise_a, noise_b, _ = self.spread(variances, 0.0)
        a, b, c = on(self.factors, packed)
        real_a = self.extend(on(self.real, packed), False)[a]
        bias: Tensor = noise_b * (b == c) * mean_a + noise_a * (
            (a == c) * mean_b + ((a == b) & real_a) * mean_c.conj()
        )
        return bias


def _bank(coefficients: Tensor, constant: float, dim: int) -> Tensor:
    first = torch.full_like(coefficients.narrow(dim, 0, 1), constant)
    return torch.cat([first, coefficients, coefficients.conj()], dim)
