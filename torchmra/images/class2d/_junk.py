"""Telling particles from junk, whether or not their view has a class."""

import math

import torch
from torch import Tensor

from ._any_view import AnyView
from ._classes import Classes
from ._particles import Rows
from ._poses import Poses

# The odds that a particle's view has no class.
_UNKNOWN = 0.5
# Ice and carbon add power all over the window. It falls as the square of the frequency, and has
# this energy over the noise's variance.
_TEXTURE = 25.0
# Junk that is kept forms classes, which draw in more of it. So its odds are raised by this factor.
_CAUTION = 12.0
# A class fits the noise of its own members by up to this much log likelihood.
_OVERFIT = 4.0


class JunkModel:
    def __init__(
        self, classes: Classes, poses: Poses, shift_log_priors: Tensor, device: torch.device
    ) -> None:
        rings = classes.rings
        self._any_view = AnyView.of(classes, poses, shift_log_priors).to(device)
        self._empty = math.log(classes.empty / (1 - classes.empty))
        excess = (classes.roots.flatten() / rings.frequencies).square()
        excess *= _TEXTURE / (excess @ rings.modes)
        self._slopes = (rings.modes / classes.noise * excess / (1 + excess) / 2).float().to(device)
        prior = self._empty + math.log(_CAUTION * (1 + _UNKNOWN))
        self._offset = prior - float(rings.modes @ excess.log1p()) / 2

    def log_odds(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """The log odds of an unknown view and of junk, to be held against the classes' evidence."""
        unknown = self._any_view.evidence(rows) + math.log(_UNKNOWN)
        return unknown, rows.powers @ self._slopes + self._offset

    def emptiness(self, unknown: Tensor, evidence: Tensor) -> Tensor:
        """The probability of no particle, without the caution, for an estimate of their share."""
        particle = (unknown - math.log(_UNKNOWN)).logaddexp(evidence - _OVERFIT)
        return (self._empty - particle).sigmoid()
