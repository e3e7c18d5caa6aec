"""The course of a fit in any space: the pass, the search, and a refinement."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar, cast

import torch

from ._result import FitInterrupted, Result
from ._util.clock import Clock
from ._util.devices import CPU, home_of, moved
from ._util.monitor import Monitor
from .io import Sample, Source
from .moments import Sums
from .optim import FitOptions, SolverSettings
from .selection.moment_fit import checked_sums

_Fit = TypeVar("_Fit")
_Result = TypeVar("_Result", bound=Result)


@dataclass(frozen=True, eq=False)
class Measured:
    """All that is kept of the pass."""

    sums: Sums | None
    """``None`` if the fit has no use for moments."""
    sample: Sample | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one observation."""
        if self.sums is not None:
            return self.sums.space.shape
        assert self.sample is not None
        return self.sample.shape

    def for_solver(self, options: FitOptions, settings: SolverSettings) -> "Measured":
        """With its sums checked, and on the device where the solver is faster."""
        if self.sums is None:
            return self
        is_small = options.most_K * self.sums.space.table.entries < settings.least_on_gpu
        sums = self.sums.to(CPU) if is_small and options.backend == "auto" else self.sums
        return replace(self, sums=checked_sums(sums))


@dataclass(eq=False)
class Pipeline(ABC, Generic[_Fit, _Result]):
    """One fit goes from step to step, and becomes a result at the end."""

    options: FitOptions
    monitor: Monitor
    sample: Sample | None = field(default=None, init=False)
    """That of the latest run, for figures."""

    @torch.no_grad()
    def run(self, data: Source | Sums) -> _Result:
        """Fit a source or its moments. Of a sharded source, every rank gets the same result."""
        self.check(data)
        return self.run_checked(data)

    def run_checked(self, data: Source | Sums) -> _Result:
        measured = Measured(data) if isinstance(data, Sums) else self.measure(data)
        home = home_of(data.packed.device) if isinstance(data, Sums) else data.home
        measured, self.sample = self.for_search(measured), measured.sample
        self.monitor.check_truth(measured.shape)

        def search(clock: Clock) -> _Fit:
            with torch.inference_mode(False), torch.no_grad():
                return moved(self.search(measured, clock), CPU)

        def work(clock: Clock) -> _Result:
            if isinstance(data, Sums):
                fit = search(clock)
            else:
                fit = self.refine(data.decide(lambda: search(clock)), data, measured, clock)
            return moved(self.result(fit), home)

        return self.against_the_clock(work)

    def for_search(self, measured: Measured) -> Measured:
        """What the search gets of the pass."""
        return measured

    def against_the_clock(self, work: Callable[[Clock], _Result]) -> _Result:
        clock = Clock(self.options.max_seconds)
        with clock.catching_interrupts():
            result = work(clock)
        if clock.interrupted:
            raise FitInterrupted(replace(cast(Any, result), converged=False))
        return result

    def check(self, data: Source | Sums) -> None:
        """Refuse options that this data cannot serve, before any is read."""

    @abstractmethod
    def measure(self, source: Source) -> Measured:
        """The pass, on all ranks."""

    @abstractmethod
    def search(self, measured: Measured, clock: Clock) -> _Fit:
        """All that needs no further pass, on the leading rank."""

    def refine(self, fit: _Fit, source: Source, measured: Measured, clock: Clock) -> _Fit:
        """Further passes, on all ranks."""
        return fit

    @abstractmethod
    def result(self, fit: _Fit) -> _Result:
        """What the user gets."""
