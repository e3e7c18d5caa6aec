"""The E-step: each particle against the classes in all poses, against other views, and as junk.

``ProjectionMatching`` does it in torch for any device, and hands it to ``Compiled`` on the CPU.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._kernels import expect as kernels
from ..._kernels.native import SINGLES, split, use_kernels
from ..._util.checks import Array, Backend
from ..._util.devices import on
from .._settings import MatchingSettings
from ._classes import Classes
from ._particles import Rows
from ._rings import as_complex, as_parts
from ._search_space import LOCAL_SHIFTS, Poses

# Numbers in the largest tensor of the torch path.
_BLOCK = 1 << 23
# Particles that are held against each tile of templates while it is in the first cache.
_TOGETHER = 32
# Log odds that rule a class out. The kernels take no infinities.
_BARRED = 1e6


class PosePosterior(NamedTuple):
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

    def unaligned(self, settings: MatchingSettings) -> Tensor:
        """Which are particles, but too rare or too faint for their class and pose to mean much."""
        return ~self.outliers & (self.evidence - self.unknown < settings.least_aligned)


class ProjectionMatching:
    """Weighs particles against the classes in all poses, and sums them as they are aligned.

    An ``inverse_temperature`` above one multiplies the log likelihood.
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
        self._movers = movers = on(poses.movers, moved, torch.float32)
        if classes.has_imaginary_part:
            movers = there(rings.movers(poses.shifts, of_all_parts=True))
        moved = (moved @ movers).view(rings.Q, -1, 2, rings.M)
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

    def __call__(self, rows: Rows, labels: Tensor | None = None) -> PosePosterior:
        """With ``labels``, each particle is held to that class."""
        classes, settings, Q = self._classes, self.poses.settings, self.poses.rough_shape[0]
        prior = self._log_weights
        if labels is not None:
            is_barred = (labels[:, None] != torch.arange(classes.K)).to(prior)
            prior = -_BARRED * is_barred - math.log(len(self.poses.angles))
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
            pairs, responsibilities, evidence = self._compiled(*inputs, settings.shortlist)
        else:
            rough = len(self._templates) * self.poses.rough_turns.shape[2]
            fine = settings.shortlist * self._templates[0].numel()
            step = max(_BLOCK // max(rough, fine), 1)
            blocks = zip(*(tensor.split(step) for tensor in inputs), strict=True)
            found = [self._in_torch(*block) for block in blocks]
            pairs, responsibilities, evidence = map(torch.cat, zip(*found, strict=True))
        owners, inliers = pairs // len(self.poses.shifts), _inliers(evidence, floors)
        probabilities = torch.zeros_like(log_odds).scatter_add_(1, owners, responsibilities.sum(2))
        evidence = evidence / self._inverse_temperature
        if self._junk_model is None:
            emptiness, least_kept = 1 - inliers, 0.5
        else:
            emptiness = self._junk_model.emptiness(unknown, evidence)
            least_kept = settings.least_kept
        return PosePosterior(
            pairs,
            responsibilities,
            probabilities,
            evidence,
            unknown,
            emptiness,
            inliers,
            log_likelihood=evidence.logaddexp(high_energy) - energies / 2 + self._normaliser,
            residuals=energies - 2 * evidence.maximum(unknown),
            outliers=inliers < least_kept,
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
        pairs = rough.topk(min(poses.settings.shortlist, rough.shape[1])).indices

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


class Compiled:
    """The E-step on the CPU: its tables, laid out for the kernels, and its threads."""

    def __init__(
        self, poses: Poses, templates: Tensor, shift_log_priors: Tensor, local_log_priors: Tensor
    ) -> None:
        self._templates, self._shift_log_priors = templates.numpy(), shift_log_priors.numpy()
        self._local_log_priors, (Q, M) = local_log_priors.numpy(), poses.rough_shape
        tiles = -(-len(templates) // SINGLES)
        rough = templates.new_zeros(tiles * SINGLES, Q, 2, M)
        rough[: len(templates)] = templates[:, :Q, :, :M]
        self._tiles = _plain(rough.view(tiles, SINGLES, Q, 2, M).permute(0, 4, 2, 3, 1))
        # J_m all but vanishes below m, and ring q reaches about pi (q + 1).
        self._first_rings = np.maximum((np.arange(M) - 2) / math.pi - 0.75, 0).astype(np.intp)
        turns = poses.rough_turns
        self._quarter = _plain(turns[:, :, : turns.shape[2] // 4].permute(2, 1, 0))
        self._turns, self._back = _plain(poses.turns), _plain(poses.turns.T)
        self._taps = _plain(torch.view_as_real(poses.local_taps))
        self._sums: list[Array] = []
        """One for each thread."""

    def __call__(
        self,
        coefficients: Tensor,
        log_odds: Tensor,
        rough_log_odds: Tensor,
        floors: Tensor,
        most: int,
    ) -> tuple[Tensor, Tensor, Tensor]:
        n, C = len(coefficients), min(most, len(self._templates))
        rows, fine, rough, least = map(_plain, (coefficients, log_odds, rough_log_odds, floors))
        pairs = np.empty((n, C), np.int64)
        responsibilities = np.empty((n, C, LOCAL_SHIFTS), np.float32)
        evidence = np.empty(n, np.float32)

        def task(part: int, start: int, stop: int) -> None:
            for first in range(start, stop, _TOGETHER):
                block = slice(first, min(first + _TOGETHER, stop))
                peaks = self._peaks(rows[block], rough[block])
                kernels.shortlist(peaks, rough[block], self._shift_log_priors, pairs[block])
            block = slice(start, stop)
            tables = self._templates, self._taps, self._turns, self._back
            priors = fine[block], self._shift_log_priors, self._local_log_priors, least[block]
            outputs = responsibilities[block], evidence[block], self._sums[part]
            kernels.weigh(rows[block], pairs[block], *tables, *priors, *outputs)

        def tasks(first: int, last: int) -> None:
            for part in range(first, last):
                task(part, n * part // parts, n * (part + 1) // parts)

        parts = min(torch.get_num_threads(), -(-n // _TOGETHER))
        while len(self._sums) < parts:
            self._sums.append(np.zeros(self._templates.shape, np.float32))
        split(tasks, parts, work=n * self._tiles.size)
        return (
            torch.from_numpy(pairs),
            torch.from_numpy(responsibilities),
            torch.from_numpy(evidence),
        )

    def _peaks(self, rows: Array, log_odds: Array) -> Array:
        """Tiles are skipped at either end, as far as their classes are ruled out for all rows."""
        is_allowed = log_odds > log_odds.max(1, keepdims=True) - _BARRED / 2
        possible, S = np.flatnonzero(is_allowed.any(0)), len(self._shift_log_priors)
        first, stop = possible[0] * S // SINGLES, -(-(possible[-1] + 1) * S // SINGLES)
        peaks = np.zeros((len(rows), len(self._tiles) * SINGLES), np.float32)
        found = kernels.peaks(rows, self._tiles[first:stop], self._first_rings, self._quarter)
        peaks[:, first * SINGLES : stop * SINGLES] = found
        return peaks

    def sums(self) -> Tensor:
        first, *others = self._sums or [np.zeros_like(self._templates)]
        return torch.from_numpy(sum(others, first))


def _plain(values: Tensor) -> Array:
    return np.ascontiguousarray(values.numpy())


class JunkModel:
    """Tells particles from junk, whether or not their view has a class."""

    def __init__(
        self, classes: Classes, poses: Poses, shift_log_priors: Tensor, device: torch.device
    ) -> None:
        rings, settings = classes.rings, poses.settings
        self._log_unknown = math.log(settings.unknown_view_odds)
        self._gain_of_noise = settings.gain_of_noise
        self._any_view = AnyView.of(classes, poses, shift_log_priors).to(device)
        self._empty = math.log(classes.empty / (1 - classes.empty))
        # Ice and carbon add power all over the window, which falls as the square of the frequency.
        excess = (classes.roots.flatten() / rings.frequencies).square()
        excess *= settings.junk_energy / (excess @ rings.modes)
        self._slopes = (rings.modes / classes.noise * excess / (1 + excess) / 2).float().to(device)
        prior = self._empty + math.log(settings.junk_caution * (1 + settings.unknown_view_odds))
        self._offset = prior - float(rings.modes @ excess.log1p()) / 2

    def log_odds(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """The log odds of an unknown view and of junk, to be held against the classes' evidence."""
        unknown = self._any_view.evidence(rows) + self._log_unknown
        return unknown, rows.powers @ self._slopes + self._offset

    def emptiness(self, unknown: Tensor, evidence: Tensor) -> Tensor:
        """The probability of no particle, without the caution, for an estimate of their share."""
        particle = (unknown - self._log_unknown).logaddexp(evidence - self._gain_of_noise)
        return (self._empty - particle).sigmoid()


class AnyView(NamedTuple):
    """A particle in any view: a Gaussian with the classes' mean and covariance over all poses.

    A view that has no class still has the size and the power of the others. That tells it from
    junk, and takes no alignment. Mirror images count too, since they are the views from the other
    side. Rotations leave the Gaussian alone, so its covariance has a block for each angular
    frequency.
    """

    mean: Tensor
    """``(Q,)``, at angular frequency zero."""
    factors: Tensor
    """``(M, Q, Q)``: roots of the blocks, with columns that the mean CTF leaves orthogonal."""
    precisions: Tensor
    """``(Q,)``, of the noise."""

    @classmethod
    def of(cls, classes: Classes, poses: Poses, shift_log_priors: Tensor) -> "AnyView":
        if len(classes.weights) > poses.settings.most_modelled_classes:
            chosen = torch.linspace(0, classes.K - 1, poses.settings.representative_classes)
            classes = classes.take(chosen.long())
        (Q, _, M), roots = classes.rings.shape, classes.roots[:, 0]
        by_ring = classes.coefficients.float().flatten(2).transpose(0, 1)
        moved = (by_ring @ poses.movers).view(Q, -1, 2, M)
        shares = (classes.weights[:, None] * shift_log_priors.exp()).flatten().float()
        mean = moved[:, :, 0, 0] @ shares
        moved[:, :, 0, 0] -= mean[:, None]
        weighted = (moved * shares.sqrt()[:, None, None]).movedim(3, 0).contiguous().flatten(2)
        covariances = (weighted @ weighted.mT).double()
        covariances[1:] /= 2  # Each has a real and an imaginary part.
        variances, axes = torch.linalg.eigh(roots * covariances * roots.T)
        factors = axes * variances.clamp_min(0).sqrt()[:, None] / roots
        return cls(mean, factors.float(), 1 / classes.noise.float())

    def to(self, device: torch.device) -> "AnyView":
        return AnyView(*(tensor.to(device) for tensor in self))

    def evidence(self, rows: Rows) -> Tensor:
        """``(n,)``: the log of how much likelier each image is as this than as noise alone.

        It is exact for the mean CTF, and right to first order for any other.
        """
        information = rows.gains * self.precisions
        matched = rows.coefficients * self.precisions[:, None, None]
        of_mean = (matched[:, :, 0, 0] - information * self.mean / 2) @ self.mean
        matched[:, :, 0, 0] -= information * self.mean
        squares = torch.einsum("nqim,mqp->mnip", matched, self.factors).square().sum(2)
        variances = 1 + information @ self.factors.square()
        logs = variances.log().sum(2)
        return of_mean + (squares / variances).sum((0, 2)) / 2 - logs.sum(0) + logs[0] / 2
