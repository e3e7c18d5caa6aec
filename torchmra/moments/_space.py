"""What sets one kind of observation apart from another."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from .._util.checks import Backend, widen
from .._util.devices import on
from .._util.monitor import Subject
from ._table import Table, sum_coefficients

if TYPE_CHECKING:
    pass


class BatchSums(NamedTuple):
    """A batch's sums ``(T,)``, in parts by band of energy. A key may stand more than once."""

    keys: list[int]
    counts: list[int]
    sums: list[Tensor]
    strongest: tuple[int, float] | None
    """The place and the energy of the row that has the most; ``None`` if there are no bands."""


@dataclass(frozen=True, eq=False)
class Space(Subject, ABC):
    """Observations as ``H`` orthonormal coefficients on which the group acts by phases.

    Moving an observation by ``t`` multiplies coefficient ``j`` by ``exp(-i frequencies[j] t)``.
    A space must supply its fields and its two transforms. The other methods have defaults.
    """

    frequencies: Tensor
    """``(H,)`` whole numbers, the zeros first."""
    table: Table

    tolerance: ClassVar[float] = 0.0
    """By what share the space itself may raise the cost of a correct fit."""

    @abstractmethod
    def analyse(self, observations: Tensor) -> Tensor:
        """Complex coefficients ``(..., H)`` of observations ``(..., *shape)``."""

    @abstractmethod
    def synthesise(self, coefficients: Tensor) -> Tensor:
        """The observations ``(..., *shape)`` with these coefficients ``(..., H)``."""

    def render(self, coefficients: Tensor) -> Tensor:
        """:meth:`synthesise` for estimates, which may first be moved to a better position."""
        return self.synthesise(coefficients)

    def counts(self, like: Tensor) -> Tensor:
        """``(H,)``: how many real numbers each coefficient holds."""
        return 2.0 - on(self.table.real, like).to(like.real.dtype)

    # Summing

    def sum_batch(self, rows: Tensor, pivot: Tensor, backend: Backend) -> BatchSums:
        """The sums of the invariants of ``rows - pivot``; by default not parted into bands."""
        sums = sum_coefficients(self.table, widen(self.analyse(rows)), backend)
        return BatchSums([0], [len(rows)], [sums], None)

    @property
    def pivot_shape(self) -> tuple[int, ...]:
        return ()

    def pivot(self, rows: Tensor) -> Tensor:
        """A level near the data's, about which sums are taken. It goes with :meth:`add_offset`."""
        return rows.real.new_zeros(())

    def add_offset(self, packed: Tensor, offset: Tensor) -> Tensor:
        """The moments ``packed``, had ``offset`` been added to every sample of the data."""
        return packed

    def centre(self, packed: Tensor, pivot: Tensor) -> tuple[Tensor, Tensor]:
        """The moments ``(..., T)`` about the data's mean, and that mean's ``(..., H)``."""
        return packed, torch.zeros_like(packed[..., : self.table.coefficients])

    # Merging and storing

    def join(self, other: "Space") -> "Space":
        """The space that holds the moments of both, or an error that says why none does."""
        if type(other) is not type(self) or other.shape != self.shape:
            raise ValueError(f"Cannot merge moments of {self.noun} with those of other data.")
        return self

    def embed(self, packed: Tensor, pivot: Tensor, space: "Space") -> tuple[Tensor, Tensor]:
        """Moments and their pivot in ``space``, which :meth:`join` gave."""
        return packed, pivot

    def fields(self) -> dict[str, Any]:
        """What a file must hold for this space to be built again."""
        return {}

    # Fitting

    def most_classes(self, known_weights: bool, spare: int = 0) -> int:
        """The largest K whose unknowns leave ``spare`` of the moments' real numbers over."""
        free = not known_weights
        unknowns = int(self.counts(torch.zeros(())).sum()) + free
        return (self.numbers() - spare + free) // unknowns

    def numbers(self) -> int:
        """How many real numbers the moments hold."""
        return int(self.table.reals().sum())
