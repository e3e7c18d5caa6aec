"""One EM step, which is one pass over a source. Each space supplies the arithmetic."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._util.clock import Clock
from .._util.monitor import Monitor, Subject
from ..io import Batch, Source


class OutOfBudget(Exception):
    """No time or passes are left."""


@dataclass(frozen=True, eq=False)
class Parameters:
    """``(K, L)`` signals less the data's mean, ``(K,)`` weights and sigma^2; on the CPU."""

    signals: Tensor
    weights: Tensor
    variance: float

    @property
    def precision(self) -> float:
        """The inverse variance of each real number in an observation."""
        return (1 + self.signals.is_complex()) / self.variance


@dataclass(frozen=True, eq=False)
class Step:
    start: Parameters
    objective: float
    """The log posterior per observation at ``start``."""
    end: Parameters
    masses: Tensor
    """``(K,)``: how many observations each class holds at ``start``."""
    outliers: int = 0
    """How many are more probably in no class."""
    length: float = math.inf
    """Of the largest signal's move, in units of its sampling error, if that is known."""

    def holding(self, *, weights: bool, variance: bool) -> "Step":
        """The same step, with those parameters left as they were."""
        start, end = self.start, self.end
        end = replace(end, weights=start.weights) if weights else end
        return replace(self, end=replace(end, variance=start.variance) if variance else end)


@dataclass(eq=False)
class Passes:
    """Passes over a source of ``count`` observations, for as long as the budget lasts."""

    source: Source
    count: int
    clock: Clock
    monitor: Monitor
    most: float = math.inf
    made: int = 0

    def __iter__(self) -> Iterator[Tensor]:
        return (batch.values for batch in self.batches())

    def begin(self) -> None:
        """The ranks of a sharded source stop together, and so only between passes."""
        if self.made >= self.most or any(self.source.gather(self.clock.expired())):
            raise OutOfBudget

    def batches(self) -> Iterator[Batch]:
        """One pass."""
        self.begin()
        seen = 0
        for batch in self.source.batches(check=False):
            if self.clock.expired() and not self.source.sharded:
                raise OutOfBudget
            if len(batch.values):
                seen += len(batch.values)
                yield batch
        if (seen := sum(self.source.gather(seen))) != self.count:
            raise ValueError(
                f"The source gave {self.count:,} observations and then {seen:,}. EM needs "
                "the same ones in every pass: give a tensor, a list, a Dataset or paths."
            )
        self.made += 1
        self.monitor.advance()


@dataclass(eq=False)
class EMUpdate(ABC):
    space: Subject
    passes: Passes
    free_weights: bool
    free_sigma: bool

    @abstractmethod
    def __call__(self, start: Parameters) -> Step:
        """Make one pass."""

    @abstractmethod
    def distances(self, signals: Tensor) -> Tensor:
        """``(K, K)``: squared distances at the best alignment, over each pair's total energy."""

    @abstractmethod
    def render(self, signals: Tensor) -> Tensor:
        """The parameters' signals as the user sees them."""

    def new_class(self, parameters: Parameters, generator: torch.Generator) -> Tensor | None:
        """A signal for an idle class to start again from, if the space can find one."""
        return None
