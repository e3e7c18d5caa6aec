"""Point groups with RELION's axes: their rotations, and the one that a map appears to have."""

import math
import re
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from . import _fourier as fourier
from ._metrics import on_axes, sampled, self_rotations
from ._rotations import from_vectors
from ._settings import AlignmentSettings

_X, _Z, _DIAGONAL = (1.0, 0.0, 0.0), (0.0, 0.0, 1.0), (1.0, 1.0, 1.0)
# Each rotation of a group is, in just one way, a product of turns of these orders about these axes.
_AXES = {
    "T": ((2, (0.0, math.sqrt(2), 1.0)), (2, (math.sqrt(3), -1.0, math.sqrt(2))), (3, _Z)),
    "O": ((4, _Z), (2, _X), (3, _DIAGONAL)),
    "I": ((2, _Z), (2, _X), (3, _DIAGONAL), (5, (2.0, 0.0, 1 + math.sqrt(5)))),
}
_MOST_FOLDS = 99
# A direction on no axis of any group.
_ANYWHERE = 0.21, 0.13, 0.97


@dataclass(frozen=True)
class PointGroup:
    name: str = "C1"

    @classmethod
    def named(cls, name: object) -> "PointGroup":
        word = name.upper().replace("I2", "I") if isinstance(name, str) else ""
        match = re.fullmatch(r"[CD]([1-9]\d*)|[TOI]", word)
        if match is None or int(match[1] or 1) > _MOST_FOLDS:
            raise ValueError(
                f"The symmetry must be Cn or Dn with n from 1 to {_MOST_FOLDS}, T, O, or I "
                f"(RELION's I2), not {name!r}."
            )
        return cls(word)

    @cached_property
    def _factors(self) -> list[Tensor]:
        axes = _AXES.get(self.name) or ((int(self.name[1:]), _Z), (1 + (self.name[0] == "D"), _X))
        factors = []
        for order, axis in axes:
            angles = 2 * math.pi / order * torch.arange(order).double()
            turns = from_vectors(angles[:, None] * torch.tensor(axis).double() / math.hypot(*axis))
            factors += [turns.float()] if order > 1 else []
        return factors

    @cached_property
    def rotations(self) -> Tensor:
        """``(order, 3, 3)``, the identity first."""
        found = torch.eye(3)[None]
        for turns in self._factors:
            found = (turns[:, None] @ found).flatten(0, 1)
        return found

    @property
    def order(self) -> int:
        return len(self.rotations)

    def imposed(self, volume: Tensor, diameter: float, settings: AlignmentSettings) -> Tensor:
        """On a volume in any orientation, about the axes that suit it best."""
        generators = torch.stack([turns[1] for turns in self._factors])
        return self.averaged(on_axes(volume, generators, diameter, settings))

    def mates(self, rotations: Tensor) -> Tensor:
        """``(n order, 3, 3)``: all the poses that give the same image, for each in turn."""
        return (self.rotations @ rotations[:, None]).flatten(0, 1)

    def distinct(self, views: Tensor) -> Tensor:
        """Those that look from within one asymmetric unit, and at least one."""
        heights = (self.rotations @ views[:, None, :, 2:])[..., 0] @ torch.tensor(_ANYWHERE)
        margins = heights[:, 0] - heights.amax(1)
        return views[margins == margins.max()]

    def averaged(self, volumes: Tensor, fineness: int = 2) -> Tensor:
        """Over the group. Turns that leave the grid interpolate in one ``fineness`` times finer."""
        side = volumes.shape[-1]
        for turns in self._factors:
            cubes = volumes.reshape(-1, side, side, side)
            if side % 2 and torch.allclose(turns, turns.round(), atol=1e-5):
                total = sum((_permuted(cubes, turn.round()) for turn in turns[1:]), cubes)
            else:
                total, poses = cubes.clone(), torch.nn.functional.pad(turns[1:], (0, 1))
                for cube, own in zip(cubes, total, strict=True):
                    finer = fourier.resized(cube, fineness * side) * fineness**3
                    own += sum(sampled(finer, pose, side)[0] for pose in poses.split(1))
            volumes = (total / len(turns)).reshape(volumes.shape)
        return volumes


def _permuted(cubes: Tensor, turn: Tensor) -> Tensor:
    """By a rotation that only swaps and reverses axes. The cubes' own are ``(z, y, x)``."""
    turn = turn.flip(0, 1)
    reversed_axes = (turn.sum(1) < 0).nonzero()[:, 0] + 1
    return cubes.flip(reversed_axes.tolist()).permute(0, *(turn.abs().argmax(0) + 1).tolist())


def apparent_symmetry(volume: Tensor, diameter: float, settings: AlignmentSettings) -> str | None:
    """The name of the group that leaves a map alike, about any axes. ``diameter`` is in boxes."""
    turns = self_rotations(volume, diameter, settings)[..., :3]
    if len(turns) < 2:
        return None
    cosines = (turns[1:].diagonal(0, 1, 2).sum(1) - 1) / 2
    folds = round(2 * math.pi / math.acos(float(cosines.max().clamp(-1, 1))))
    names = {(12, 3): "T", (24, 4): "O", (60, 5): "I"}
    names |= {(folds, folds): f"C{folds}", (2 * folds, folds): f"D{folds}"}
    return names.get((len(turns), folds))
