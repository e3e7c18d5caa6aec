"""The paper's EM, for whole shifts and white noise: Eqs. (4.5) and (4.6)."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._kernels.native import fft_radices, use_kernels
from ..._kernels.paper import correlation_sums, posterior_sums
from ..._util.checks import Backend, in_double, with_precision
from ...loss import as_reals, squared
from ...mixture import EMUpdate, Parameters, Step
from .._metrics import relative_distances
from ._likelihood import block_rows
from ._statistics import DataStatistics

# Up to this length, a product with all K L shifted signals beats correlating by FFT.
MATRIX_LENGTH = 100


# The paper's E-step, Eq. (4.5), and the sums of Eq. (4.6), a block of rows at a time.


@dataclass(frozen=True, eq=False)
class PaperBlock:
    rows: Tensor
    """``(n, L)`` observations less the mean."""
    probabilities: Tensor
    """``(n, K, L)``: the posterior of class and shift."""
    evidence: Tensor
    """``(n,)``: ``log sum_{k, s} w_k exp(precision (<y, R_s x_k> - |x_k|^2 / 2))``."""
    spectra: Tensor | None


class PaperPosterior:
    """The posterior under ``parameters``, for batches on the device of ``like``.

    The compiled kernels work in double precision, and torch in that of ``like``.
    """

    def __init__(
        self, parameters: Parameters, level: Tensor, like: Tensor, backend: Backend
    ) -> None:
        signals, device = parameters.signals, like.device
        self.K, self.L = signals.shape
        self._radices, short = fft_radices(self.L), self.L <= MATRIX_LENGTH
        self._compiled = use_kernels(backend, device) and (short or self._radices is not None)
        self.dtype = dtype = torch.float64 if self._compiled else like.real.dtype
        self._complex = signals.is_complex()
        self._level = with_precision(level, dtype).to(device)
        exact = signals * parameters.precision
        energies = torch.linalg.vector_norm(signals, dim=1).square() * parameters.precision
        exact_biases = parameters.weights.clamp_min(1e-300).log() - energies / 2
        templates, biases = with_precision(exact, dtype), exact_biases.to(dtype)
        self._rounding = exact - templates, exact_biases - biases
        self._templates, self._biases = templates, biases.to(device)
        self._matrix: Tensor | None = None
        if short:
            samples = torch.arange(self.L)
            shifted = templates[:, (samples - samples[:, None]) % self.L]
            self._matrix = as_reals(shifted.flatten(0, 1)).to(device)
            self._biases = self._biases.repeat_interleave(self.L)
        else:
            self._spectra = self._forward(templates.to(device)).conj().resolve_conj() / self.L
        self._sums = in_double(like.real.new_zeros(()))
        self._masses, self._evidence = self._sums, self._sums
        self.energy = self._sums
        """``sum |y|^2`` over all rows so far."""

    def blocks(self, batch: Tensor) -> Iterator[PaperBlock]:
        step = block_rows(batch, self.K * self.L)
        for start in range(0, len(batch), step):
            rows = with_precision(batch[start : start + step], self.dtype) - self._level
            spectra = None
            if self._matrix is not None:
                logits = torch.addmm(self._biases, as_reals(rows), self._matrix.T)
            else:
                spectra = self._forward(rows)
                products = spectra[:, None] * self._spectra
                products[..., 0] += self._biases
                logits = self._inverse(products).real.flatten(1)
            probabilities = logits.softmax(1)
            evidence = in_double(logits.amax(1)) - in_double(probabilities.amax(1).log())
            yield PaperBlock(rows, probabilities.unflatten(1, (self.K, self.L)), evidence, spectra)

    def accumulate(self, batch: Tensor) -> None:
        parts: Iterable[tuple[Tensor, Tensor, Tensor, Tensor]]
        if self._complex and not batch.is_complex():
            batch = batch + 0j
        if not self._compiled:
            parts = map(self._block_sums, self.blocks(batch))
        elif self._matrix is not None:
            parts = [posterior_sums(batch, self._level, self._matrix, self._biases)]
        else:
            assert self._radices is not None
            parts = [
                correlation_sums(batch, self._level, self._templates, self._biases, self._radices)
            ]
        for sums, masses, evidence, energy in parts:
            self._sums = self._sums + in_double(sums)
            self._masses = self._masses + in_double(masses)
            self._evidence, self.energy = self._evidence + evidence, self.energy + energy

    def _block_sums(self, block: PaperBlock) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        energy = in_double(torch.linalg.vector_norm(block.rows, dim=1)).square().sum()
        if block.spectra is None:
            flat = block.probabilities.flatten(1)
            return flat.T @ as_reals(block.rows), flat.sum(0), block.evidence.sum(), energy
        spectra = self._forward(block.probabilities)
        masses = spectra[..., 0].real.sum(0)
        sums = spectra.mul_(block.spectra.conj_physical_()[:, None]).sum(0)
        return sums, masses, block.evidence.sum(), energy

    def totals(self) -> tuple[Tensor, Tensor, Tensor]:
        """Over all rows so far: ``sum p R_s^-1 y`` ``(K, L)``, ``sum p`` ``(K,)``, the evidence."""
        K, L, sums, masses = self.K, self.L, self._sums.cpu(), self._masses.cpu()
        if self._matrix is None:
            sums = sums if self._compiled else self._inverse(sums.conj()) / L
        else:
            sums = (
                torch.view_as_complex(sums.view(K, L, L, 2))
                if self._complex
                else sums.view(K, L, L)
            )
            samples = torch.arange(L)
            sums = sums[:, samples[:, None], (samples + samples[:, None]) % L].sum(1)
            masses = masses.view(K, L).sum(1)
        # Rounding the parameters to single precision moves the evidence by more than EM's last
        # steps do. Its derivatives are these very sums, so the first order can be put back.
        templates, biases = self._rounding
        correction = (sums.conj() * templates).real.sum() + masses @ biases
        return sums, masses, self._evidence.cpu() + correction

    def _forward(self, values: Tensor) -> Tensor:
        spectra: Tensor = torch.fft.fft(values) if self._complex else torch.fft.rfft(values)
        return spectra

    def _inverse(self, spectra: Tensor) -> Tensor:
        """``L`` times the inverse transform, which spares a pass over the result."""
        values: Tensor = (torch.fft.ifft if self._complex else torch.fft.irfft)(
            spectra, self.L, norm="forward"
        )
        return values


def log_normaliser(parameters: Parameters, energy: float) -> float:
    """What turns the evidence into a log likelihood, where ``|y|^2`` averages ``energy``."""
    L = parameters.signals.shape[1]
    reals, precision = L * (1 + parameters.signals.is_complex()), parameters.precision
    return (reals * math.log(precision / (2 * math.pi)) - precision * energy) / 2 - math.log(L)


# The paper's EM update, Eq. (4.6): whole shifts and white noise.


@dataclass(eq=False)
class PaperUpdate(EMUpdate):
    statistics: DataStatistics
    prior_mean: float | complex
    """Of each sample, less the data's mean."""
    prior_variance: float
    backend: Backend
    empty_share: float = 0.0
    _epsilon: float = torch.finfo(torch.float64).eps

    @property
    def least_variance(self) -> float:
        """Below this, sigma^2 is lost in the rounding of the sums that it is found from."""
        return max(self._epsilon * 16 * self.statistics.variance, 1e-30 * self.prior_variance)

    def __call__(self, start: Parameters) -> Step:
        count, L = self.statistics.count, self.statistics.fourier.L
        sums, masses = torch.zeros_like(start.signals), torch.zeros_like(start.weights)
        evidence, used = masses.new_zeros(()), {}
        for posterior, values in self._batches(start):
            posterior.accumulate(values)
            used[id(posterior)] = posterior
        for posterior in used.values():
            part_sums, part_masses, part_evidence = posterior.totals()
            sums = sums + part_sums
            masses = masses + part_masses
            evidence = evidence + part_evidence
        sums, masses, evidence = map(self.passes.source.reduce, (sums, masses, evidence))

        prior_rows = start.variance / self.prior_variance
        signals = (sums + prior_rows * self.prior_mean) / (masses[:, None] + prior_rows)
        weights = masses / masses.sum() if self.free_weights else start.weights
        variance = start.variance
        if self.free_sigma:
            explained = 2 * (signals.conj() * sums).real.sum() - masses @ squared(signals).sum(1)
            variance = max(
                self.statistics.variance - float(explained) / (count * L), self.least_variance
            )
        penalty = (
            float(squared(start.signals - self.prior_mean).sum()) * prior_rows * start.precision / 2
        )
        objective = (float(evidence) - penalty) / count + log_normaliser(
            start, self.statistics.variance * L
        )
        if not math.isfinite(objective):
            raise ValueError("EM's objective is not finite; check the scale of sigma and of init.")
        moves = squared(signals - start.signals).mean(1) * (masses + prior_rows) / start.variance
        end = Parameters(signals, weights, variance)
        step = Step(start, objective, end, masses, length=float(moves.max().sqrt()))
        reals = self.statistics.fourier.reals
        return step.without_empty(self.empty_share, reals) if self.free_sigma else step

    def new_class(self, parameters: Parameters, generator: torch.Generator) -> Tensor:
        """A random observation, drawn in proportion to the fourth power of its residual."""
        local = torch.Generator().manual_seed(int(torch.randint(1 << 62, (), generator=generator)))
        best, row = -math.inf, parameters.signals[0]
        for posterior, values in self._batches(parameters):
            for block in posterior.blocks(values):
                energies = in_double(squared(block.rows).sum(1)) * parameters.precision / 2
                residuals = (energies - block.evidence).cpu().clamp_min(1e-30)
                scores = residuals.square() / torch.empty_like(residuals).exponential_(
                    generator=local
                )
                if (score := float(scores.max())) > best:
                    best, row = score, in_double(block.rows[int(scores.argmax())]).cpu()
        _, row = max(self.passes.source.gather((best, row)), key=lambda pair: pair[0])
        return row * self.prior_variance / (self.prior_variance + parameters.variance)

    def distances(self, signals: Tensor) -> Tensor:
        return relative_distances(signals)

    def render(self, signals: Tensor) -> Tensor:
        return signals + self.statistics.level

    def _batches(self, parameters: Parameters) -> Iterator[tuple[PaperPosterior, Tensor]]:
        level = self.statistics.level.to(parameters.signals.dtype)
        posteriors: dict[object, PaperPosterior] = {}
        for values in self.passes:
            if (kind := (values.dtype, values.device)) not in posteriors:
                posteriors[kind] = PaperPosterior(parameters, level, values, self.backend)
                self._epsilon = max(self._epsilon, torch.finfo(posteriors[kind].dtype).eps)
            yield posteriors[kind], values
