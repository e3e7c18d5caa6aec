"""What the results of every space share: how they are stored, and how they are put in words."""

import math
import sys
from dataclasses import MISSING, fields
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from ._util.checks import Array
from ._util.console import printable
from ._util.storage import PathLike, Writer, archive_writer, read_archive, write_files
from .selection import GOOD_ERROR, PARTLY_STABLE, STABLE, Verdict

# The arrays behind a result, if it has any, are stored under names that start so.
_INNER = "model/"


class Result:
    """The base of a dataclass that has these fields among others."""

    _KIND: ClassVar[str]
    _NOUN: ClassVar[str]
    __dataclass_fields__: ClassVar[dict[str, Any]]

    weights: Tensor
    sigma: float
    cost: float
    converged: bool
    expected_error: float | None
    fits_data: bool | None
    misfit: float | None
    doubt: str | None
    count: int | None
    costs_by_K: Tensor | None

    def __str__(self) -> str:
        return printable(self.summary(), sys.stdout)

    def summary(self) -> str:
        """Say what was found, how far to trust it, and what to try next.

        Returns
        -------
        str
            A few lines of text. Printing the result gives the same.
        """
        K = len(self.weights)
        lines = [
            *self._lead(),
            self._title(),
            *self._classes(),
            f"sigma    {self.sigma:.4g}",
            f"cost     {self.cost:.4g}",
        ]
        if self.costs_by_K is not None:
            numbered = enumerate(self.costs_by_K.tolist(), 1)
            costs = (f"{k}: {cost:.3g}" for k, cost in numbered if not math.isnan(cost))
            lines.append(f"cost by K  {',  '.join(costs)}")
            if self.fits_data is False:
                lines.append(self._choice_of_K(self.costs_by_K))
        lines += self._findings()
        if spare := int((self.weights == 0).sum()):
            one = K - spare == 1
            state = f"{'is' if one else 'are'} enough"
            state = state if self.converged else f"{'was' if one else 'were'} found"
            lines.append(f"{K - spare} of the {self._NOUN} {state}; the rest are duplicates.")
        if not self.converged:
            lines.append("It stopped before converging: allow more time or iterations.")
        return "\n".join(lines + self._verdict())

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write an ``.npz`` file with one array for each field that is not ``None``.

        Parameters
        ----------
        path : path
            The file. It appears whole or not at all.
        overwrite : bool
            Whether an existing file may be replaced.
        """
        write_files({Path(path): result_writer(self, self._KIND)}, overwrite=overwrite)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read a result from a file.

        Parameters
        ----------
        path : path
            A file that :meth:`save` or the command line wrote, in this or any earlier release.

        Returns
        -------
        Self
            The result, on the CPU.
        """
        with read_archive(path, cls._KIND) as arrays:
            required = [f.name for f in fields(cls) if f.default is f.default_factory is MISSING]
            names = {*required, *(f.name for f in fields(cls) if f.name in arrays)}
            values = {name: _from_array(arrays[name]) for name in names}
            if inner := {
                n.removeprefix(_INNER): a for n, a in arrays.items() if n.startswith(_INNER)
            }:
                values["_inner"] = inner
            return cls(**values)

    def _lead(self) -> list[str]:
        """What must be read first."""
        return []

    def _title(self) -> str:
        raise NotImplementedError

    def _classes(self) -> list[str]:
        return [f"weights  {'  '.join(f'{weight:.3f}' for weight in self.weights.tolist())}"]

    def _choice_of_K(self, costs: Tensor) -> str:
        """Where no K explains the data."""
        K = len(self.weights)
        if len(costs) == K:
            falls = f"the cost still falls at K = {K}" if K > 1 else "no other K was tried"
            return f"No K explains the data down to its noise, and {falls}: try a larger max_K."
        if costs.nan_to_num(math.inf).argmin() == K - 1:
            return f"K = {K} has the lowest cost: more classes gain too little."
        return f"No K explains the data. The cost falls most at K = {K}."

    def _findings(self) -> list[str]:
        return []

    def _advice(self) -> list[str]:
        """For a fit that does not explain the data."""
        return []

    def _offset_factor(self) -> float:
        """By how much an offset in the data flatters the relative error."""
        return 1.0

    def _remedy(self, more: float) -> str:
        """For a large error. It takes ``more`` observations if that falls as their root."""
        return f"add about {more:,.0f} more observations"

    def _verdict(self) -> list[str]:
        if self.fits_data is None:
            return ["The fit was not checked against the data."]
        if self.fits_data and not self.converged:
            return ["No check has failed so far, but that says little before it has converged."]
        if not self.fits_data:
            times = f" (misfit {self.misfit:.3g} times the expected)" if self.misfit else ""
            reason = f"{times}. Try another K, or more starts or time."
            if self.doubt is not None:
                reason = f". {self.doubt}"
            return [f"The fit does NOT explain the data{reason}", *self._advice()]
        error = self.expected_error or 0.0
        if math.isinf(error) and len(self.weights) == 1:
            return ["The fit explains the data, but so do other fits. Give more observations."]
        if math.isinf(error):
            return ["The fit explains the data, but K is too large for a unique answer: lower K."]
        factor = self._offset_factor()
        lines, error = (
            [f"The fit explains the data. {describe_error(error, factor)}"],
            error * factor,
        )
        if (self.weights == 0).any() and error:
            lines.append(
                "That allows for two classes being too alike to tell apart. A lower K would not."
            )
        elif error > GOOD_ERROR and self.count is not None:
            ratio = error / GOOD_ERROR
            more = float(f"{self.count * (ratio * ratio - 1):.2g}")
            lines.append(f"For {GOOD_ERROR}, {self._remedy(more)}.")
        return lines


def verdict_fields(verdict: Verdict | None) -> dict[str, Any]:
    """The fields in which every result states its verdict. A fit that was not checked has none."""
    if verdict is None:
        return {"fits_data": None, "misfit": None, "doubt": None, "failed_checks": {}}
    return {
        "fits_data": verdict.passed,
        "misfit": verdict.misfit,
        "doubt": verdict.doubt,
        "failed_checks": {code: float(check.statistic) for code, check in verdict.failed.items()},
    }


def describe_error(error: float, offset_factor: float) -> str:
    """A sentence. Where an offset flatters the relative error, it gives the centred one too."""
    centred = f", or {error * offset_factor:.2g} without the offset"
    return (
        f"Expected relative error: {error:.2g}{centred if error and offset_factor > 1.5 else ''}."
    )


def by_stability(stability: float, unstable: str, partly: str, stable: str) -> str:
    """Those of the words that suit it."""
    return stable if stability >= STABLE else partly if stability >= PARTLY_STABLE else unstable


def describe_stability(stability: float) -> str:
    """The clause that follows a number of classes."""
    words = by_stability(stability, "do NOT reproduce", "reproduce only in part", "reproduce")
    return f"which two halves of the data {words} (stability {stability:.2f})"


def result_writer(result: Result, kind: str) -> Writer:
    def stored(value: Any) -> Any:
        if isinstance(value, dict):
            return np.array(list(value.items()), [("name", "U32"), ("size", "f8")])
        return value

    # An action is code. Its numbers are among the inner arrays.
    values = {name: value for name, value in vars(result).items() if name != "action"}
    inner = {_INNER + name: array for name, array in (values.pop("_inner", None) or {}).items()}
    return archive_writer(kind, {name: stored(value) for name, value in values.items()} | inner)


def _from_array(array: Array) -> Any:
    if array.dtype.names:
        return dict(array.tolist())
    return torch.from_numpy(array) if array.ndim else array.item()


class FitInterrupted(KeyboardInterrupt):
    """The ``KeyboardInterrupt`` that a fit raises on Ctrl-C.

    Parameters
    ----------
    result : FitResult, ImageResult, VolumeResult or ModelResult
        The best result so far, with ``converged`` false. It is kept in the attribute ``result``.

    Examples
    --------
    >>> observations = mra.simulate(torch.randn(1, 20), 1000, sigma=0.5)
    >>> try:
    ...     result = mra.fit(observations, K=1)
    ... except mra.FitInterrupted as interruption:
    ...     result = interruption.result
    >>> result.signals.shape
    torch.Size([1, 20])
    """

    def __init__(self, result: Any) -> None:
        super().__init__()
        self.result = result

    def __reduce__(self) -> tuple[Any, ...]:
        """A pool of workers sends it back by pickle."""
        return type(self), (self.result,), vars(self)
