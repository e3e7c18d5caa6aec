"""The likelihood of a recording, with every nuisance that EM knows.

A row is ``gain * shifted signal + baseline + ramp + noise``. The gain is Gaussian about one, and is
integrated out in closed form. The baseline and the ramp are Gaussian too, and so are part of the
noise's covariance. Heavy tails give each row a noise level of its own, as in Student's t.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..._checks import with_precision
from ..._devices import on
from ...model import squared
from ...refine import Parameters
from .._metrics import shift_signals
from .._space import SignalSpace


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The defaults are the paper's model. Variances are in units of ``sigma^2``."""

    space: SignalSpace
    level: float | complex
    """What is taken off the rows. Gains scale what is left."""
    spectrum: Tensor
    """``(L,)``: the noise's variance at each frequency of the orthonormal DFT."""
    ramp_variance: float = 0.0
    """Along :func:`unit_ramp`."""
    gain_variance: float = 0.0
    steps: int = 1
    """Shifts tried for each sample."""
    shift_distribution: Tensor | None = None
    """``(L,)``, if it is uneven."""
    degrees: float = math.inf
    """Of Student's t."""
    outlier_margin: float | None = None
    """A row is an outlier if noise of its own size explains it better by this, in log units."""
    cap: float = math.inf
    """Without a margin, it is one if its squared residual is above this, in the data's units."""

    @property
    def reals(self) -> int:
        """The real numbers in a row."""
        return self.space.L * (1 + self.space.is_complex)

    @cached_property
    def ramp(self) -> Tensor:
        """``(L,)``: ``v`` such that the precision is that of the spectrum less ``v v^H``."""
        ramp = unit_ramp(self.space.L)
        filtered = self._filter(ramp + 0j if self.space.is_complex else ramp)
        return filtered * math.sqrt(self.ramp_variance / (1 + self._ramp_share))

    @cached_property
    def _ramp_share(self) -> float:
        power = squared(torch.fft.fft(unit_ramp(self.space.L), norm="ortho"))
        return self.ramp_variance * float((power / self.spectrum).sum())

    @cached_property
    def log_determinant(self) -> float:
        """Of the covariance of a row's real numbers."""
        of_samples = float(self.spectrum.log().sum()) + math.log1p(self._ramp_share)
        return of_samples * (1 + self.space.is_complex)

    def weigh(self, rows: Tensor) -> Tensor:
        """The noise's precision times ``rows`` ``(..., L)``."""
        ramp = with_precision(on(self.ramp, rows), rows.real.dtype)
        return self._filter(rows) - (rows @ ramp.conj()).unsqueeze(-1) * ramp

    def energies(self, rows: Tensor) -> Tensor:
        """``y^H P y`` for each of ``rows`` ``(..., L)``."""
        return (rows.conj() * self.weigh(rows)).real.sum(-1)

    def _filter(self, rows: Tensor) -> Tensor:
        coefficients = self.space.analyse(rows)
        spectrum = on(self.spectrum, rows, rows.real.dtype)[: coefficients.shape[-1]]
        return self.space.synthesise(coefficients / spectrum)


@dataclass(frozen=True, eq=False)
class Hypotheses:
    """Every class ``k`` at every shift ``s + r / steps``, as arrays ``(K, steps, L)``.

    With ``u`` a row's weighted product with the shifted signal, the hypothesis explains
    ``score = constant + u (linear + square u)`` of half its weighted energy, and the gain's
    posterior mean is ``linear + 2 square u``.
    """

    likelihood: Likelihood
    precision: float
    """The inverse variance of each real number, by which ``u`` and the energies are weighted."""
    templates: Tensor
    """``(K, steps, L)``: the signals at each fraction of a sample."""
    along_ramp: Tensor
    """Each hypothesis's product with the likelihood's ``ramp``."""
    energies: Tensor
    bias: Tensor
    """The log prior, and what integrating the gain out costs."""
    constant: Tensor
    linear: Tensor
    square: Tensor

    @classmethod
    def of(cls, parameters: Parameters, likelihood: Likelihood) -> "Hypotheses":
        space, steps, spread = likelihood.space, likelihood.steps, likelihood.gain_variance
        precision = (1 + space.is_complex) / parameters.variance
        templates = shift_signals(parameters.signals[:, None], fractions(steps))
        templates = templates if space.is_complex else templates.real.contiguous()
        spectra = torch.fft.fft(templates, norm="ortho")
        along_ramp = torch.fft.fft(spectra * torch.fft.fft(likelihood.ramp, norm="ortho").conj())
        energies = (squared(spectra) / likelihood.spectrum).sum(-1, keepdim=True)
        energies = precision * (energies - squared(along_ramp)).clamp_min(0)
        linear = 1 / (1 + spread * energies)
        prior = parameters.weights.clamp_min(1e-300)[:, None, None] * _shift_prior(likelihood)
        bias = prior.clamp_min(1e-300).log() + linear.log() / 2
        terms = -energies * linear / 2, linear, spread * linear / 2
        return cls(likelihood, precision, templates, along_ramp, energies, bias, *terms)

    @property
    def outlier_terms(self) -> tuple[float, float]:
        """``(a, b)`` such that an outlier's log odds are ``a + b log(weighted energy)``."""
        likelihood, reals = self.likelihood, self.likelihood.reals
        if likelihood.outlier_margin is None:
            return max(-likelihood.cap * self.precision / 2, -1e300), 0.0
        return reals / 2 * (math.log(reals) - 1) - likelihood.outlier_margin, -reals / 2

    @property
    def tail_bias(self) -> float:
        """What Student's normalisation adds to the Gaussian one."""
        nu, reals = self.likelihood.degrees, self.likelihood.reals
        if math.isinf(nu):
            return 0.0
        return math.lgamma((nu + reals) / 2) - math.lgamma(nu / 2) - reals / 2 * math.log(nu / 2)

    @property
    def log_normaliser(self) -> float:
        """What turns the log of a row's summed odds into its log likelihood."""
        likelihood = self.likelihood
        per_real = math.log(self.precision / (2 * math.pi))
        return (likelihood.reals * per_real - likelihood.log_determinant) / 2


def unit_ramp(L: int) -> Tensor:
    ramp = torch.arange(L, dtype=torch.float64) - (L - 1) / 2
    return ramp / ramp.square().sum().sqrt()


def fractions(steps: int) -> Tensor:
    return torch.arange(steps, dtype=torch.float64) / steps


def _shift_prior(likelihood: Likelihood) -> Tensor:
    """``(steps, L)``; between whole shifts the distribution is interpolated."""
    L, steps, whole = likelihood.space.L, likelihood.steps, likelihood.shift_distribution
    if whole is None:
        return torch.full((steps, L), 1 / (steps * L), dtype=torch.float64)
    return torch.lerp(whole, whole.roll(-1), fractions(steps)[:, None]) / steps
