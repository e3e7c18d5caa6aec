"""What the fits of images and of volumes share: their input, its checks, and their checkpoints."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from .._util.checks import Array
from ..io import Source
from ..moments import Checkpoint
from ..optim import FitOptions
from .class2d import Lengths

# What a run that resumes says of each stage, the last one first.
_STAGES = {
    "averages": "the last pass after {:,} images",
    "classes": "EM after {:,} of its stages",
    "moments": "the moments after {:,} images",
    "basis": "the basis after {:,} images",
}


@dataclass(frozen=True)
class Checkpoints:
    """By default there are none."""

    _kept: dict[str, Checkpoint] = field(default_factory=dict)
    _settings: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def kept_in(
        cls, folder: Path, source: Source, seconds: float, prefix: str = ""
    ) -> "Checkpoints":
        assert source.files is not None
        settings = source.files, seconds, source.sharded
        return cls({stage: Checkpoint(folder / f"{prefix}{stage}", *settings) for stage in _STAGES})

    def get(self, stage: str) -> Checkpoint | None:
        return self._kept.get(stage)

    def seed(self) -> int | None:
        """That of the run that was killed."""
        return None if (saved := self.search()) is None else int(saved["seed"])

    def only_of(self, options: FitOptions, lengths: Lengths) -> "Checkpoints":
        """Without the classes of a run that had other settings."""
        settings = repr((replace(options, max_seconds=None), lengths))
        if (saved := self.search()) is not None and str(saved["settings"]) != settings:
            self._kept["classes"].start_again()
            self._kept["averages"].start_again()
        return replace(self, _settings={"settings": settings, "seed": options.seed})

    def search(self) -> Mapping[str, Array] | None:
        checkpoint = self.get("classes")
        return None if checkpoint is None or checkpoint.fields is None else dict(checkpoint.fields)

    def save_search(self, fields: dict[str, Any], at_once: bool) -> None:
        if (checkpoint := self.get("classes")) is not None:
            if at_once:
                checkpoint.save(fields | self._settings)
            else:
                checkpoint.advance(lambda: fields | self._settings, 0)

    def news(self) -> str | None:
        if any(checkpoint.outdated for checkpoint in self._kept.values()):
            return "The input has changed since the checkpoint; starting again"
        for stage, checkpoint in self._kept.items():
            if checkpoint.count:
                return f"Resuming {_STAGES[stage].format(checkpoint.count)}"
        return None

    def remove(self) -> None:
        for checkpoint in self._kept.values():
            checkpoint.remove()
