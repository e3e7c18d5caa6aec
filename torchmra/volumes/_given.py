"""What a user may know already: a symmetry, reference maps, a mask, and the particles' poses."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TypeAlias, cast

import numpy as np
import torch
from torch import Tensor

from .._util.checks import TensorLike, as_tensor, check_finite
from .._util.storage import PathLike
from ..io import Source
from ..io.formats import diagnosed, format_suffix, list_mrc
from . import _fourier as fourier
from ._rotations import from_euler_angles
from ._symmetry import PointGroup

MapLike: TypeAlias = "PathLike | TensorLike"

ANGLES = "rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"
_LEAST_SIDE = 8
# Resampling leaves ripples of about this height outside a mask.
_RIPPLE = 0.05


class GivenPoses(NamedTuple):
    """For each place in the source."""

    rotations: Tensor
    shifts: Tensor
    """As ``(x, y)`` in pixels."""
    outliers: Tensor


@dataclass(frozen=True, eq=False)
class Given:
    """Maps are on the CPU, in the particles' box and voxels."""

    symmetry: PointGroup = PointGroup()
    references: Tensor | None = None
    mask: Tensor | None = None
    poses: GivenPoses | None = None

    def region(self, side: int, diameter: float, edge: float) -> Tensor:
        """In ``side`` voxels, from 0 to 1: where classes may differ. Lengths are in boxes."""
        if self.mask is None:
            return fourier.ball(side, diameter / 2, edge)
        mask = fourier.resized(self.mask, side) * (side / len(self.mask)) ** 3
        mask = _without_ripples(mask / mask.max())
        return (self.symmetry.order * self.symmetry.averaged(mask, 1)).clamp_max(1)


@dataclass(frozen=True, eq=False)
class Guidance:
    """The same, as the user gave it."""

    symmetry: str = "C1"
    reference: "MapLike | Sequence[MapLike] | None" = None
    mask: "MapLike | None" = None
    keep_poses: bool = False

    def names(self) -> list[str]:
        """Of the arguments that were given."""
        is_given = {
            "symmetry": PointGroup.named(self.symmetry).order > 1,
            "reference": self.reference is not None,
            "mask": self.mask is not None,
            "keep_poses": self.keep_poses,
        }
        return [name for name, given in is_given.items() if given]

    def paths(self) -> list[Path]:
        maps = (*self._references, self.mask)
        return [Path(own) for own in maps if isinstance(own, str | os.PathLike)]

    def digest(self) -> str:
        """Of a command's flags and files. A checkpoint serves only a run that has the same."""
        stamps = [(str(path), path.stat().st_mtime_ns) for path in self.paths() if path.exists()]
        return (
            repr((self.names(), PointGroup.named(self.symmetry).name, stamps))
            if self.names()
            else ""
        )

    @property
    def _references(self) -> list[MapLike]:
        if isinstance(self.reference, list | tuple):
            return list(self.reference)
        return [] if self.reference is None else [cast(MapLike, self.reference)]

    def read(self, source: Source, side: int, K: int | str) -> Given:
        references, mask = None, None
        if self.keep_poses and self.reference is not None:
            raise ValueError("Poses that are kept fix the map, so leave out the reference.")
        if self.reference is not None:
            maps = [m for one in self._references for m in _maps(one, "reference", source, side)]
            if not maps or (K != "auto" and len(maps) not in (1, K)):
                raise ValueError(
                    f"There are {len(maps)} references for K = {K}; give one, or one for each."
                )
            references = torch.stack(maps)
        if self.mask is not None:
            if references is None and not self.keep_poses:
                raise ValueError(
                    "A map that is found from nothing lies in any orientation, so a mask has no "
                    "place in it. Give the map that the mask was drawn on as the reference, or "
                    "keep the poses that made it."
                )
            if K == 1:
                raise ValueError("A mask says where classes may differ; give K above 1, or 'auto'.")
            mask = _mask(self.mask, source, side)
        poses = _poses(source) if self.keep_poses else None
        return Given(PointGroup.named(self.symmetry), references, mask, poses)


def _maps(given: MapLike, noun: str, source: Source, side: int) -> Tensor:
    """``(J, side, side, side)``. A map with no voxel size is taken to have the particles'."""
    name, values, voxel = _read(given, noun)
    ratio = voxel / source.pixel_size if voxel and source.pixel_size else 1.0
    size = max(values.shape[1:])
    if not 0.25 < (share := ratio * size / side) < 4:
        unit = f"{size} voxels of {voxel:.4g} Å" if ratio != 1 else f"{size} voxels"
        raise ValueError(
            f"{name} has {unit}, which is {share:.2g} times the particles' box. Give a map of "
            "this molecule as an MRC file, with the right voxel size in its header."
        )
    if noun == "mask" and (values.min() < -_RIPPLE or values.max() > 1 + _RIPPLE):
        raise ValueError(
            f"{name} has values from {values.min():.3g} to {values.max():.3g}, but a mask's are "
            "from 0 to 1. Make one with relion_mask_create, for example."
        )
    if noun != "mask":  # Most of a map is solvent, which is to be zero.
        values = values - values.flatten(1).median(1).values[:, None, None, None]
    margins = [(size // 2 - own // 2, size - own) for own in values.shape[:0:-1]]
    values = torch.nn.functional.pad(values, [n for a, b in margins for n in (a, b - a)])
    if (share, size) != (1, side):
        values = fourier.resized(fourier.in_other_box(values, share, fourier.reach_of(side)), side)
        values = values * ratio**3
    return values


def _read(given: MapLike, noun: str) -> tuple[str, Tensor, float | None]:
    """A name for errors, the maps ``(J, z, y, x)``, and their voxel size."""
    name, voxel = f"The {noun}", None
    if isinstance(given, str | os.PathLike):
        path, name = Path(given), f"The {noun} {given}"
        if not path.is_file():
            raise FileNotFoundError(f"{name} does not exist; check its name.")
        if format_suffix(path) not in (".mrc", ".map", ".mrcs"):
            raise ValueError(f"{name} must be an MRC file, named .mrc or .map; convert it.")
        with diagnosed(path):
            [stored] = list_mrc(path, 2).values()
            if stored.fault is not None:
                raise ValueError(f"it {stored.fault}")
            with stored.open() as array:
                given, voxel = np.array(array[:]), stored.pixel_size
    values = as_tensor(given, name).detach().cpu()
    values = values[None] if values.ndim == 3 else values
    sides = values.shape[1:]
    if values.ndim != 4 or values.is_complex() or min(sides) < max(_LEAST_SIDE, max(sides) / 4):
        raise ValueError(f"{name} has shape {tuple(values.shape[-3:])}; give a real 3-D map.")
    check_finite(values, name)
    if noun != "mask" and (values.flatten(1).std(1) == 0).any():
        raise ValueError(f"{name} has the same value everywhere; give a map of the molecule.")
    return name, values.float(), voxel


def _mask(given: MapLike, source: Source, side: int) -> Tensor:
    masks = _maps(given, "mask", source, side)
    if len(masks) != 1 or masks.max() < 0.5:
        raise ValueError("Give one mask, which reaches 1 somewhere inside the particles' box.")
    return _without_ripples(masks[0])


def _without_ripples(mask: Tensor) -> Tensor:
    return ((mask - _RIPPLE) / (1 - _RIPPLE)).clamp(0, 1)


def _poses(source: Source) -> GivenPoses:
    table = source.table
    remedy = "Give the table of a 3-D refinement, or do not keep the poses."
    if table is None:
        raise ValueError(f"Only a STAR or .cs file has poses. {remedy}")
    if missing := [label for label in ANGLES if label not in table]:
        raise ValueError(f"{table.path} has no poses: it lacks {', '.join(missing)}. {remedy}")
    degrees = np.stack([table.numbers(label) for label in ANGLES], 1)
    if not np.ptp(degrees[:, :2], axis=0).any():
        raise ValueError(f"{table.path} has no poses: all particles have one direction. {remedy}")
    rotations = from_euler_angles(torch.from_numpy(degrees).deg2rad().float())
    # Class 0 is where torchmra puts what it rejects.
    is_rejected = torch.from_numpy(table.numbers("rlnClassNumber") == 0)
    shifts = -torch.from_numpy(table.origins()).float()
    return GivenPoses(rotations, shifts, is_rejected & ~is_rejected.all())
