"""How the particles differ from one map: a probabilistic PCA of their residuals, at its poses.

A particle's volume is the map plus ``sum_c z_c U_c``. The ``U_c`` are the principal volumes, and
the coordinates ``z`` have a standard normal prior.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..._util.checks import Backend
from ..._util.clock import Clock
from ..._util.devices import CPU
from ...images import fourier as image_fourier
from .. import _fourier as fourier
from .._settings import VarianceSettings
from .._slices import FINENESS, BackProjection, extract, pose_derivatives
from .._symmetry import PointGroup
from ._maps import MapModel
from ._pose_refinement import Group, Plane

# Added to the Gram matrix of the nuisances, which is singular for a view along an axis of a rod.
_RIDGE = 1e-4
# Ice and neighbours add round patterns of up to so many waves across the box. Stored principal
# volumes depend on it.
_ICE_WAVES = 4


class Quadratics(NamedTuple):
    """Coordinates ``z`` raise a particle's log likelihood by ``slopes z - z curvatures z / 2``."""

    curvatures: Tensor
    """``(n, r, r)``."""
    slopes: Tensor
    """``(n, r)``."""

    @classmethod
    def joined(cls, parts: Sequence["Quadratics"]) -> "Quadratics":
        return cls(*map(torch.cat, zip(*parts, strict=True)))

    def take(self, index: Tensor) -> "Quadratics":
        return Quadratics(self.curvatures[index], self.slopes[index])

    def along(self, axes: Tensor) -> "Quadratics":
        """In the coordinates of the columns of ``axes``."""
        return Quadratics(axes.T @ self.curvatures @ axes, self.slopes @ axes)

    def axes(self) -> Tensor:
        """``(r, r)``: orthogonal columns, with first the one that changes the particles most."""
        vectors: Tensor = torch.linalg.eigh(self.curvatures.mean(0)).eigenvectors
        return vectors.flip(1)

    def mean(self) -> Tensor:
        """``(r,)``: the likeliest coordinates, if all particles share them."""
        identity = torch.eye(self.slopes.shape[1])
        mean: Tensor = torch.linalg.solve(self.curvatures.sum(0) + identity, self.slopes.sum(0))
        return mean

    def about(self, centre: Tensor) -> "Quadratics":
        return Quadratics(self.curvatures, self.slopes - self.curvatures @ centre)

    def posterior(self) -> tuple[Tensor, Tensor]:
        """The means and the covariances of the coordinates."""
        covariances = torch.linalg.inv(self.curvatures + torch.eye(self.slopes.shape[1]))
        return (covariances @ self.slopes[..., None])[..., 0], covariances


class MapResiduals(NamedTuple):
    """What a map leaves of some particles, on the CPU. Their noise is white, of unit variance."""

    rotations: Tensor
    points: Tensor
    """``(2, P)``, in waves."""
    roots: Tensor
    """``(n, P)``: the factors from a slice to the particle."""
    nuisances: Tensor
    """``(n, m, 2 P)``: an orthonormal basis of what scale, pose, blur and ice could explain."""
    values: Tensor
    """``(n, 2 P)``, without that."""
    energies: Tensor
    """``(n,)``: of the map in each particle."""
    slacks: Tensor
    """``(n,)``: the energy that a better pose would explain, beyond what it would of noise."""

    @classmethod
    def of(
        cls,
        grid: Tensor,
        points: Tensor,
        rings: Tensor,
        rotations: Tensor,
        centred: Tensor,
        gains: Tensor,
    ) -> "MapResiduals":
        """``centred`` has the particles times their CTFs and precisions; ``rings`` model ice."""
        roots = gains.sqrt().clamp_min(1e-15)
        which = torch.zeros(len(roots), dtype=torch.long)
        terms = _parts(pose_derivatives(grid, which, rotations, FINENESS * points) * roots[:, None])
        blurred = terms[:, :1] * points.square().sum(0).repeat_interleave(2)
        rounds = _parts(rings * roots[:, None] + 0j)
        basis = torch.nn.functional.normalize(
            torch.cat([terms, blurred, rounds], 1), dim=2, eps=1e-30
        )
        factors = torch.linalg.cholesky(basis @ basis.mT + _RIDGE * torch.eye(basis.shape[1]))
        basis = torch.linalg.inv(factors) @ basis
        whole = _parts(centred / roots)[:, None] - terms[:, :1]
        values = _without(basis, whole)[:, 0]
        # Ice or a neighbour counts as stronger noise, lest it become a principal volume.
        deviations = values.square().mean(1, keepdim=True).clamp_min(1).sqrt()
        energies = (terms[:, 0] / deviations).square().sum(1)
        slacks = ((whole @ basis[:, 1:6].mT)[:, 0] / deviations).square().sum(1) - 5
        return cls(
            rotations, points, roots / deviations, basis, values / deviations, energies, slacks
        )

    def slices(self, grids: Tensor, backend: Backend) -> Tensor:
        """``(n, r, 2 P)``: ``r`` volumes as the particles would show them."""
        slices = extract(grids, *self.poses(len(grids)), FINENESS * self.points, backend)
        slices = _parts(slices.view(len(grids), *self.roots.shape) * self.roots)
        return _without(self.nuisances, slices.transpose(0, 1))

    def poses(self, count: int) -> tuple[Tensor, Tensor]:
        """Each of ``count`` volumes in each particle's pose, volume by volume."""
        which = torch.arange(count).repeat_interleave(len(self.roots))
        return which, self.rotations.repeat(count, 1, 1)

    def quadratics(self, slices: Tensor) -> Quadratics:
        return Quadratics(slices @ slices.mT, (slices @ self.values[..., None])[..., 0])


def _parts(values: Tensor) -> Tensor:
    return torch.view_as_real(values).flatten(-2)


def _without(basis: Tensor, rows: Tensor) -> Tensor:
    return torch.baddbmm(rows, rows @ basis.mT, basis, alpha=-1)


class Consensus:
    """The mean of a model's volumes, in ``side`` voxels, to be subtracted from particles."""

    def __init__(self, model: MapModel, side: int) -> None:
        self._model, self._plane = model, Plane(model.whitening.side)
        self._grids = fourier.analyse(model.consensus(side), fineness=FINENESS)
        # The first point is an image's mean, which tells more of the ice than of the molecule.
        self._band = slice(1, self._plane.within(fourier.reach_of(side)))
        radii = self._plane.points[:, self._band].norm(dim=0)
        self._rings = (1 - (radii - torch.arange(1, _ICE_WAVES + 1)[:, None]).abs()).clamp_min(0)

    def residuals(self, group: Group, rotations: Tensor, shifts: Tensor) -> MapResiduals:
        """The poses are on the CPU."""
        plane, band = self._plane, self._band
        matched, gains = plane.matched(group.particles, self._model.whitening)
        precisions = (plane.copies / self._model.noise[plane.shells])[band]
        centred = matched[:, band].cpu() * plane.phases(-shifts)[:, band] * precisions
        gains, grid = gains[:, band].cpu() * precisions, self._grids[group.half, None]
        return MapResiduals.of(grid, plane.points[:, band], self._rings, rotations, centred, gains)

    def coordinates(
        self, group: Group, rotations: Tensor, shifts: Tensor, backend: Backend
    ) -> Tensor:
        """``(n, r)``: their posterior means, along the model's principal volumes."""
        residuals = self.residuals(group, rotations, shifts)
        return residuals.quadratics(residuals.slices(self._principal, backend)).posterior()[0]

    @cached_property
    def _principal(self) -> Tensor:
        assert self._model.principal is not None
        return fourier.analyse(self._model.principal, fineness=FINENESS)


def quadratics_of(blocks: Sequence[MapResiduals], volumes: Tensor, backend: Backend) -> Quadratics:
    grids = fourier.analyse(volumes, fineness=FINENESS)
    return Quadratics.joined([block.quadratics(block.slices(grids, backend)) for block in blocks])


@dataclass(frozen=True, eq=False)
class ResidualPCA:
    """EM, with a prior on the principal volumes that learns where the molecule varies."""

    consensus: Tensor
    """``(n, n, n)``: the map, in as many voxels as the principal volumes have."""
    region: Tensor
    """The same size, from 0 to 1: where it may vary."""
    diameter: float
    symmetry: PointGroup
    settings: VarianceSettings
    backend: Backend
    clock: Clock

    def random(self, count: int, generator: torch.Generator) -> Tensor:
        """Volumes that are drawn from the prior."""
        noise = torch.randn(count, *self.consensus.shape, generator=generator)
        amplitudes = fourier.on_shells((self._prior_power() / self.consensus.numel()).sqrt())
        volumes = fourier.synthesise(fourier.analyse(noise) * amplitudes)
        return self.symmetry.averaged(volumes * self.region)

    def fitted(self, blocks: Sequence[MapResiduals], volumes: Tensor, steps: range) -> Tensor:
        """From ``volumes``, in these of the steps. They end by variance, with their peaks up."""
        settings, reach = self.settings, fourier.reach_of(volumes.shape[-1])
        back = BackProjection(1, reach, CPU, self.backend, self.symmetry)
        for block in blocks:
            back.add_precisions(*block.poses(1), block.points, block.roots.square())
        # The particles tell less than if their coordinates were known, so steps can be longer.
        precisions = back.damped_precisions() / settings.step + 1e-30
        energy = float(torch.cat([block.energies for block in blocks]).mean())
        prior = self._prior_power() / max(settings.prior * energy / settings.most_prior, 1)
        snr = prior * fourier.shell_means(precisions)[0] / 2
        even, centre = self.region / self.region.mean(), torch.zeros(len(volumes))
        for step in steps:
            if self.clock.expired():
                break
            places = even
            if step >= settings.even_steps:
                found = fourier.blurred(volumes.square().sum(0), settings.blur * self.diameter)
                found = found * self.region
                places = (found / (found.mean() + 1e-30)).lerp(even, settings.even_share)
            gradients, centre = self._gradients(blocks, volumes, centre)
            spectra = fourier.analyse(volumes) + gradients * precisions.reciprocal()
            volumes = fourier.locally_filtered(spectra, snr, places)
        axes = quadratics_of(blocks, volumes, self.backend).axes()
        ordered = axes.T @ volumes.flatten(1)
        return (ordered * ordered.pow(3).sum(1, True).sign()).view_as(volumes)

    def _prior_power(self) -> Tensor:
        """By shell. A part of the molecule lacks the peak that the whole has at the origin."""
        power = fourier.shell_means(fourier.analyse(self.consensus).abs().square())
        flat = round(self.settings.flat_waves / self.diameter)
        return self.settings.prior * power[torch.arange(len(power)).clamp(flat, len(power) - 1)]

    def _gradients(
        self, blocks: Sequence[MapResiduals], volumes: Tensor, centre: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Of the log likelihood, as spectra; and the coordinates' new mean."""
        grids, count = fourier.analyse(volumes, fineness=FINENESS), len(volumes)
        reach, parts = fourier.reach_of(volumes.shape[-1]), []
        back = BackProjection(count, reach, CPU, self.backend, self.symmetry)
        for block in blocks:
            slices = block.slices(grids, self.backend)
            parts.append(block.quadratics(slices))
            means, covariances = parts[-1].about(centre).posterior()
            moments = covariances + means[:, :, None] * (means + centre)[:, None]
            left = (means[:, :, None] * block.values[:, None]).baddbmm_(moments, slices, alpha=-1)
            left = torch.view_as_complex(left.unflatten(2, (-1, 2))).transpose(0, 1) * block.roots
            back.add_residuals(*block.poses(count), block.points, left.flatten(0, 1))
        return back.gradients(), Quadratics.joined(parts).mean()


def neighbours_share(consensus: Tensor, variance: Tensor, diameter: float) -> float:
    """The share of the variance outside the diameter, times that of the map which is spherical.

    A round molecule leaves the poses to its neighbours, which then pass for a part of it.
    """
    inside = (variance * fourier.ball(len(variance), diameter / 2, 1e-3)).sum()
    spectra = fourier.analyse(consensus)
    weights = fourier.frequencies(spectra.shape[-1] - 1).square().sum(-1)
    round_, whole = (
        (weights * own.abs() ** 2).sum() for own in (fourier.spherical_part(spectra), spectra)
    )
    return float((1 - inside / (variance.sum() + 1e-30)) * round_ / (whole + 1e-30))


def filtered_differences(
    differences: Tensor, region: Tensor, diameter: float, settings: VarianceSettings
) -> Tensor:
    """Two halves' spectra of how a class differs from the mean, as volumes with less noise.

    Each is kept at the frequencies and in the places at which the halves agree.
    """
    first, second = fourier.analyse(fourier.synthesise(differences) * region)
    correlations = image_fourier.shell_correlation(first, second, fourier.shell_means)
    correlations = correlations.clamp(0, 0.999)
    correlations[0] = correlations[1]
    powers = fourier.shell_means(first.abs().square() + second.abs().square())
    weights = fourier.on_shells((correlations / (powers + 1e-30)).sqrt())
    products = fourier.synthesise(torch.stack([first, second]) * weights).prod(0)
    places = fourier.blurred(products, settings.blur * diameter).clamp_min(0) * region
    places *= region.square().sum() / (places.sum() + 1e-30)
    return fourier.locally_filtered(differences, correlations / (1 - correlations), places)
