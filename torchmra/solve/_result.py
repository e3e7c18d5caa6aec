"""What a fit returns, how it is stored, and how it is put in words."""

import math
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from .._storage import PathLike, Writer, archive_writer, read_archive, write_files

# The summary says how many observations would bring the error down to this.
_GOOD_ERROR = 0.05


class Stored:
    """Saving and loading for a dataclass of tensors and scalars."""

    _KIND: ClassVar[str]
    __dataclass_fields__: ClassVar[dict[str, Any]]

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write an ``.npz`` file with one array for each field that is not ``None``, atomically."""
        write_files({Path(path): self._writer()}, overwrite=overwrite)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read a file that :meth:`save` or the command line wrote."""
        with read_archive(path, cls._KIND) as arrays:
            names = [f.name for f in fields(cls) if f.name in arrays or f.default is not None]
            values = {name: arrays[name] for name in names}
        return cls(**{n: torch.from_numpy(v) if v.ndim else v.item() for n, v in values.items()})

    def _writer(self) -> Writer:
        return archive_writer(self._KIND, vars(self))


@dataclass(frozen=True, eq=False, kw_only=True)
class FitResult(Stored):
    """The outcome of :func:`fit` or :func:`em`. Printing it gives :meth:`summary`.

    Attributes
    ----------
    signals, weights : Tensor
        ``(K, L)`` and ``(K,)``, in double precision. Estimated weights are sorted, largest first.
        A signal that the data does not call for has weight 0 and repeats the first.
    sigma : float
        The noise level, as given or as estimated.
    cost : float
        The lowest cost that the search reached, under its weighting. From :func:`em`, minus the
        log posterior per observation.
    start_costs : Tensor
        The cost at which each plain start ended.
    converged : bool
        Whether the last optimisation met its stopping rule.
    expected_error : float or None
        The relative error that noise should cause; only a rough guide unless ``fits_data``.
        Infinite if K is too large for a unique answer, and ``None`` after EM.
    fits_data : bool or None
        Whether the moments are explained to within their sampling error. ``None`` after EM.
    misfit : float or None
        The fit's cost over that of a typical correct fit: about 1 if it fits the data.
    count : int or None
        The number of observations; ``None`` for exact moments.
    passes : int
        How often EM went through the observations.
    log_posterior : Tensor or None
        EM's objective, per observation, at each point that it moved to.
    costs_by_K : Tensor or None
        With ``K="auto"``, the cost for K = 1, 2, ... as far as it went.
    seed : int
        Gives this result again.
    """

    _KIND = "result"

    signals: Tensor = field(repr=False)
    weights: Tensor
    sigma: float
    cost: float
    start_costs: Tensor = field(repr=False)
    converged: bool
    expected_error: float | None = None
    fits_data: bool | None = None
    misfit: float | None = None
    count: int | None = None
    passes: int = 0
    log_posterior: Tensor | None = field(default=None, repr=False)
    costs_by_K: Tensor | None = None
    seed: int

    def __str__(self) -> str:
        return self.summary()

    def summary(self) -> str:
        """A few lines on what was found, how far to trust it, and what to try next."""
        K, L = self.signals.shape
        data = "exact moments" if self.count is None else f"N = {self.count:,} observations"
        lines = [
            f"K = {K} signal{'s' * (K > 1)} of length L = {L} from {data}",
            f"weights  {'  '.join(f'{weight:.3f}' for weight in self.weights.tolist())}",
            f"sigma    {self.sigma:.4g}",
            f"cost     {self.cost:.4g}",
        ]
        if self.costs_by_K is not None:
            costs = (f"{k}: {cost:.3g}" for k, cost in enumerate(self.costs_by_K.tolist(), 1))
            lines.append(f"cost by K  {',  '.join(costs)}")
            if len(self.costs_by_K) > K or self.fits_data is False:
                lines.append(f"No K explains the data; K = {K} lowers the cost most.")
        if spare := int((self.weights == 0).sum()):
            lines.append(f"{K - spare} of the signals explain the data; the rest are duplicates.")
        if not self.converged:
            lines.append("It stopped before converging: allow more time or iterations.")
        return "\n".join(lines + self._verdict())

    def _verdict(self) -> list[str]:
        if self.passes:
            return [f"EM made {self.passes} passes. Its estimate has no error prediction."]
        if self.fits_data is None:
            return ["There was no time to check the fit against the data."]
        if not self.fits_data:
            times = f" (misfit {self.misfit:.3g} times the expected)" if self.misfit else ""
            return [
                f"The fit does NOT explain the data{times}. Try another K, or more starts or time.",
                "If the observations vary beyond shifts and noise, as real ones do, use --refine.",
            ]
        error = self.expected_error or 0.0
        if math.isinf(error):
            return ["The fit explains the data, but at so large a K others do too: lower K."]
        lines = [f"The fit explains the data. Expected relative error: {error:.2g}."]
        if error > _GOOD_ERROR and self.count is not None:
            more = float(f"{self.count * ((error / _GOOD_ERROR) ** 2 - 1):.2g}")
            lines.append(
                f"For {_GOOD_ERROR}, add about {more:,.0f} more observations, or --refine."
            )
        return lines


class FitInterrupted(KeyboardInterrupt):
    """Ctrl-C during a fit. ``result`` is the best one so far."""

    def __init__(self, result: Any) -> None:
        super().__init__()
        self.result = result
