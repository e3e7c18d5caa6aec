"""The paper in dense formulas, by equation number: the first file to read, and the tests' oracle.

N. Boumal, T. Bendory, R. R. Lederman and A. Singer, "Heterogeneous multireference alignment: a
single pass approach", arXiv:1710.02590. Nothing here is fast, and no input is checked.

The functions share their parameters. ``y`` holds the observations ``(N, L)``, ``x`` the signals
``(K, L)``, and ``w`` their weights ``(K,)``. ``sigma`` is the noise level. ``y`` and ``x`` are both
real or both complex. ``M`` is a tuple of a mean, a power spectrum ``(L,)`` and a bispectrum
``(L, L)``. All return tensors that autograd can differentiate.

Examples
--------
>>> x, w = torch.randn(2, 10, dtype=torch.float64), torch.tensor([0.3, 0.7], dtype=torch.float64)
>>> M = mra.reference.expected_moments(x, w, sigma=0.5)
>>> bool(mra.reference.cost(x.roll(3, -1), w, M, sigma=0.5) < 1e-20)
True
"""

import scipy
import torch
from torch import Tensor

__all__ = [
    "bias",
    "cost",
    "distance",
    "em_step",
    "expected_moments",
    "invariants",
    "moments",
    "posterior",
    "relative_error",
    "shifts",
]

_Moments = tuple[Tensor, Tensor, Tensor]


def shifts(x: Tensor) -> Tensor:
    """``R_r x`` of Eq. (2.1) for every shift ``r``: from ``(..., L)`` to ``(..., r, L)``."""
    return torch.stack([x.roll(r, -1) for r in range(x.shape[-1])], -2)


def invariants(x: Tensor) -> _Moments:
    """The mean, power spectrum and bispectrum of each signal ``(..., L)``: Eqs. (2.2) to (2.4)."""
    dft = torch.fft.fft(x)
    bispectrum = dft[..., :, None] * dft[..., None, :].conj() * shifts(dft)
    return x.mean(-1), (dft * dft.conj()).real, bispectrum


def moments(y: Tensor, w: Tensor | None = None) -> _Moments:
    """The invariants averaged over the rows: Eqs. (2.5) to (2.7). ``w`` may weight the rows."""
    w = y.real.new_full((len(y),), 1 / len(y)) if w is None else w
    M1, M2, M3 = ((invariant.movedim(0, -1) * w).sum(-1) for invariant in invariants(y))
    return M1, M2, M3


def bias(M1: Tensor, sigma: float, L: int) -> tuple[Tensor, Tensor]:
    """What noise adds to the power spectrum and to the bispectrum: Eqs. (2.6) and (2.7)."""
    A = torch.eye(L, dtype=M1.dtype, device=M1.device)
    A[0, :] += 1
    if not M1.is_complex():
        A[:, 0] += 1
    return sigma**2 * L * M1.real.new_ones(L), M1 * sigma**2 * L**2 * A


def expected_moments(x: Tensor, w: Tensor, sigma: float) -> _Moments:
    """The moments of infinitely many observations of a mixture: Eqs. (3.2) to (3.4)."""
    mean, power, bispectrum = moments(x, w)
    power_bias, bispectrum_bias = bias(mean, sigma, x.shape[-1])
    return mean, power + power_bias, bispectrum + bispectrum_bias


def cost(x: Tensor, w: Tensor, M: _Moments, sigma: float, P: float | None = None) -> Tensor:
    """The least-squares cost of Eq. (3.5), at the scale of the published results.

    ``P`` is the assumed height of the signals' power spectrum, and ``L`` by default. The scale is
    ``(sigma^4 L^2 + 3 P^2) / (2 L^2)``. The paper's text gives it without the last ``L^2``.
    """
    L, (M1, M2, M3) = x.shape[-1], M
    P = L if P is None else P
    mean, power, bispectrum = moments(x, w)
    power_bias, bispectrum_bias = bias(M1, sigma, L)
    third_variance = sigma**4 * L**2 + 3 * P**2
    first = _squares(L * mean - L * M1)
    second = _squares(power + power_bias - M2).sum() / (sigma**2 * L + 2 * P)
    third = _squares(bispectrum + bispectrum_bias - M3).sum() / third_variance
    return (first + second + third) * third_variance / (2 * L**2)


def distance(x: Tensor, estimate: Tensor) -> Tensor:
    """Between two sets of signals, at the best shifts and order: Eqs. (4.1) and (4.2)."""
    squares = _squares(shifts(x)[:, None] - estimate[:, None]).sum(-1).amin(-1)
    rows, columns = scipy.optimize.linear_sum_assignment(squares.numpy(force=True))
    return squares[rows.tolist(), columns.tolist()].sum().sqrt()


def relative_error(x: Tensor, estimate: Tensor) -> Tensor:
    """That distance over the size of the true signals ``x``: Eq. (4.3)."""
    return distance(x, estimate) / _squares(x).sum().sqrt()


def posterior(y: Tensor, x: Tensor, w: Tensor, sigma: float) -> Tensor:
    """``(N, K, L)``: the probability of each class and shift. Eq. (4.5) has equal weights."""
    squares = _squares(shifts(x) - y[:, None, None]).sum(-1)
    # Complex noise shares its variance between the real and the imaginary part.
    variance = sigma**2 / 2 if y.is_complex() else sigma**2
    logits = w.log()[:, None] - squares / (2 * variance)
    return logits.flatten(1).softmax(1).view_as(logits)


def em_step(y: Tensor, x: Tensor, w: Tensor, sigma: float, prior_variance: float = 1.0) -> Tensor:
    """EM's next signals, under the prior ``N(0, prior_variance I)``: Eq. (4.6)."""
    p = posterior(y, x, w, sigma)
    shifted_back = torch.stack([y.roll(-r, -1) for r in range(y.shape[-1])], 1)
    sums = torch.einsum("jkr,jrn->kn", p.to(y.dtype), shifted_back)
    return sums / (sigma**2 / prior_variance + p.sum((0, 2)))[:, None]


def _squares(values: Tensor) -> Tensor:
    return (values * values.conj()).real
