"""The invariants of Eqs. (2.2) to (2.4) as one table of products, and their sums over rows."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from .._kernels.native import TILE, real_parts, split, use_kernels
from .._kernels.sums import add_invariants
from .._util.checks import Array, Backend, widen
from .._util.devices import on

# Up to this many rows and products, one gather beats a Python loop over the runs.
_GATHER_ROWS, _GATHER_LIMIT = 48, 1 << 18
# Off the CPU each operation has a fixed cost, so all is gathered, in pieces of this many products.
_DEVICE_GATHER = 1 << 24
# Runs shorter than this on average cost more in Python than slicing saves.
_SHORT_RUN = 4

# Numbers transformed at a time: few enough to stay in cache, enough to hide the call overhead.
_CPU_BLOCK = 1 << 17
_DEVICE_BLOCK = 1 << 24


# The invariants of Eqs. (2.2) to (2.4) as one table of products, with each distinct one once.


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
    biased: Tensor
    """The entries that noise can add to: see :meth:`noise_bias`."""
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
        a, b, c = factors
        biased = (a <= means) & (b == c) | (b <= means) & (a == c) | (c <= means) & (a == b)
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
                biased=torch.from_numpy(np.flatnonzero(biased)),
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

    def contract_biased(self, coefficients: Tensor, weights: Tensor) -> Tensor:
        """The ``biased`` entries of :meth:`contract`, which are few."""
        bank = _bank(coefficients, 1.0, -1)
        terms = on(self.terms, bank).index_select(1, on(self.biased, bank))
        first, second, third = bank.index_select(-1, terms.flatten()).chunk(3, -1)
        return (first * second * third * weights.unsqueeze(-1)).sum(-2)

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


# The sums of Eqs. (2.5) to (2.7) over many rows, in bounded memory, by the kernel or by torch.


@dataclass(frozen=True, eq=False)
class Transform:
    """How the kernel gets the real and imaginary parts of coefficients from rows."""

    before: Callable[[Array, Array], Array] | None = None
    """Transforms the rows at some places first, if the kernel cannot do all."""
    offset: Array | None = None
    matrices: Array = field(default_factory=lambda: np.empty((0, 0, 0)))
    """``(2, H, n)``: they give the two parts from ``row - offset``. Without them, the row holds
    the parts in turn. If ``n`` is less than a row's length, the first is applied to the sums of
    the samples ``i`` and ``-i``, and the second to their differences, which halves the work."""


def sum_coefficients(
    table: Table, coefficients: Tensor, backend: Backend, weights: Tensor | None = None
) -> Tensor:
    """``(T,)`` sums of the invariants of complex ``coefficients`` ``(n, H)``."""
    if not use_kernels(backend, coefficients.device):
        return torch_sums(table, coefficients, weights, widen)
    everything = [np.arange(len(coefficients))]
    return compiled_sums(table, coefficients, everything, weights, Transform())[0]


def sum_blocks(table: Table, coefficients: Tensor, backend: Backend) -> Tensor:
    """``(B, T)``: :func:`sum_coefficients` for each block of ``coefficients`` ``(B, n, H)``."""
    if not use_kernels(backend, coefficients.device):
        return torch.stack([torch_sums(table, block, None, widen) for block in coefficients])
    rows = coefficients.flatten(0, 1)
    groups = np.split(np.arange(len(rows)), len(coefficients))
    return torch.stack(compiled_sums(table, rows, groups, None, Transform()))


def torch_sums(
    table: Table, rows: Tensor, weights: Tensor | None, analyse: Callable[[Tensor], Tensor]
) -> Tensor:
    step = max(_CPU_BLOCK // rows.shape[1], 512) if rows.is_cpu else _DEVICE_BLOCK // rows.shape[1]
    sums = rows.new_zeros(())
    for start in range(0, len(rows), step):
        block = analyse(rows[start : start + step])
        mass = block.real.new_ones(len(block)) if weights is None else weights[start : start + step]
        sums = sums + table.contract(block, mass)
    return sums


def compiled_sums(
    table: Table, rows: Tensor, groups: list[Array], weights: Tensor | None, transform: Transform
) -> list[Tensor]:
    """``(T,)`` weighted sums for each group of indices into ``rows``."""
    data, matrices, source = rows.numpy(force=True), transform.matrices, table.source.numpy()
    parts = real_parts(data) if transform.before is None else data
    mass = np.empty(0) if weights is None else np.ascontiguousarray(weights.numpy(force=True))
    offset = np.zeros(2 * table.coefficients) if transform.offset is None else transform.offset
    step = max(_CPU_BLOCK // rows.shape[1] // TILE, 1) * TILE * (8 if len(matrices) else 1)
    starts = np.cumsum([0, *map(len, groups)])

    def add(places: Array, sums: Array) -> None:
        block, block_mass = parts, mass[places] if len(mass) else mass
        if transform.before is not None:
            block, places = transform.before(data, places), np.arange(len(places))
        add_invariants(block, places, offset, block_mass, matrices, source, table.runs, sums)

    def task(start: int, stop: int) -> dict[int, Array]:
        """The threads share the groups' rows as if they stood in one line."""
        found = {}
        for number, group in enumerate(groups):
            mine = group[max(start - starts[number], 0) : max(stop - starts[number], 0)]
            if len(mine):
                found[number] = np.zeros((table.entries, 2))
            for first in range(0, len(mine), step):
                add(mine[first : first + step], found[number])
        return found

    size = int(starts[-1])
    shares = split(task, size, work=size * (8 * table.entries + matrices.size), multiple=TILE)
    nothing = np.zeros((table.entries, 2))
    totals = (sum((s[n] for s in shares if n in s), nothing) for n in range(len(groups)))
    return [torch.view_as_complex(torch.from_numpy(total)) for total in totals]
