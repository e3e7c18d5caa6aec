"""What the user has said about how to read a file."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from ._selection import Selection


@dataclass(frozen=True)
class ReadOptions:
    key: str | None = None
    layout: Literal["rows", "columns"] | None = None
    header: bool | None = None
    index: bool | None = None
    ndim: int = 1
    """Of one observation: 1 for signals, 2 for images."""
    # Checkpoints hold a hash of the repr, which therefore has to stay as it was released.
    columns: Selection | None = field(default=None, repr=False)


@dataclass(frozen=True)
class ParticleOptions:
    project: Path | None = None
    pixel_size: float | None = None
    ctf: bool = True
    phase_flipped: bool = False
