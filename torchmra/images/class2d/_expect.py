"""The E-step in torch, for any device. ``_compiled.py`` has the same for the CPU."""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..._kernels.native import use_kernels
from ..._util.checks import Backend
from ..._util.devices import on
from ...selection import thresholds
from ._classes import Classes
from ._compiled import BARRED, Compiled
from ._junk import JunkModel
from ._particles import Rows
from ._poses import LOCAL_SHIFTS, Poses
from ._rings import as_complex, as_parts

# How many pairs of a class and a shift get a closer look. More cost time, and gain next to nothing.
SHORTLIST = 12
# Numbers in the largest tensor of the torch path.
_BLOCK = 1 << 23


class Posterior(NamedTuple):
    pairs: Tensor
    """``(n, C)``: the shortlist, each as ``class * S + shift``."""
    responsibilities: Tensor
    """``(n, C, LOCAL_SHIFTS)``: their probabilities, if the particle is in a class at all."""
    probabilities: Tensor
    """``(n, K)``: the same by class."""
    evidence: Tensor
    """``(n,)``: the log of how much likelier the particle is in some class than as noise alone."""
    unknown: Tensor
    """``(n,)``: the log odds of a view that has no class, to be held against the evidence."""
    emptiness: Tensor
    """``(n,)``: what the image adds to the count of those with no particle."""
    inliers: Tensor
    """``(n,)``: the probability that it is a particle, and so its weight in the sums."""
    log_likelihood: Tensor
    """``(n,)``, up to a constant."""
    residuals: Tensor
    """``(n,)``: the energy that the classes leave of it, over the noise's variance."""
    outliers: Tensor
    """``(n,)``: which images are rejected."""

    @property
    def unaligned(self) -> Tensor:
        """Which are particles, but too rare or too faint for their class and pose to mean much."""
        return ~self.outliers & (self.evidence - self.unknown < thresholds.ALIGNED)


class ProjectionMatching:
    """Weighs particles against the classes in all poses, and sums them as they are aligned.

    A ``inverse_temperature`` above one multiplies the log likelihood.
    """

    def __init__(
        self,
        classes: Classes,
        poses: Poses,
        device: torch.device,
        backend: Backend,
        inverse_temperature: float = 1.0,
    ) -> None:
        def there(values: Tensor) -> Tensor:
            return values.float().to(device)

        self.poses, self._classes, self._inverse_temperature = poses, classes, inverse_temperature
        rings, (Q, M) = poses.rings, poses.rough_shape
        coefficients, precisions = classes.coefficients, inverse_temperature / classes.noise
        moved = there(coefficients * precisions[:, None, None]).flatten(2).transpose(0, 1)
        self._movers = on(poses.movers, moved, torch.float32)
        moved = (moved @ self._movers).view(rings.Q, -1, 2, rings.M)
        self._templates = moved.transpose(0, 1).contiguous()
        energies = coefficients.square().sum(2) * precisions[:, None]
        self._energies = there(energies.sum(2))
        self._rough_energies = there(energies[:, :Q, :M].sum(2))
        self._modes = there(rings.modes / classes.noise)
        self._log_weights = there(
            classes.weights.clamp_min(1e-12).log() - math.log(len(poses.angles))
        )
        # A point of the lattice stands for its whole cell, which the local shifts then fill.
        variance = classes.spread**2 + 1e-6
        shift_log_priors = _log_priors(poses.shifts, variance + poses.spacing**2 / 16)
        self._shift_log_priors = there(shift_log_priors)
        self._junk_model = (
            JunkModel(classes, poses, shift_log_priors, device) if classes.screens else None
        )
        self._empty_log_odds = math.log(classes.empty / (1 - classes.empty))
        self._normaliser = (
            math.log(1 - classes.empty) + float(rings.modes @ (1 - classes.noise.log())) / 2
        )
        self._local_log_priors = there(_log_priors(poses.local_shifts, variance))
        self._compiled = None
        if use_kernels(backend, device):
            self._compiled = Compiled(
                poses, self._templates, self._shift_log_priors, self._local_log_priors
            )

    def __call__(self, rows: Rows, labels: Tensor | None = None) -> Posterior:
        """With ``labels``, each particle is held to that class."""
        classes, Q = self._classes, self.poses.rough_shape[0]
        prior = self._log_weights
        if labels is not None:
            is_barred = (labels[:, None] != torch.arange(classes.K)).to(prior)
            prior = -BARRED * is_barred - math.log(len(self.poses.angles))
        log_odds = prior - rows.gains @ self._energies.T / 2
        rough_log_odds = prior - rows.gains[:, :Q] @ self._rough_energies.T / 2
        energies = rows.powers @ self._modes
        high_energy = ((energies - classes.loudest) / 2).clamp_min(self._empty_log_odds)
        unknown, junk = torch.full_like(high_energy, -torch.inf), high_energy
        if self._junk_model is not None:
            unknown, junk = self._junk_model.log_odds(rows)
            junk = junk.maximum((energies - classes.loudest) / 2)
        # The classes must beat both. A particle in an unknown view is still added to the class
        # that suits it best, since a new class can only be split from one that holds it.
        others = self._inverse_temperature * torch.stack([unknown, junk], 1)
        floors = torch.stack([others.logsumexp(1), others.softmax(1)[:, 0]], 1)
        inputs = rows.coefficients, log_odds, rough_log_odds, floors
        if self._compiled is not None:
            pairs, responsibilities, evidence = self._compiled(*inputs, SHORTLIST)
        else:
            rough = len(self._templates) * self.poses.rough_turns.shape[2]
            step = max(_BLOCK // max(rough, SHORTLIST * self._templates[0].numel()), 1)
            blocks = zip(*(tensor.split(step) for tensor in inputs), strict=True)
            found = [self._in_torch(*block) for block in blocks]
            pairs, responsibilities, evidence = map(torch.cat, zip(*found, strict=True))
        owners, inliers = pairs // len(self.poses.shifts), _inliers(evidence, floors)
        probabilities = torch.zeros_like(log_odds).scatter_add_(1, owners, responsibilities.sum(2))
        evidence = evidence / self._inverse_temperature
        return Posterior(
            pairs,
            responsibilities,
            probabilities,
            evidence,
            unknown,
            1 - inliers
            if self._junk_model is None
            else self._junk_model.emptiness(unknown, evidence),
            inliers,
            log_likelihood=evidence.logaddexp(high_energy) - energies / 2 + self._normaliser,
            residuals=energies - 2 * evidence.maximum(unknown),
            outliers=inliers < (0.5 if self._junk_model is None else thresholds.KEPT),
        )

    def gathered(self) -> Tensor:
        """``(K, Q, 2, M)``: the sums so far of the particles, each moved back onto its class."""
        sums = self._sums if self._compiled is None else self._compiled.sums()
        K, (Q, _, M) = self._classes.K, self.poses.rings.shape
        by_ring = sums.view(K, -1, Q, 2 * M).permute(2, 0, 1, 3).flatten(2) @ self._movers.mT
        return by_ring.transpose(0, 1).reshape(K, Q, 2, M)

    def scores(self, coefficients: Tensor, pairs: Tensor) -> Tensor:
        """``(n, C, LOCAL_SHIFTS, angles)``: log odds of the poses in ``pairs`` ``(n, C)``."""
        return self._scores(self._locally_shifted(coefficients), pairs)

    @cached_property
    def _sums(self) -> Tensor:
        return torch.zeros_like(self._templates)

    def _locally_shifted(self, coefficients: Tensor) -> Tensor:
        n, Q, _, M = coefficients.shape
        moved = coefficients.flatten(2).transpose(0, 1) @ on(self.poses.local_movers, coefficients)
        return as_complex(moved.view(Q, n, LOCAL_SHIFTS, 2, M))

    def _scores(self, locally_shifted: Tensor, pairs: Tensor) -> Tensor:
        templates = as_complex(self._templates[pairs]).conj()
        products = as_parts(torch.einsum("qnum,ncqm->ncum", locally_shifted, templates)).flatten(-2)
        return products @ on(self.poses.turns, pairs) + self._local_log_priors[:, None]

    def _in_torch(
        self, coefficients: Tensor, log_odds: Tensor, rough_log_odds: Tensor, floors: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        poses, (Q, M) = self.poses, self.poses.rough_shape
        log_odds, rough_log_odds = (
            (o[:, :, None] + self._shift_log_priors).flatten(1) for o in (log_odds, rough_log_odds)
        )
        particles, templates = (
            as_complex(c[:, :Q, :, :M]) for c in (coefficients, self._templates)
        )
        products = as_parts(torch.einsum("nqm,pqm->npm", particles, templates.conj())).flatten(-2)
        rough = (products @ on(poses.rough_turns, products).flatten(0, 1)).amax(2) + rough_log_odds
        pairs = rough.topk(min(SHORTLIST, rough.shape[1])).indices

        locally_shifted = self._locally_shifted(coefficients)
        scores = self._scores(locally_shifted, pairs) + log_odds.gather(1, pairs)[:, :, None, None]
        evidence = scores.flatten(1).logsumexp(1)
        responsibilities = (scores - evidence[:, None, None, None]).clamp_min(-40).exp()
        weights = responsibilities * _inliers(evidence, floors)[:, None, None, None]
        phases = as_complex((weights @ on(poses.turns, weights).T).unflatten(-1, (2, -1))).conj()
        aligned = as_parts(torch.einsum("qnum,ncum->ncqm", locally_shifted, phases))
        self._sums.index_add_(0, pairs.flatten(), aligned.flatten(0, 1))
        return pairs, responsibilities.sum(3), evidence


def _inliers(evidence: Tensor, floors: Tensor) -> Tensor:
    """``floors`` ``(n, 2)`` has the log odds of no class, and the share of particles in that."""
    log_odds, particles = floors.unbind(1)
    return particles + (1 - particles) * (evidence - log_odds).clamp_min(-30).sigmoid()


def _log_priors(shifts: Tensor, variance: float) -> Tensor:
    return (-shifts.square().sum(1) / (2 * variance)).log_softmax(0)
