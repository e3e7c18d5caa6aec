"""The score and the Fisher information of the paper's model, and the step that they give.

With ``p[k, s]`` a row's posterior, Eq. (4.5), the gradient of its log likelihood in signal ``k`` is
``sum_s p[k, s] (R_s^-1 y - x_k) / sigma^2``. That is its score, and the Fisher information is the
mean outer product of the scores.

Signals, weights and sigma^2 are scaled so that the information would be the identity if each row's
class and shift were known. The mean score is then EM's step, to first order. Dividing it by the
information makes up for all that the classes and shifts hide.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ..._util.checks import Backend, in_double, with_precision
from ..._util.devices import on
from ...loss import as_reals, squared
from ...mixture import Parameters, Step
from .._metrics import shift_signals
from ._likelihood import block_rows
from ._paper import PaperPosterior


@dataclass(frozen=True)
class InformationSettings:
    """The information is averaged over simulated rows. More make it surer, and slower to find."""

    rows_per_unknown: int = 120
    least_per_unknown: int = 30
    work: float = 5e9
    """Above the least, the rows' outer products take at most so many multiplications."""
    single_precision: float = 1e4
    """Up to this energy in units of sigma^2, those rows are float32, which is twice as fast."""
    most_unknowns: int = 2048
    """Real numbers in all signals. Memory grows as their square, and time as their cube."""
    reach: float = 0.05
    """The information is found again once the estimate has moved by this share."""
    strong_noise: float = 15.0
    """Below this energy in units of sigma^2, a weight trades against its signal's size."""
    shift_deviation: float = 0.3
    """Noisy rows hardly fix a smooth signal's position between samples. A prior of this many
    samples keeps a step along it short."""

    def rows(self, reals: int) -> int:
        affordable = min(self.rows_per_unknown * reals, int(self.work / reals**2))
        return max(affordable, self.least_per_unknown * reals)


class Unknowns(NamedTuple):
    """What is estimated besides the signals."""

    weights: bool
    sigma: bool
    empty: Tensor
    """Of a signal's shape: the frequencies at which the rows hold nothing, not even noise."""

    @property
    def empty_share(self) -> float:
        return float(self.empty.double().mean())


def count_reals(signals: Tensor) -> int:
    return signals.numel() * (1 + signals.is_complex())


class _Aligned(NamedTuple):
    """Of each of ``n`` rows, or of their sum."""

    rows: Tensor
    """``(n, K, *shape)``: ``sum_s p[k, s] R_s^-1 y``."""
    masses: Tensor
    """``(n, K)``: ``sum_s p[k, s]``."""
    energies: Tensor
    """``(n,)``: ``|y|^2``."""


def _aligned(rows: Tensor, at: Parameters) -> _Aligned:
    """By FFT, for any channels."""
    K, L, is_complex = len(at.weights), rows.shape[-1], at.signals.is_complex()
    forward = torch.fft.fft if is_complex else torch.fft.rfft
    inverse = torch.fft.ifft if is_complex else torch.fft.irfft
    signals, dtype = at.signals.view(K, -1, L), rows.real.dtype
    biases = at.weights.log() - squared(signals).sum((1, 2)) * at.precision / 2
    templates = with_precision(forward(signals).conj() * at.precision, dtype).to(rows.device)
    spectra = forward(rows.reshape(len(rows), 1, -1, L))
    logits = inverse((spectra * templates).sum(2), L).real + on(biases.to(dtype), rows)[:, None]
    posterior = logits.flatten(1).softmax(1).view(len(rows), K, 1, L)
    aligned = inverse(forward(posterior).conj() * spectra, L).view(len(rows), *at.signals.shape)
    return _Aligned(aligned, posterior.sum((2, 3)), as_reals(rows.flatten(1)).square().sum(1))


def _scores(aligned: _Aligned, at: Parameters, empty_share: float = 0.0) -> Tensor:
    """``(n, P)``: those of the signals, of the weights and of sigma^2."""
    rows, signals = as_reals(aligned.rows.flatten(2)), as_reals(at.signals.flatten(1))
    masses, counts, reals = aligned.masses, aligned.masses.sum(1, True), signals.shape[1]
    signals, weights = signals.to(rows.dtype), at.weights.to(rows.dtype)
    residuals = rows - masses[..., None] * signals
    # The squared distance from the signals, by |y - x|^2 = |y|^2 - |x|^2 - 2 <y - x, x>.
    distances = aligned.energies - masses @ signals.square().sum(1)
    distances = distances - 2 * residuals.flatten(1) @ signals.flatten()
    distances = distances[:, None] * at.precision / (1 - empty_share)
    parts = (
        (residuals * (at.precision / weights[:, None]).sqrt()).flatten(1),
        (masses - counts * weights) / weights.sqrt(),
        (distances - counts * reals) / math.sqrt(2 * reals),
    )
    return torch.cat(parts, 1)


def _units(at: Parameters) -> Tensor:
    """``(P,)``: what one of each scaled coordinate stands for."""
    reals, roots = count_reals(at.signals[0]), at.weights.sqrt()
    signals = (roots * math.sqrt(at.precision)).reciprocal().repeat_interleave(reals)
    return torch.cat([signals, roots, roots.new_tensor([at.variance * math.sqrt(2 / reals)])])


def _flat(parameters: Parameters) -> Tensor:
    signals, weights = as_reals(parameters.signals.flatten()), parameters.weights
    return torch.cat([signals, weights, weights.new_tensor([parameters.variance])])


def _slopes(at: Parameters) -> Tensor:
    """``(K, P)``: how a shift by one sample moves each signal, to first order."""
    signals, L = at.signals, at.signals.shape[-1]
    angles = -2j * math.pi * torch.fft.fftfreq(L, dtype=torch.float64)
    slopes = torch.fft.ifft(torch.fft.fft(signals) * angles)
    slopes = as_reals((slopes if signals.is_complex() else slopes.real).flatten(1))
    slopes = torch.nn.functional.pad(torch.block_diag(*slopes), (0, len(signals) + 1))
    return slopes / _units(at)


class ScoreSum:
    """The sum of the scores of rows, on any device. ``at`` is of the rows less ``level``."""

    def __init__(self, at: Parameters, level: Tensor, backend: Backend) -> None:
        self.at, self.count = at, 0
        self._level, self._backend = level, backend
        self._posteriors: dict[object, PaperPosterior] = {}
        self._of_channels: dict[object, _Aligned] = {}

    def add(self, rows: Tensor) -> None:
        self.count, kind = self.count + len(rows), (rows.dtype, rows.device)
        if rows.ndim == 2:
            if kind not in self._posteriors:
                self._posteriors[kind] = PaperPosterior(self.at, self._level, rows, self._backend)
            self._posteriors[kind].accumulate(rows)
            return
        for block in rows.split(block_rows(rows, self.at.signals.numel())):
            block = in_double(block)
            found = _aligned(block - on(self._level, block), self.at)
            sums = [part.sum(0) for part in found]
            if earlier := self._of_channels.get(kind):
                sums = list(map(torch.add, sums, earlier))
            self._of_channels[kind] = _Aligned(*sums)

    def evidence(self) -> float:
        """The log likelihood of rows without channels, but for a term that only sigma changes."""
        return sum(float(own.totals()[2]) for own in self._posteriors.values())

    def total(self, unknowns: Unknowns) -> Tensor:
        """``(P,)``."""
        parts = [(*own.totals()[:2], own.energy) for own in self._posteriors.values()]
        by_part = zip(*parts, *self._of_channels.values(), strict=True)
        sums = (torch.stack([one.cpu() for one in part]).sum(0, True) for part in by_part)
        return _scores(_Aligned(*sums), self.at, unknowns.empty_share)[0]


@dataclass(frozen=True, eq=False)
class Information:
    """Of one row. Weights or a sigma that are known take no part in it."""

    at: Parameters
    matrix: Tensor
    free: Tensor
    """``(P,)``: which coordinates the matrix is of."""
    unknowns: Unknowns
    settings: InformationSettings

    @classmethod
    def of(cls, at: Parameters, unknowns: Unknowns, settings: InformationSettings) -> Self:
        """Every class gets as many rows, so that a rare one is known as well as the others."""
        signals, K, reals = at.signals, len(at.weights), count_reals(at.signals)
        free = torch.tensor([True] * reals + [unknowns.weights] * K + [unknowns.sigma])
        count, generator = max(settings.rows(reals) // K, 512), torch.Generator().manual_seed(0)
        # The scores depend neither on a row's shift nor on its units. In sigma's, none overflows.
        unit = Parameters(signals / math.sqrt(at.variance), at.weights, 1.0)
        is_single = squared(unit.signals).sum() / K < settings.single_precision
        signals = with_precision(unit.signals, torch.float32 if is_single else torch.float64)
        noise = _exactly_white(count, reals // K, generator, signals.real.dtype).view(signals.dtype)
        noise = noise.view(count, *signals.shape[1:]) / math.sqrt(unit.precision)
        matrix = torch.zeros(len(free), len(free), dtype=torch.float64)
        for signal, weight in zip(signals, at.weights.tolist(), strict=True):
            for block in noise.split(max(block_rows(noise, 2 * reals), 256)):
                scores = _scores(_aligned(signal + block, unit), unit)
                matrix.add_(scores.T @ scores, alpha=weight / count)
        # So that rounding leaves no direction with negative information.
        matrix.diagonal().mul_(1 + 8 * torch.finfo(signals.dtype).eps)
        # The weights sum to one, so no score has a part in this direction, and no step gets one.
        roots = at.weights.sqrt()
        matrix[reals:-1, reals:-1] += roots.outer(roots)
        if unknowns.empty.any():
            # There the likelihood curves as it would if no shift were hidden.
            basis = torch.eye(reals // K, dtype=torch.float64).view(at.signals.dtype)
            spectra = torch.fft.fft(basis.view(-1, *unknowns.empty.shape))
            kept = torch.fft.ifft(spectra * unknowns.empty)
            kept = as_reals((kept if signals.is_complex() else kept.real).flatten(1))
            matrix[:reals, :reals] += torch.block_diag(*[kept] * K)
        return cls(at, matrix[free][:, free], free, unknowns, settings)

    def near(self, point: Parameters) -> Self:
        """This one if it will do at ``point``, and else a new one."""
        at, reach = self.at, self.settings.reach
        others = _flat(point)[-len(at.weights) - 1 :] / _flat(at)[-len(at.weights) - 1 :]
        is_near = (point.signals - at.signals).norm() <= reach * at.signals.norm()
        if is_near and (others - 1).abs().max() <= 4 * reach:
            return self
        return self.of(point, self.unknowns, self.settings)

    def solve(self, score: Tensor, count: float) -> Tensor:
        """``(P,)``: the step that this sum of the scores of ``count`` rows calls for."""
        step = torch.zeros_like(score)
        step[self.free] = torch.linalg.solve(self._of_rows(count), score[self.free])
        return step

    def moved(self, start: Parameters, step: Tensor) -> Parameters:
        """No weight, and not sigma^2, falls by more than half.

        Long steps run along curved valleys of the likelihood, so they are bent to follow two. The
        part that looks like a shift is made as one. And strong noise fixes a weight times its
        signal's square far better than either, so the step is then straight in the root of that.
        """
        point, slopes, reals = _flat(start), _slopes(start), count_reals(start.signals)
        shifts = slopes @ step / (slopes.square().sum(1) + 1e-12)
        shifts = shifts.clamp(-0.5, 0.5)
        end = point + (step - shifts @ slopes) * _units(start)
        signals = end[:reals].clone().view(start.signals.dtype).view_as(start.signals)
        signals = shift_signals(signals, shifts.view(-1, *[1] * (signals.ndim - 2))).contiguous()
        others = end[reals:].maximum(point[reals:] / 2)
        weights = others[:-1] / others[:-1].sum()
        if squared(signals).sum() / len(signals) < self.settings.strong_noise * start.variance:
            growth = (weights / start.weights).view(-1, *[1] * (signals.ndim - 1))
            signals = (signals + start.signals * (growth - 1) / 2) / growth.sqrt()
        return Parameters(signals, weights, float(others[-1]))

    def length(self, step: Tensor, count: float) -> float:
        """Of a step, in units of the sampling error of ``count`` rows."""
        step = step[self.free]
        return math.sqrt(count * float(step @ self.matrix @ step) / len(step))

    def corrected(self, step: Tensor, fall: Tensor) -> Self:
        """By the BFGS formula, to predict this ``fall`` of the mean score over ``step``."""
        step, fall = step[self.free], fall[self.free]
        predicted = self.matrix @ step
        if not fall @ step > 0:
            return self
        change = fall.outer(fall) / (fall @ step) - predicted.outer(predicted) / (predicted @ step)
        return replace(self, matrix=self.matrix + change)

    def squared_error(self, *, subsample: bool) -> float:
        """The least expected ``|estimate - signals|^2``, times the number of rows.

        With ``subsample``, the part that a shift by a fraction of a sample removes is left out.
        """
        reals, slopes = count_reals(self.at.signals), _slopes(self.at)[:, self.free]
        values, vectors = torch.linalg.eigh(self.matrix)
        if subsample:
            slopes = slopes / slopes.norm(dim=1, keepdim=True).clamp_min(1e-300)
            vectors = vectors - slopes.T @ (slopes @ vectors)
        sizes = _units(self.at)[:reals].square() @ vectors[:reals].square()
        return float(sizes @ values.clamp_min(1e-14).reciprocal())

    def _of_rows(self, count: float) -> Tensor:
        """With a prior: one row's worth in every direction, and more against a shift."""
        slopes = _slopes(self.at)[:, self.free] * self.settings.shift_deviation
        slopes = slopes / (slopes.square().sum(1, True) + 1)
        return count * self.matrix + slopes.T @ slopes + torch.eye(len(self.matrix))


@dataclass(eq=False)
class Scoring:
    """Turns each of EM's steps over the same rows into one of Fisher scoring."""

    unknowns: Unknowns
    settings: InformationSettings
    _last: tuple[Information, Tensor, Tensor] | None = None

    def __call__(self, step: Step) -> Step:
        start, count = step.start, float(step.masses.sum())
        score = (_flat(step.end) - _flat(start)) / _units(start)
        if self._last is None:
            information = Information.of(start, self.unknowns, self.settings)
        else:
            earlier, move, earlier_score = self._last
            if (information := earlier.near(start)) is earlier:
                information = earlier.corrected(move, earlier_score - score)
        move = information.solve(score * count, count)
        self._last = information, move, score
        end, length = information.moved(start, move), information.length(move, count)
        return replace(step, end=end, length=length)


def _exactly_white(count: int, size: int, generator: torch.Generator, dtype: torch.dtype) -> Tensor:
    """Gaussian rows, corrected to a mean of zero and the identity for their covariance.

    Where the noise is weak, the scores are the noise itself, so the information is then exact.
    """
    noise = torch.randn(count, size, dtype=torch.float32, generator=generator).to(dtype)
    noise -= noise.mean(0)
    root = torch.linalg.cholesky(noise.T @ noise / count)
    white: Tensor = noise @ torch.linalg.inv(root).T
    return white
