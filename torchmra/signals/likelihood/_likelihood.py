"""The likelihood of a row, with every nuisance that EM knows.

    row = R_s (gain * x_k + variation) + baseline + ramp + noise

The gain is Gaussian about one. The variation, the baseline and the ramp are Gaussian about zero.
All four are integrated out in closed form, by Woodbury's identity. Heavy tails give each row a
noise level of its own, as in Student's t.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..._util.checks import in_double
from ..._util.devices import on
from ...loss import as_reals
from ...mixture import Parameters
from ._fourier import Fourier, ShiftGrid, shift_grid


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The defaults are the paper's model. Variances are in units of ``sigma^2``."""

    fourier: Fourier
    level: Tensor
    """``(C,)``: what is taken off the rows. Gains scale what is left."""
    spectrum: Tensor
    """``(C, H)``: the noise's variance at each frequency."""
    ramp_variance: Tensor | None = None
    """``(C,)``, along a ramp of unit norm."""
    gain_variance: float = 0.0
    variation: Tensor | None = None
    """``(r, C, H)``: a signal varies by a standard Gaussian multiple of each of these."""
    steps: int = 1
    """Shifts tried for each sample."""
    max_shift: float | None = None
    shift_distribution: Tensor | None = None
    """``(L,)``, if it is uneven."""
    degrees: float = math.inf
    """Of Student's t."""
    outlier_margin: float | None = None
    """A row is an outlier if noise of its own size explains it better by this, in log units.

    With ``None`` it is one only if its residual has several times the energy of a typical row.
    """
    row_norm: float | None = None
    """If given, each row first loses its mean and is scaled to this norm, noise and all."""
    norm_spread: float = 0.0
    """The standard deviation of the logarithm of those scales."""

    @property
    def grid(self) -> ShiftGrid:
        return shift_grid(self.fourier, self.steps, self.max_shift)

    @property
    def channel_levels(self) -> Tensor:
        """``(C,)``: the noise's mean variance in each channel, without any baseline."""
        return self.spectrum[:, 1:].mean(1)

    def analyse(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The ``(n, C, H)`` coefficients that the model is of, and each row's ``(n,)`` scale."""
        # Squared residuals are small differences of large numbers, so single precision will not do.
        rows = in_double(rows).reshape(len(rows), -1, self.fourier.L)
        rows, scales = rows - on(self.level, rows)[:, None], rows.real.new_ones(len(rows))
        if self.row_norm is not None:
            scales = row_norms(rows) / self.row_norm
            scales = torch.where(scales > 0, scales, 1.0)
            rows = (rows - rows.mean(2, keepdim=True)) / scales[:, None, None]
        return self.fourier.analyse(rows), scales


@dataclass(frozen=True, eq=False)
class Hypotheses:
    """Every class at every shift, in coordinates in which the noise is standard Gaussian.

    The variation moves with the signal, so it is integrated out once for all shifts. What stays in
    the row's frame is integrated out for each shift: the ramps and, between whole shifts, the
    imaginary part of the Nyquist coefficient, which a real row does not show.
    """

    likelihood: Likelihood
    whitening: Tensor
    """``(C, H)``."""
    signals: Tensor
    """``(K, C, H)``, whitened."""
    correlate: Callable[[Tensor], Tensor]
    """``(n, K + r, S)``: with the signals times the precision, and the variation's directions."""
    factors: Tensor
    """``(m, C, H)``: the directions that stay in the row's frame."""
    overlaps: Tensor
    """``(m, r, S)``: theirs with the variation's."""
    unmixing: Tensor
    """``(S, m, m)``: the inverse root of their posterior precision."""
    loadings: Tensor
    """``(m, K, S)``: each hypothesis along them, unmixed."""
    energies: Tensor
    """``(K, S)``: ``x^T P x``, with ``P`` the precision."""
    log_prior: Tensor
    """``(K, S)``, with what integrating out costs, less its share in ``log_normaliser``."""
    log_normaliser: float

    @classmethod
    def of(cls, parameters: Parameters, likelihood: Likelihood) -> "Hypotheses":
        """For ``parameters`` whose signals are flattened coefficients."""
        fourier, grid, K = likelihood.fourier, likelihood.grid, len(parameters.weights)
        noise = parameters.variance * likelihood.spectrum
        whitening = (fourier.counts / noise).sqrt()
        signals = parameters.signals.view(K, *noise.shape) * whitening
        varying = signals[:0]
        if likelihood.variation is not None:
            varying = likelihood.variation * (math.sqrt(parameters.variance) * whitening)
        root = torch.linalg.cholesky(torch.eye(len(varying)) + inner(varying, varying))
        directions = _combine(torch.linalg.inv(root), varying)
        weighted = signals - _combine(inner(signals, directions), directions)
        correlate = grid.correlator(torch.cat([weighted, directions]))
        energies = inner(signals, weighted).diagonal()[:, None].expand(K, len(grid.shifts))

        factors, precisions = _row_factors(likelihood, whitening * math.sqrt(parameters.variance))
        products = energies.new_zeros(0, K + len(directions), len(grid.shifts))
        products = correlate(factors) if len(factors) else products
        overlaps = products[:, K:]
        gram = precisions.diag() + inner(factors, factors)
        roots = torch.linalg.cholesky(gram - torch.einsum("ajs,bjs->sab", overlaps, overlaps))
        unmixing = torch.linalg.inv(roots)
        loadings = torch.einsum("sab,bks->aks", unmixing, products[:, :K]).contiguous()
        energies = (energies - loadings.square().sum(0)).clamp_min(0)

        volumes = roots.diagonal(0, 1, 2).log().sum(1)
        prior = parameters.weights.clamp_min(1e-300).log()[:, None] + _log_shift_prior(likelihood)
        prior = prior - (volumes - volumes[0]) - (likelihood.gain_variance * energies).log1p() / 2
        per_real = (2 * math.pi / (1 + fourier.is_complex) * noise).log()
        volume = (per_real @ fourier.counts).sum() / 2 + root.diagonal().log().sum() + volumes[0]
        parts = whitening, signals, correlate, factors, overlaps, unmixing, loadings, energies
        return cls(likelihood, *parts, prior, -float(volume))

    @cached_property
    def typical_energy(self) -> float:
        """Of a whitened row, less what is integrated out."""
        weights = self.log_prior.logsumexp(1).softmax(0)
        return float(weights @ self.energies.mean(1)) + self.likelihood.fourier.reals

    @property
    def cap(self) -> float:
        """A squared residual that noise alone does not reach, even with no signal to explain it."""
        return (2 + 10 / math.sqrt(self.likelihood.fourier.reals)) * self.typical_energy


def inner(first: Tensor, second: Tensor) -> Tensor:
    """``(a, b)`` real inner products of coefficients ``(a, C, H)`` and ``(b, C, H)``."""
    return as_reals(first.flatten(1)) @ as_reals(second.flatten(1)).T


def row_norms(rows: Tensor) -> Tensor:
    """``(n,)``, about the mean of each channel."""
    norms: Tensor = torch.linalg.vector_norm((rows - rows.mean(-1, True)).flatten(1), dim=1)
    return norms


def _combine(amounts: Tensor, directions: Tensor) -> Tensor:
    return torch.einsum("ab,bch->ach", amounts.to(directions.dtype), directions)


def _row_factors(likelihood: Likelihood, whitening: Tensor) -> tuple[Tensor, Tensor]:
    """``(m, C, H)`` directions, and the ``(m,)`` prior precisions of their amounts."""
    fourier = likelihood.fourier
    ramps = missing = fourier.ramps[:0]
    if likelihood.ramp_variance is not None:
        deviations = (likelihood.ramp_variance / (1 + fourier.is_complex)).sqrt()
        ramps = fourier.ramps * deviations[:, None] * whitening
    if likelihood.steps > 1 and fourier.has_nyquist:
        missing = torch.zeros_like(fourier.ramps)
        missing[..., -1] = 1j * torch.eye(fourier.channels)
    precisions = torch.arange(len(ramps) + len(missing)) < len(ramps)
    return torch.cat([ramps, missing]), precisions.double()


def _log_shift_prior(likelihood: Likelihood) -> Tensor:
    """``(S,)``; between whole shifts the distribution is interpolated."""
    shifts, whole = likelihood.grid.shifts, likelihood.shift_distribution
    prior = torch.ones_like(shifts)
    if whole is not None:
        below, L = shifts.floor().long(), len(whole)
        prior = torch.lerp(whole[below % L], whole[(below + 1) % L], shifts - below)
    prior = prior.clamp_min(1e-300)
    return (prior / prior.sum()).log()
