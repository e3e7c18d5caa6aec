"""What the fits of images and of volumes share: their course, checkpoints and assignment."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._pipeline import Pipeline
from .._util.checks import Array
from .._util.clock import Clock
from .._util.devices import moved
from .._util.face import inner
from ..io import Batch, Source, same_pixel_size
from ..moments import Checkpoint, Sums
from ..optim import FitOptions
from ._result import ParticleResult
from ._settings import SurveySettings
from .basis import NO_IMAGES, check_side
from .class2d import Lengths, Survey, Whitening, survey

_Result = TypeVar("_Result", bound=ParticleResult)

# In deviations of the noise. A pixel is clipped there, lest its image give NaN and not an outlier.
_WILDEST = 1e8
# What a run that resumes says of each stage, the last one first.
_STAGES = {
    "averages": "the last pass after {:,} images",
    "classes": "EM after {:,} of its stages",
    "moments": "the moments after {:,} images",
    "basis": "the basis after {:,} images",
}


@dataclass(frozen=True)
class Checkpoints:
    """One for each stage of a fit. By default there are none."""

    _kept: dict[str, Checkpoint] = field(default_factory=dict)
    _run: dict[str, Any] = field(default_factory=dict)
    """The fields that say which run a search belongs to."""

    @classmethod
    def kept_in(
        cls, folder: Path, source: Source, seconds: float, prefix: str = ""
    ) -> "Checkpoints":
        assert source.files is not None
        shared = source.files, seconds, source.sharded
        return cls({stage: Checkpoint(folder / f"{prefix}{stage}", *shared) for stage in _STAGES})

    def get(self, stage: str) -> Checkpoint | None:
        return self._kept.get(stage)

    def of_moments(self) -> tuple[Checkpoint | None, Checkpoint | None]:
        """Those of their two passes."""
        return self.get("basis"), self.get("moments")

    def seed(self) -> int | None:
        """That of the run that was killed."""
        saved = self.search()
        return None if saved is None else int(saved["seed"])

    def only_of(self, options: FitOptions, lengths: Lengths, guidance: str = "") -> "Checkpoints":
        """Without the classes of a run that had other options."""
        wanted, saved = (
            repr((replace(options, max_seconds=None), lengths)) + guidance,
            self.search(),
        )
        if saved is not None and str(saved["settings"]) != wanted:
            self._kept["classes"].start_again()
            self._kept["averages"].start_again()
        return replace(self, _run={"settings": wanted, "seed": options.seed})

    def search(self) -> Mapping[str, Array] | None:
        checkpoint = self.get("classes")
        return None if checkpoint is None or checkpoint.fields is None else dict(checkpoint.fields)

    def save_search(self, fields: dict[str, Any], at_once: bool) -> None:
        checkpoint = self.get("classes")
        if checkpoint is None:
            return
        if at_once:
            checkpoint.save(fields | self._run)
        else:
            checkpoint.advance(lambda: fields | self._run)

    def news(self) -> str | None:
        for checkpoint in self._kept.values():
            if checkpoint.fault:
                return f"The {checkpoint.fault}; starting again"
        for stage, checkpoint in self._kept.items():
            if checkpoint.count:
                return f"Resuming {_STAGES[stage].format(checkpoint.count)}"
        return None

    def remove(self) -> None:
        for checkpoint in self._kept.values():
            checkpoint.remove()


@dataclass(eq=False)
class ParticlePipeline(Pipeline[_Result, _Result]):
    """A fit that goes by the images' moments if it can or must, and otherwise by EM."""

    _NOUN: ClassVar[str]

    lengths: Lengths = field(default_factory=Lengths)
    checkpoints: Checkpoints = field(default_factory=Checkpoints)
    survey: Survey | None = field(default=None, init=False)
    """Of the latest run, unless that was given moments."""
    _pixel_size_source: str | None = field(default=None, init=False)

    @torch.no_grad()
    def run(self, data: Source | Sums) -> _Result:
        self.check(data)
        if isinstance(data, Sums):
            self._pixel_size_source = "from the stored moments"
            return self.run_checked(data)
        self._pixel_size_source = data.pixel_size_source
        self.survey = survey(data, side_for_em(data), self.monitor, self.survey_settings)
        source = self.survey.source
        if self.options.refine is False or self.suits_moments(source):
            return self.run_checked(source)
        return self.against_the_clock(lambda clock: moved(self.run_em(source, clock), source.home))

    @property
    @abstractmethod
    def survey_settings(self) -> SurveySettings: ...

    @property
    def demands_em(self) -> bool:
        """Whether the user asked for it, or fixed a length that only it uses."""
        return self.options.refine is True or self.lengths != Lengths()

    def check(self, data: Source | Sums) -> None:
        if self.demands_em and isinstance(data, Sums):
            raise ValueError(
                f"EM needs the {self._NOUN} themselves, not only their moments; give those."
            )
        if self.demands_em and self.options.refine is False:
            given = [name for name, length in vars(self.lengths).items() if length is not None]
            raise ValueError(f"Only EM uses {' and '.join(given)}; do not turn refine off.")

    def against_the_clock(self, work: Callable[[Clock], _Result]) -> _Result:
        return super().against_the_clock(lambda clock: self._with_input(work(clock)))

    def _with_input(self, result: _Result) -> _Result:
        """With what is known of the images, and the fit has not seen."""
        source, found = self._pixel_size_source if result.pixel_size else None, self.survey
        if found is None:
            return replace(result, pixel_size_source=source)
        fields, extreme = inner(result), found.extreme
        return replace(
            result,
            pixel_size_source=source,
            count=result.count + len(extreme),
            outliers=result.outliers + len(extreme),
            extreme=extreme.to(result.weights.device) if len(extreme) else None,
            copies=max(result.copies - found.repeated_picks, 0),
            repeated_picks=found.repeated_picks,
            group_signals=found.signals,
            _inner=fields and {**fields, **found.fields()},
        )

    def result(self, fit: _Result) -> _Result:
        """For images and volumes, the steps already hand on a result."""
        return fit

    def suits_moments(self, source: Source) -> bool:
        """Whether to fit the moments first, though EM is allowed."""
        return False

    @abstractmethod
    def run_em(self, source: Source, clock: Clock) -> _Result:
        """The whole fit by EM, on all ranks."""


def side_for_em(source: Source) -> int:
    """The images' side. A source that EM cannot use is refused."""
    source.require_repeatable("A fit of images")
    first = source.peek()
    if first is None:
        raise ValueError(NO_IMAGES)
    if first.is_complex():
        raise ValueError("Images must be real; give their real part or their modulus.")
    return check_side(first.shape[1:])


class Assigned(NamedTuple):
    """Some images of a batch."""

    places: Array
    """In the source."""
    columns: tuple[Tensor, ...]
    """The fields of their assignment."""


def assign_all(
    images: Source,
    whitening: Whitening,
    pixel_size: float | None,
    assign: Callable[[Batch], Iterable[Assigned]],
) -> list[Tensor]:
    """The columns that ``assign`` gives, with a row for each listing of an image, in order."""
    parts: list[Assigned] = []
    reach = _WILDEST * float(whitening.power.mean().sqrt())
    limits = whitening.level - reach, whitening.level + reach
    for batch in images.batches():
        _check_like_fitted(images, batch, whitening, pixel_size)
        if len(batch.values):
            parts.extend(assign(replace(batch, values=batch.values.clamp(*limits))))
    if not parts:
        raise ValueError(NO_IMAGES)
    places = np.concatenate([part.places for part in parts])
    order = places.argsort(kind="stable")
    _, listed = images.listings(places[order])
    images.check_count(len(listed))
    columns = zip(*(part.columns for part in parts), strict=True)
    return [torch.cat(column)[order[listed]] for column in columns]


def _check_like_fitted(
    images: Source, batch: Batch, whitening: Whitening, pixel_size: float | None
) -> None:
    """Refuse a batch of another box, pixel size or kind of optics than a fit has seen."""
    values, shape, given_size = batch.values, (whitening.side, whitening.side), images.pixel_size
    if images.has_ctf != whitening.has_ctf:
        raise ValueError(
            f"The classes were fitted {'with' if whitening.has_ctf else 'without'} CTFs, so the "
            "images must be given so too: see the argument ctf, here and of ObservationFiles."
        )
    if given_size and pixel_size and not same_pixel_size(given_size, pixel_size):
        raise ValueError(
            f"The images have pixels of {given_size:.5g} Å, but the classes of "
            f"{pixel_size:.5g} Å; give images like those that were fitted."
        )
    if values.shape[1:] != shape or values.is_complex():
        raise ValueError(
            f"The images are {values.dtype} of shape {tuple(values.shape[1:])}, but the "
            f"classes are real and of shape {shape}; give ones alike."
        )
