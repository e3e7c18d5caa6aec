"""One EM step for images: the sums of a pass, and the classes that they give."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from ..._util.checks import Array, Backend
from ...mixture import EMUpdate, Parameters, Step
from ...selection import MAD_SCALE
from .._settings import MatchingSettings
from ._classes import Classes
from ._expect import PosePosterior, ProjectionMatching
from ._particles import Rows
from ._rings import Rings, as_complex, as_parts
from ._search_space import Poses, SearchLimits

# Bounds on the share of images with no particle, which keep its log odds finite.
_LEAST_EMPTY, _MOST_EMPTY = 1e-3, 0.5


class Totals(NamedTuple):
    """Sums over the particles, each weighted by its probability."""

    gathered: Tensor
    gains: Tensor
    """``(K, Q)``."""
    masses: Tensor
    """``(K, S)``, by class and shift."""
    local_squares: Tensor
    """Of the local shifts' squared lengths."""
    empty: Tensor
    log_likelihood: Tensor
    powers: Tensor
    """``(Q,)``, of the ``quiet`` ones: all but the junk with too much power."""
    quiet: Tensor
    seen: Tensor

    @classmethod
    def zeros(cls, classes: Classes, poses: Poses) -> "Totals":
        K, Q = classes.K, classes.rings.Q
        shapes = (K, *classes.rings.shape), (K, Q), (K, len(poses.shifts)), (), (), (), (Q,), (), ()
        return cls(*(torch.zeros(shape, dtype=torch.float64) for shape in shapes))

    def add(self, rows: Rows, found: PosePosterior, classes: Classes, poses: Poses) -> None:
        """All but ``gathered``, which the projection matching keeps."""
        responsibilities = (found.responsibilities * found.inliers[:, None, None]).cpu().double()
        members = (found.probabilities * found.inliers[:, None]).cpu().double()
        quiet = (found.residuals <= classes.loudest).cpu().double()
        self.gains.add_(members.T @ rows.gains.cpu().double())
        self.masses.view(-1).index_add_(
            0, found.pairs.flatten().cpu(), responsibilities.sum(2).flatten()
        )
        self.local_squares.add_(responsibilities.sum((0, 1)) @ poses.local_shifts.square().sum(1))
        self.empty.add_(found.emptiness.cpu().double().sum())
        self.log_likelihood.add_(found.log_likelihood.cpu().double().sum())
        self.powers.add_(quiet @ rows.powers.cpu().double())
        self.quiet.add_(quiet.sum())
        self.seen.add_(len(quiet))

    def nuisances(self, classes: Classes, poses: Poses, drift: float = 0.0) -> Classes:
        """``classes`` with new estimates of the noise, the shifts' spread and the empty share.

        ``drift`` is what moving the classes takes off the sum of the squared shifts.
        """
        if not self.quiet:  # All images were too loud to say anything of these.
            return classes
        rings, old, inliers = classes.rings, classes.coefficients, self._inliers
        # The noise is what the old classes leave, since the new ones have seen these particles.
        explained = (old * (2 * self.gathered - self.gains[..., None, None] * old)).sum((0, 2, 3))
        left = (self.powers - explained / rings.modes) / float(self.quiet)
        energy = float((self.gains * old.square().sum((2, 3))).sum()) / inliers
        squares = self.masses.sum(0) @ poses.shifts.square().sum(1) + self.local_squares
        return replace(
            classes,
            noise=left.clamp_min(max(energy / poses.settings.most_energy, 1e-4)),
            variance=max(float(rings.areas @ left / rings.areas.sum()), 0),
            spread=math.sqrt(max(float(squares) - drift, 0) / (2 * inliers)),
            empty=min(max(float(self.empty / self.seen), _LEAST_EMPTY), _MOST_EMPTY),
        )

    def loudest(self, classes: Classes, residuals: Tensor, settings: MatchingSettings) -> float:
        """The most energy that ``classes`` may leave of a particle, given what they left."""
        logs = residuals.clamp_min(1e-6).log()
        deviation = MAD_SCALE * float((logs - logs.median()).abs().median())
        margin = max(settings.outlier_deviations * deviation, math.log(settings.outlier_factor))
        usual = math.exp(float(logs.median()) + margin)
        # A particle whose view has no class yet may leave a whole class's energy on top of that.
        energies = self.gains / classes.noise * classes.coefficients.square().sum((2, 3))
        return usual + float(energies.sum() / self.seen)

    @property
    def _inliers(self) -> float:
        return max(float(self.masses.sum()), 1e-9)


@dataclass(eq=False)
class ImageUpdate(EMUpdate):
    """Its passes give :class:`Rows`."""

    limits: SearchLimits
    backend: Backend
    inverse_temperature: float = 1.0
    labels: Tensor | None = None
    """The classes of this rank's particles in a pass, if they are fixed."""
    totals: Totals | None = None
    """Of the latest pass."""
    _poses: Poses | None = None

    def __call__(self, start: Parameters) -> Step:
        assert isinstance(start, Classes)
        poses = self.poses(start)
        matching, totals, residuals = None, Totals.zeros(start, poses), [torch.zeros(0)]
        for values in self.passes:
            matching = matching or ProjectionMatching(
                start, poses, values.device, self.backend, self.inverse_temperature
            )
            rows = Rows.of(values, start.rings)
            labels = None if self.labels is None else self.labels[int(totals.seen) :][: len(values)]
            found = matching(rows, labels)
            totals.add(rows, found, start, poses)
            residuals.append(found.residuals.cpu())
        if matching is not None:
            totals.gathered.add_(matching.gathered().cpu())
        source = self.passes.source
        self.totals = totals = Totals(*map(source.reduce, totals))
        end = source.decide(lambda: self._maximise(start, totals, poses))
        masses, count = totals.masses.sum(1), float(totals.seen)
        objective = float(totals.log_likelihood) / count
        information = totals.gains / start.noise
        all_residuals = torch.cat(source.gather(torch.cat(residuals)))
        loudest = totals.loudest(end, all_residuals, poses.settings)
        end = replace(end, rings=start.rings, loudest=loudest)
        moves = (end.coefficients - start.coefficients).square().mean((2, 3)) * information
        outliers = round(count - float(masses.sum()))
        return Step(start, objective, end, masses, outliers, float(moves.mean().sqrt()))

    def poses(self, classes: Classes) -> Poses:
        self._poses = self.limits.poses(classes, self._poses)
        return self._poses

    def lattice(self) -> dict[str, Any]:
        """Of the poses in use. They are kept while they serve, so they depend on earlier steps."""
        poses = self._poses
        if poses is None:
            return {}
        return {"lattice": (poses.rings.radius, poses.rings.Q, poses.spacing, poses.reach)}

    def resume_lattice(self, fields: Mapping[str, Array], rings: Rings) -> None:
        if "lattice" in fields:
            radius, Q, spacing, reach = fields["lattice"].tolist()
            rings = replace(rings, radius=radius, Q=int(Q))
            self._poses = Poses(rings, spacing, int(reach), self.limits.settings)

    def distances(self, signals: Tensor) -> Tensor:
        assert self._poses is not None
        poses, K, (Q, _, M) = self._poses, len(signals), self._poses.rings.shape
        by_ring = signals.float().view(K, Q, 2 * M).transpose(0, 1)
        locally_shifted, moved = (
            as_complex((by_ring @ movers).view(Q, K, -1, 2, M))
            for movers in (poses.local_movers, poses.movers)
        )
        best = torch.zeros(K, K)
        for k in range(K):
            products = torch.einsum("qum,qasm->asum", locally_shifted[:, k], moved[:, k:].conj())
            scores = as_parts(products).flatten(-2) @ poses.turns
            best[k, k:] = best[k:, k] = scores.flatten(1).amax(1)
        return 1 - 2 * best / (best.diagonal() + best.diagonal()[:, None]).clamp_min(1e-30)

    def render(self, signals: Tensor) -> Tensor:
        assert self._poses is not None
        return self._poses.rings.render(signals)

    def _maximise(self, start: Classes, totals: Totals, poses: Poses) -> Classes:
        rings, masses = start.rings, totals.masses.sum(1)
        # Each class is moved to where its particles are on average.
        drifts = totals.masses @ poses.shifts / (masses[:, None] + 1)
        end = totals.nuisances(start, poses, float(masses @ drifts.square().sum(1)))
        coefficients = _most_probable(totals.gathered, totals.gains, end.noise, rings, start.radius)
        weights = masses + 1e-3 if self.free_weights else None
        return end.with_coefficients(rings.move(coefficients, drifts), weights)


def _most_probable(
    gathered: Tensor, gains: Tensor, noise: Tensor, rings: Rings, radius: float
) -> Tensor:
    """The classes ``(K, Q, 2, M)`` from their sums: Wiener-filtered, and zero beyond ``radius``.

    Their prior is learned from all of them together.
    """
    information = gains / noise + 1e-30
    variances = _variances(gathered, gains, noise, rings)
    mask = rings.mask(radius)
    covariances = mask * variances.T[:, None] @ mask
    roots = information.sqrt()[:, None, :, None]
    systems = roots * covariances * roots.mT + torch.eye(rings.Q)
    sums = (gathered / noise[:, None, None]).permute(0, 3, 1, 2) / roots
    solved = torch.cholesky_solve(sums, torch.linalg.cholesky(systems))
    return (covariances @ (roots * solved)).permute(0, 2, 3, 1)


def _variances(gathered: Tensor, gains: Tensor, noise: Tensor, rings: Rings) -> Tensor:
    """``(Q, M)``: of a class's coefficients, with each class weighted by its particles."""
    copies = 1 + (torch.arange(rings.M) > 0)
    reach = rings.mask(2 * rings.radius).diagonal(dim1=1, dim2=2).T * copies
    squares = (gathered.square().sum(2) / (gains[..., None] + 1e-30)).sum(0)
    excess = (squares - len(gains) * noise[:, None] * reach).clamp_min(0)
    # Angular frequency zero is much stronger than the others, so only those are smoothed.
    smooth = avg_pool1d(excess[:, 1:], 3, 1, 1, count_include_pad=False) / 2
    return torch.cat([excess[:, :1], smooth], 1) / (gains.sum(0)[:, None] + 1e-30)
