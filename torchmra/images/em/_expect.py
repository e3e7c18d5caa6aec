"""The E-step in torch, for any device. ``_compiled.py`` has the same for the CPU."""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..._checks import Backend
from ..._devices import on
from ..._native import use_kernels
from ._classes import Classes
from ._compiled import Compiled
from ._particles import Rows
from ._poses import NUDGES, Poses
from ._rings import as_complex, as_parts

# How many pairs of a class and a shift get a closer look. More cost time, and gain next to nothing.
SHORTLIST = 12
# Numbers in the largest tensor of the torch path.
_BLOCK = 1 << 23


class Posterior(NamedTuple):
    pairs: Tensor
    """``(n, C)``: the shortlist, each as ``class * S + shift``."""
    shares: Tensor
    """``(n, C, NUDGES)``: their probabilities, if the particle is in a class at all."""
    probabilities: Tensor
    """``(n, K)``: the same by class."""
    evidence: Tensor
    """``(n,)``: the log of how much likelier the particle is in some class than as noise alone."""
    inliers: Tensor
    """``(n,)``: the probability that it is in a class, and so its weight in the sums."""
    residuals: Tensor
    """``(n,)``: the energy that the classes leave of it, over the noise's variance."""


class Matcher:
    """Weighs particles against the classes in all poses, and sums them as they are aligned.

    A ``sharpness`` above one multiplies the log likelihood.
    """

    def __init__(
        self,
        classes: Classes,
        poses: Poses,
        device: torch.device,
        backend: Backend,
        sharpness: float = 1.0,
    ) -> None:
        def there(values: Tensor) -> Tensor:
            return values.float().to(device)

        self.poses, self._classes, self._sharpness = poses, classes, sharpness
        rings, (Q, M) = poses.rings, poses.rough_shape
        coefficients, precisions = classes.coefficients, sharpness / classes.noise
        moved = there(coefficients * precisions[:, None, None]).flatten(2).transpose(0, 1)
        self._movers = on(poses.movers, moved, torch.float32)
        moved = (moved @ self._movers).view(rings.Q, -1, 2, rings.M)
        self._templates = moved.transpose(0, 1).contiguous()
        energies = coefficients.square().sum(2) * precisions[:, None]
        self._energies = there(energies.sum(2))
        self._rough_energies = there(energies[:, :Q, :M].sum(2))
        self._modes = there(rings.modes / classes.noise)
        self._class_odds = there(
            classes.weights.clamp_min(1e-12).log() - math.log(len(poses.angles))
        )
        # A point of the lattice stands for its whole cell, which the nudges then fill.
        variance = classes.spread**2 + 1e-6
        self._shift_odds = there(_odds(poses.shifts, variance + poses.spacing**2 / 16))
        self._nudge_odds = there(_odds(poses.nudges, variance))
        self._compiled = None
        if use_kernels(backend, device):
            self._compiled = Compiled(poses, self._templates, self._shift_odds, self._nudge_odds)

    def __call__(self, rows: Rows) -> Posterior:
        classes, Q = self._classes, self.poses.rough_shape[0]
        odds = self._class_odds - rows.gains @ self._energies.T / 2
        rough_odds = self._class_odds - rows.gains[:, :Q] @ self._rough_energies.T / 2
        energies = rows.powers @ self._modes
        # Evidence under this floor means an empty image, or one that stays too loud.
        floors = (energies - classes.loudest) * (self._sharpness / 2)
        floors = floors.clamp_min(math.log(classes.empty / (1 - classes.empty)))
        inputs = rows.coefficients, odds, rough_odds, floors
        if self._compiled is not None:
            pairs, shares, evidence = self._compiled(*inputs, SHORTLIST)
        else:
            rough = len(self._templates) * self.poses.rough_turns.shape[2]
            step = max(_BLOCK // max(rough, SHORTLIST * self._templates[0].numel()), 1)
            blocks = zip(*(own.split(step) for own in inputs), strict=True)
            found = [self._in_torch(*block) for block in blocks]
            pairs, shares, evidence = map(torch.cat, zip(*found, strict=True))
        residuals = energies - 2 * evidence / self._sharpness
        owners, inliers = pairs // len(self.poses.shifts), (evidence - floors).sigmoid()
        probabilities = torch.zeros_like(odds).scatter_add_(1, owners, shares.sum(2))
        return Posterior(pairs, shares, probabilities, evidence, inliers, residuals)

    def gathered(self) -> Tensor:
        """``(K, Q, 2, M)``: the sums so far of the particles, each moved back onto its class."""
        sums = self._sums if self._compiled is None else self._compiled.sums()
        K, (Q, _, M) = self._classes.K, self.poses.rings.shape
        by_ring = sums.view(K, -1, Q, 2 * M).permute(2, 0, 1, 3).flatten(2) @ self._movers.mT
        return by_ring.transpose(0, 1).reshape(K, Q, 2, M)

    def scores(self, coefficients: Tensor, pairs: Tensor) -> Tensor:
        """``(n, C, NUDGES, angles)``: log odds of the poses within ``pairs`` ``(n, C)``."""
        return self._scores(self._nudged(coefficients), pairs)

    @cached_property
    def _sums(self) -> Tensor:
        return torch.zeros_like(self._templates)

    def _nudged(self, coefficients: Tensor) -> Tensor:
        n, Q, _, M = coefficients.shape
        moved = coefficients.flatten(2).transpose(0, 1) @ on(self.poses.nudgers, coefficients)
        return as_complex(moved.view(Q, n, NUDGES, 2, M))

    def _scores(self, nudged: Tensor, pairs: Tensor) -> Tensor:
        templates = as_complex(self._templates[pairs]).conj()
        products = as_parts(torch.einsum("qnum,ncqm->ncum", nudged, templates)).flatten(-2)
        return products @ on(self.poses.turns, pairs) + self._nudge_odds[:, None]

    def _in_torch(
        self, coefficients: Tensor, odds: Tensor, rough_odds: Tensor, floors: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        poses, (Q, M) = self.poses, self.poses.rough_shape
        odds, rough_odds = (
            (o[:, :, None] + self._shift_odds).flatten(1) for o in (odds, rough_odds)
        )
        own, templates = (as_complex(c[:, :Q, :, :M]) for c in (coefficients, self._templates))
        products = as_parts(torch.einsum("nqm,pqm->npm", own, templates.conj())).flatten(-2)
        rough = (products @ on(poses.rough_turns, products).flatten(0, 1)).amax(2) + rough_odds
        pairs = rough.topk(min(SHORTLIST, rough.shape[1])).indices

        nudged = self._nudged(coefficients)
        scores = self._scores(nudged, pairs) + odds.gather(1, pairs)[:, :, None, None]
        evidence = scores.flatten(1).logsumexp(1)
        shares = (scores - evidence[:, None, None, None]).clamp_min(-40).exp()
        weights = shares * (evidence - floors).clamp_min(-30).sigmoid()[:, None, None, None]
        phases = as_complex((weights @ on(poses.turns, weights).T).unflatten(-1, (2, -1))).conj()
        aligned = as_parts(torch.einsum("qnum,ncum->ncqm", nudged, phases))
        self._sums.index_add_(0, pairs.flatten(), aligned.flatten(0, 1))
        return pairs, shares.sum(3), evidence


def _odds(shifts: Tensor, variance: float) -> Tensor:
    return (-shifts.square().sum(1) / (2 * variance)).log_softmax(0)
