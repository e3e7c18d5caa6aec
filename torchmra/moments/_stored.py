"""Moments as public values and as files."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Protocol, Self, TypeVar

import torch
from torch import Tensor

from .._util.checks import Array
from .._util.devices import whatever_the_default
from .._util.face import Face, inner
from .._util.storage import PathLike, archive_writer, read_archive, write_files
from ..io import as_files, own_kind
from ._space import Space
from ._sums import Sums, merge


class Holdable(Protocol):
    @property
    def count(self) -> int | None: ...
    def to(self, device: torch.device | str) -> Self: ...
    def with_precision(self, dtype: torch.dtype) -> Self: ...
    def fields(self) -> dict[str, Any]: ...


_Held = TypeVar("_Held", bound=Holdable)


@dataclass(frozen=True, eq=False, repr=False)
class PublicMoments(Face[_Held]):
    """What all public moments have in common."""

    _inner: _Held
    _KIND: ClassVar[str]

    @property
    def count(self) -> int | None:
        """The number of observations; ``None`` for exact moments."""
        return self._inner.count

    @classmethod
    @whatever_the_default
    def merge(cls, parts: Iterable[Self]) -> Self:
        """Combine the moments of several sets of observations.

        Parameters
        ----------
        parts : iterable
            Moments of the same kind and size. Any that have a basis must share it.

        Returns
        -------
        Self
            What one pass over all their observations would have given.
        """
        parts = list(parts)
        if strangers := {type(part).__name__ for part in parts if not isinstance(part, cls)}:
            raise TypeError(
                f"{cls.__name__} merge only with their own kind, not with {min(strangers)}."
            )
        return cls(cls._merged([inner(part) for part in parts]))

    def to(self, device: torch.device | str | torch.dtype) -> Self:
        """Move the moments to a device, where a fit's result and a loss will then lie.

        Parameters
        ----------
        device : torch.device or torch.dtype
            A type sets the precision alone: complex parts stay complex.

        Returns
        -------
        Self
            The same moments, there.
        """
        if isinstance(device, Tensor):
            return self.to(device.device).to(device.dtype)
        if isinstance(device, torch.dtype):
            if device not in (torch.float32, torch.float64, torch.complex64, torch.complex128):
                raise TypeError(f"Moments cannot be held as {device}; use float32 or float64.")
            return type(self)(self._inner.with_precision(device.to_real()))
        return type(self)(self._inner.to(device))

    @whatever_the_default
    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write an ``.npz`` file.

        Parameters
        ----------
        path : path
            The file. It appears whole or not at all.
        overwrite : bool
            Whether an existing file may be replaced.
        """
        writer = archive_writer(self._KIND, self._inner.fields())
        write_files({Path(path): writer}, overwrite=overwrite)

    @classmethod
    @whatever_the_default
    def load(cls, path: PathLike) -> Self:
        """Read moments from a file.

        Parameters
        ----------
        path : path
            A file that :meth:`save` or ``torchmra moments`` wrote, in this or any earlier release.

        Returns
        -------
        Self
            The moments, on the CPU.
        """
        with read_archive(path, cls._KIND) as fields:
            return cls(cls._from_fields(fields, path))

    @classmethod
    def _merged(cls, parts: list[_Held]) -> _Held:
        raise NotImplementedError

    @classmethod
    def _from_fields(cls, fields: Mapping[str, Array], origin: object) -> _Held:
        raise NotImplementedError


class StoredMoments(PublicMoments[Sums]):
    """Those of a space."""

    @classmethod
    def _merged(cls, parts: list[Sums]) -> Sums:
        return merge(parts)

    @classmethod
    def _from_fields(cls, fields: Mapping[str, Array], origin: object) -> Sums:
        return Sums.from_fields(cls._space_from(fields, origin), fields, origin)

    @classmethod
    def _space_from(cls, fields: Mapping[str, Array], origin: object) -> Space:
        raise NotImplementedError


def stored_sums(source: Any, face: type[PublicMoments[_Held]], kind: str) -> _Held | None:
    """The moments that ``source`` is or names, merged; ``None`` if it holds observations."""
    if (files := as_files(source)) is not None:
        if any(own_kind(path) != kind for path in files.paths):
            return None
        source = [face.load(path) for path in files.paths]
    parts = source if isinstance(source, list | tuple) else [source]
    if not parts or not isinstance(parts[0], PublicMoments):
        return None
    if not isinstance(parts[0], face):
        raise TypeError(
            f"These are {type(parts[0]).__name__}, but {face.__name__} are needed here: "
            "signals go to fit, and images to fit_images. An action needs the moments that were "
            "computed with one, and only those need an action."
        )
    return inner(face.merge(parts) if len(parts) > 1 else parts[0])
