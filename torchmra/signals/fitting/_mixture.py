"""The fitted model: signals, weights, noise and nuisances, with a likelihood and a posterior."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, Self

import torch
from torch import Tensor

from ..._util.devices import on
from ...loss import as_reals
from ...mixture import Parameters, members_of
from ..likelihood import (
    LEAST_VARIANCE,
    Expectations,
    Fourier,
    Hypotheses,
    Likelihood,
    Posterior,
    RowBlock,
    blocks,
    maximise,
)
from ..nuisances import (
    NUISANCES,
    UNEVEN_SHIFTS,
    AlignedRows,
    Finding,
    Trait,
    centres,
    having,
    likeliest_histograms,
)
from ._settings import RowSearchSettings

# The signals are taken to hold at least this share of the data's variance.
LEAST_SIGNAL = 0.005
# With an outlier's margin at log N plus this, no good row of N is lost in 99 data sets of 100.
_OUTLIER_MARGIN = 6.0


@dataclass(frozen=True, eq=False)
class SignalMixture:
    fourier: Fourier
    level: Tensor
    """``(C,)``."""
    parameters: Parameters
    """Its signals are flattened coefficients, less the level."""
    findings: Mapping[str, Finding] = field(default_factory=dict)
    """The nuisances that it allows for."""
    margin: float | None = None
    """See :class:`Likelihood`. If it is infinite, no row is an outlier."""
    max_shift: float | None = None
    spreads: Tensor | None = None
    """See :class:`Likelihood`. They count only while shapes vary."""
    sizes: Tensor | None = None
    """``(K,)``. Of a finished fit of scaled rows: the factors that give its signals their units."""
    settings: RowSearchSettings = RowSearchSettings()

    # What it is

    @property
    def weights(self) -> Tensor:
        return self.parameters.weights

    @property
    def coefficients(self) -> Tensor:
        """``(K, C, H)``."""
        return torch.unflatten(self.parameters.signals, 1, (self.fourier.channels, -1))

    @property
    def signals(self) -> Tensor:
        """``(K, *shape)``, with the level."""
        level = self.level.view(*self.fourier.shape[:-1], 1)
        return self.fourier.render(self.coefficients) + level

    @property
    def energy(self) -> float:
        """Of a typical signal, about the level."""
        return float(self.weights @ self.fourier.energies(self.coefficients))

    @property
    def prior_variance(self) -> float:
        """Of each sample of a signal."""
        spread = self.energy / math.prod(self.fourier.shape)
        return max(spread, LEAST_SIGNAL * self.parameters.variance)

    @cached_property
    def likelihood(self) -> Likelihood:
        white = torch.ones(self.fourier.channels, len(self.fourier.angles), dtype=torch.float64)
        likelihood = Likelihood(
            self.fourier, self.level, white, max_shift=self.max_shift, outlier_margin=self.margin
        )
        if self.has("varies_shapes"):
            likelihood = replace(likelihood, spreads=self.spreads)
        for name, nuisance in NUISANCES.items():
            if name in self.findings:
                likelihood = nuisance.enter(likelihood, self.findings[name], self.parameters)
        return likelihood

    @cached_property
    def hypotheses(self) -> Hypotheses:
        return Hypotheses.of(self.parameters, self.likelihood)

    @property
    def shift_distribution(self) -> Tensor | None:
        priors = having("is_shift_prior", self.findings)
        return self.findings[priors[0]].profile if priors else None

    def has(self, trait: Trait) -> bool:
        """Whether any of its nuisances has this trait."""
        return bool(having(trait, self.findings))

    # What it says of rows

    def blocks(self, rows: Tensor) -> Iterator[RowBlock]:
        return blocks(self.hypotheses, rows)

    def infer(self, rows: Tensor) -> Posterior:
        """Where shapes vary, no grid holds the shifts' fractions, so they are interpolated."""
        refined = self.has("varies_shapes")
        found = Posterior.joined(block.posterior(refined=refined) for block in self.blocks(rows))
        if self.sizes is None:
            return found
        return found._replace(gains=found.gains / on(self.sizes, found.gains))

    def log_likelihood(self, rows: Tensor) -> Tensor:
        return torch.cat([block.log_likelihoods for block in self.blocks(rows)])

    def posterior(self, rows: Tensor) -> Tensor:
        return torch.cat([block.probabilities.sum(2) for block in self.blocks(rows)])

    def residuals(self, rows: Tensor, classes: Tensor, shifts: Tensor) -> Tensor:
        """``(n, C, H)``, in the signals' frames, and without any baselines, ramps and gains."""
        fourier = self.fourier
        expected = fourier.shift(self.coefficients[classes], shifts)
        residuals = self.likelihood.analyse(rows)[0] - expected
        # A factor on the signal is fitted last, to what the others leave.
        names = sorted(having("per_row", self.findings), key=lambda n: NUISANCES[n].scales_signal)
        for name in names:
            residuals, expected = NUISANCES[name].remove(residuals, expected, fourier, self._units)
        return fourier.shift(residuals, -shifts)

    # Models like it

    def with_parameters(self, **changes: Any) -> Self:
        return replace(self, parameters=replace(self.parameters, **changes))

    def reordered(self, order: Tensor) -> Self:
        model = replace(self, spreads=None if self.spreads is None else self.spreads[order])
        signals = self.parameters.signals[order]
        return model.with_parameters(signals=signals, weights=self.weights[order])

    def without(self, trait: Trait) -> Self:
        names = having(trait, self.findings)
        return replace(self, findings={n: f for n, f in self.findings.items() if n not in names})

    def setting_aside(self, count: int) -> Self:
        """Ready to set aside whichever of ``count`` rows are likelier to be noise of any size."""
        if len(self.weights) and self.energy <= LEAST_VARIANCE * self.parameters.variance:
            return self  # Flat signals are what the background would explain.
        return replace(self, margin=math.log(count) + _OUTLIER_MARGIN)

    # To split and merge classes, a row is real numbers in which all channels are equally noisy

    @property
    def variance(self) -> float:
        return self.parameters.variance * self.likelihood.channel_levels.log().mean().exp().item()

    @property
    def means(self) -> Tensor:
        return self._as_numbers(self.coefficients)

    def as_means(self, rows: Tensor) -> Tensor:
        return self._as_numbers(self.likelihood.analyse(rows)[0])

    def align(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        classes, shifts = self.infer(rows).likeliest()
        aligned = self.fourier.shift(self.likelihood.analyse(rows)[0], -shifts)
        return self._as_numbers(aligned), classes

    def deviations(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        classes, shifts = self.infer(rows).likeliest()
        return self._as_numbers(self.residuals(rows, classes, shifts)), classes

    def with_classes(self, means: Tensor, weights: Tensor) -> Self:
        parts = means.contiguous().view(len(means), *self._units.shape, 2)
        signals = (torch.view_as_complex(parts) / self._units).flatten(1)
        return replace(self, spreads=None).with_parameters(signals=signals, weights=weights)

    def distances(self, rows: Tensor) -> Tensor:
        parts = [
            (block.residuals.amin(2), as_reals(block.rows[..., 1:].flatten(1)).square().sum(1))
            for block in self.blocks(rows)
        ]
        squares, energies = map(torch.cat, zip(*parts, strict=True))
        furthest = self.settings.furthest * energies.median()
        return squares.clamp_max(furthest) * self.variance / self.fourier.reals

    # Learning the nuisances along with the classes

    def of_partition(
        self, rows: Tensor, classes: Tensor, shifts: Tensor, K: int, fixed: Tensor | None = None
    ) -> Self:
        """Fitted to rows whose classes and whole shifts are known. Signals may be ``fixed``."""
        fourier, varying = self.fourier, self.fourier.angles != 0
        members = members_of(classes, K).double() + 1e-9  # An empty class gets the rows' mean.
        coefficients, scales = self.likelihood.analyse(rows)
        aligned, counts = fourier.shift(coefficients, -shifts), members.sum(1)
        means = (members / counts[:, None]).to(aligned) @ aligned.flatten(1)
        signals = means.view(K, *aligned.shape[1:]) if fixed is None else fixed
        own, row = (self._as_numbers(z * varying) for z in (signals[classes], aligned))
        gains, energies = torch.ones_like(scales), own.square().sum(1) + 1e-300
        if self.has("scales_signal"):
            gains = (own * row).sum(1) / energies
        left = (aligned - gains[:, None, None] * signals[classes]) * varying
        variance = float(fourier.energies(left).mean()) / fourier.reals
        variance = max(variance, LEAST_VARIANCE * self.parameters.variance)
        end = Parameters(signals.flatten(1), counts / counts.sum(), variance)
        moves, factors = (part[:, None].expand(-1, K) for part in (shifts, gains * scales))
        posterior = Posterior(members.T, moves, factors, torch.ones_like(scales), scales)
        # The gains of a faint class are mostly noise, so they count for less.
        spread = float(energies @ (gains - 1) ** 2 / energies.sum())
        model = self._learned(rows, end, posterior, spread, may_move=fixed is None)
        return model.with_spreads(rows)

    def with_spreads(self, rows: Tensor) -> Self:
        """Those that ``rows`` show, if shapes vary. A small class's is drawn toward that of all."""
        if not self.has("varies_shapes"):
            return self
        parts = [(b.residuals.amin(2), b.probabilities.sum(2).argmax(1)) for b in self.blocks(rows)]
        squares, classes = map(torch.cat, zip(*parts, strict=True))
        squares, usual = squares.gather(1, classes[:, None])[:, 0], self.settings.usual_residual
        pooled = squares.quantile(usual).expand(self.settings.pooled_rows)
        own = (torch.cat([squares[classes == k], pooled]) for k in range(len(self.weights)))
        spreads = torch.stack([values.quantile(usual) for values in own])
        return replace(self, spreads=spreads.clamp_min(1) / self.fourier.reals)

    def iterate(self, rows: Tensor, steps: int) -> Self:
        """EM that also learns the nuisances, and ignores any known weights and sigma."""
        model = self
        for _ in range(steps):
            parts = [(block.expectations(), block.posterior()) for block in model.blocks(rows)]
            sums = reduce(Expectations.plus, (sums for sums, _ in parts))
            prior = model.prior_variance + model.parameters.variance
            end = maximise(model.parameters, model.hypotheses, sums, len(rows), prior).end
            spread = float((sums.squares.sum() - 2 * sums.gains.sum()) / sums.masses.sum()) + 1
            posterior = Posterior.joined(own for _, own in parts)
            model = model._learned(rows, end, posterior, spread, may_move=True)
        return model

    def _learned(
        self, rows: Tensor, end: Parameters, posterior: Posterior, spread: float, *, may_move: bool
    ) -> Self:
        """With the parameters at the ``end`` of a step, and the nuisances that they leave.

        The gains have the variance ``spread``.
        """
        moves = torch.zeros_like(end.weights)
        if may_move and (self.has("is_shift_prior") or self.max_shift):
            moves = _moves(rows, end, self.likelihood, posterior)
        signals = self.fourier.shift(end.signals.unflatten(1, (self.fourier.channels, -1)), moves)
        end = replace(end, signals=signals.flatten(1))
        posterior = posterior._replace(shifts=posterior.shifts - moves)
        probabilities = posterior.probabilities * posterior.inliers[:, None]
        members, classes = (probabilities > self.settings.least_probability).nonzero().T
        likelihood, findings = self.likelihood, dict(self.findings)
        levels = likelihood.channel_levels
        aligned = AlignedRows(rows, end, likelihood, spread, posterior, members, classes, levels)

        def learn(trait: Trait) -> dict[str, Finding]:
            return {n: NUISANCES[n].learn(findings[n], aligned) for n in having(trait, findings)}

        findings |= learn("is_shift_prior")
        if self.has("whitens") and len(members):
            sizes = learn("per_row")
            findings |= learn("whitens")
            # Baselines, ramps and gains keep their generous first sizes unless there is variation.
            if self.has("varies_shapes"):
                findings |= sizes
        return replace(self, parameters=aligned.parameters, findings=findings)

    @cached_property
    def _units(self) -> Tensor:
        """``(C, H)``. They keep volumes, so that densities under different fits can be compared."""
        levels = self.likelihood.channel_levels
        levels = levels / levels.log().mean().exp()
        return (self.fourier.counts / levels[:, None]).sqrt()

    def _as_numbers(self, coefficients: Tensor) -> Tensor:
        return as_reals((coefficients * self._units).flatten(1))


def _moves(
    rows: Tensor, parameters: Parameters, likelihood: Likelihood, posterior: Posterior
) -> Tensor:
    """``(K,)``: the shifts that put each signal in the middle of its rows, if they have one."""
    L, reach, shifts = likelihood.fourier.L, likelihood.max_shift, posterior.shifts
    if reach:
        # A signal that is off centre has rows beyond its reach.
        wider = replace(likelihood, max_shift=2 * reach, shift_distribution=None)
        parts = blocks(Hypotheses.of(parameters, wider), rows)
        shifts = torch.cat([block.posterior().shifts for block in parts])
    counts = likeliest_histograms(posterior.probabilities, shifts, L)
    if reach is not None or UNEVEN_SHIFTS.is_evident(UNEVEN_SHIFTS.unevenness(counts)[1]):
        return ((centres(counts, reach) + L // 2) % L - L // 2).double()
    return counts.new_zeros(len(counts))
