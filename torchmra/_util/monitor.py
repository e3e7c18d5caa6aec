"""Progress bars and TensorBoard logs of a running fit."""

import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

from torch import Tensor

from .storage import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Each picture takes about as long as a small fit, so the gaps between them grow by this factor.
_PICTURE_SPACING = 3


@dataclass(frozen=True, eq=False)
class Subject:
    """What a log must know of the observations."""

    shape: tuple[int, ...]
    """Of one observation."""

    noun: ClassVar[str] = "signals"

    def error(self, truth: Tensor, estimates: Tensor) -> float | None:
        """The relative error at the best order and alignment."""
        return None

    def draw(self, estimates: Tensor, weights: Tensor, truth: Tensor | None) -> "Figure | None":
        """A picture of the estimates."""
        return None


class Monitor:
    """Shows progress if ``progress``, logs if it has a ``log_dir``, and by default does nothing."""

    def __init__(
        self,
        log_dir: PathLike | None = None,
        truth: Tensor | None = None,
        *,
        progress: bool = False,
    ) -> None:
        self.truth = truth
        self._progress = progress
        self._bar: Any = None
        self._writer: Any = None
        self._step = self._next_picture = 0
        self._prefix, self._logging_seconds = "", 0.0
        if log_dir is not None:
            from .events import EventFile

            self._writer = EventFile(log_dir)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()
        if self._writer is not None:
            self._writer.close()

    @property
    def logging(self) -> bool:
        """Callers test this before they compute anything for :meth:`record`."""
        return self._writer is not None

    def seconds(self) -> float:
        """A clock that stands still while the log is written."""
        return time.perf_counter() - self._logging_seconds

    @contextmanager
    def off_the_clock(self) -> Iterator[None]:
        """For work that only the log needs."""
        stopped = self.seconds()
        yield
        self._logging_seconds = time.perf_counter() - stopped

    def begin_curves(self, name: str) -> None:
        """What follows has tags of its own, which start with the name, and its own steps."""
        self._prefix, self._step, self._next_picture = f"{name}/", 0, 0

    def check_truth(self, shape: tuple[int, ...]) -> None:
        if self.truth is not None and self.truth.shape[1:] != shape:
            raise ValueError(
                f"truth has shape {tuple(self.truth.shape)}, but an observation has shape {shape}."
            )

    def stage(self, name: str, total: int | None = None, unit: str = "rows") -> None:
        if self._progress:
            from tqdm import tqdm

            if self._bar is not None:
                self._bar.close()
            # A log file gets the bar too, but only for long work and seldom redrawn.
            self._bar = tqdm(desc=name, total=total, unit=f" {unit}", unit_scale=True, **_pace())

    def advance(self, amount: int = 1) -> None:
        if self._bar is not None:
            self._bar.update(amount)

    def record(
        self,
        scalars: Mapping[str, float],
        space: Subject,
        estimates: Tensor,
        weights: Tensor,
        *,
        last: bool = False,
    ) -> None:
        """Log a step: ``scalars``, the weights, the error if known, and at times a picture."""
        if not estimates.isfinite().all():
            return
        truth, prefix = self.truth, self._prefix
        if truth is not None and (len(truth) > len(estimates) or truth.shape[1:] != space.shape):
            truth = None
        with self.off_the_clock():
            values = {**scalars, **{f"weights/{k}": w for k, w in enumerate(weights.tolist())}}
            if truth is not None and (error := space.error(truth, estimates)) is not None:
                values["relative_error"] = error
            self._writer.add_scalars({prefix + tag: own for tag, own in values.items()}, self._step)
            if last or self._step >= self._next_picture:
                if (figure := space.draw(estimates, weights, truth)) is not None:
                    self._writer.add_figure(prefix + space.noun, figure, self._step)
                self._next_picture = max(self._step * _PICTURE_SPACING, self._step + 1)
        self._step += 1

    def record_scalars(self, scalars: Mapping[str, float]) -> None:
        """Log a step that has no estimates to show."""
        with self.off_the_clock():
            tagged = {self._prefix + tag: own for tag, own in scalars.items()}
            self._writer.add_scalars(tagged, self._step)
        self._step += 1

    def record_row(self, settings: Mapping[str, Any], outcomes: Mapping[str, float]) -> None:
        """Give this run its row in the HParams table."""
        if self._writer is not None:
            metrics = {f"result/{name}": value for name, value in outcomes.items()}
            self._writer.add_row(settings, metrics)


def _pace() -> dict[str, Any]:
    if sys.stderr.isatty():
        return {"leave": False}
    return {"leave": False, "delay": 5, "mininterval": 30}
