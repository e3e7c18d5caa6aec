"""The paper's errors, Eqs. (4.1) to (4.4), which ignore the signals' shifts and order."""

import math
from functools import partial

import torch
from torch import Tensor

from .._util.align import Alignment, best_angles, best_order
from .._util.checks import TensorLike, check_signals, check_weights, in_double
from .._util.devices import moved as moved_to
from .._util.devices import whatever_the_default
from ..orbits import Action, Symmetry, check_signals_of


@whatever_the_default
def align(
    truth: TensorLike,
    estimate: TensorLike,
    subsample: bool = False,
    *,
    action: Action | None = None,
) -> Alignment:
    """Reorder and shift ``estimate`` to lie closest to ``truth``.

    Parameters
    ----------
    truth, estimate : Tensor or array
        ``(K, L)`` and ``(J, L)`` with ``J >= K``; spare estimates are left out. With channels,
        which share each shift, ``(K, C, L)`` and ``(J, C, L)``.
    subsample : bool
        Allow shifts by a fraction of a sample. Noisy data fixes smooth signals only that far.
    action : Action, optional
        Move the estimates by its symmetries, which are found from its orbit. ``shifts`` then holds
        the element that was applied first, or -1 where the orbit's elements are not the symmetries.

    Returns
    -------
    Alignment
        The matched ``signals``, in the shape of ``truth``, with their ``order`` and ``shifts``.

    Examples
    --------
    >>> truth = torch.randn(2, 20)
    >>> found = mra.align(truth, truth.flip(0).roll(-3, -1))
    >>> found.order.tolist(), found.shifts.tolist()
    ([1, 0], [3, 3])
    """
    truth, estimate = _check_pair(truth, estimate, action)
    if action is not None:
        found = Symmetry(action, subsample).align(truth.cpu(), estimate.cpu())
        return moved_to(found, truth.device)
    shape, L = truth.shape, truth.shape[-1]
    truth, estimate = truth.reshape(len(truth), -1, L), estimate.reshape(len(estimate), -1, L)
    # An offset changes no shift, but a large one would drown the correlation's peak.
    level = truth.mean((0, 2), keepdim=True)
    cross = torch.fft.fft(truth - level).unsqueeze(1) * torch.fft.fft(estimate - level).conj()
    if subsample:
        frequencies = torch.fft.fftfreq(L, 1 / L).round().long().to(truth.device)
        shifts = best_angles(cross.sum(2), frequencies) * (L / (2 * math.pi)) % L
        moved = shift_signals(estimate, shifts.unsqueeze(-1))
    else:
        shifts = torch.fft.ifft(cross.sum(2)).real.argmax(-1)
        index = (torch.arange(L, device=truth.device) - shifts[..., None, None]) % L
        moved = estimate.expand(cross.shape).gather(-1, index.expand(cross.shape))
    distances = torch.linalg.vector_norm(moved - truth.unsqueeze(1), dim=(2, 3))
    rows, order = best_order(distances.square())
    return Alignment(moved[rows, order].view(shape), order, shifts[rows, order])


@whatever_the_default
def relative_error(
    truth: TensorLike,
    estimate: TensorLike,
    subsample: bool = False,
    *,
    centred: bool = False,
    action: Action | None = None,
) -> float:
    """The error of estimated signals at their best shifts and order: Eq. (4.3).

    Parameters
    ----------
    truth, estimate, subsample, action
        As for :func:`align`.
    centred : bool
        Divide by the size of ``truth`` less its mean, taken over all signals in each channel. An
        offset then does not flatter the error, and a flat line at that mean has an error of 1.

    Returns
    -------
    float
        ``|aligned estimate - truth| / |truth|``, in the Frobenius norm.

    Examples
    --------
    >>> truth = torch.randn(2, 20)
    >>> round(mra.relative_error(truth, 1.1 * truth.roll(5, -1)), 3)
    0.1
    >>> flat = torch.full((2, 20), 1024.0)
    >>> [round(mra.relative_error(truth + 1024, flat, centred=c), 1) for c in (False, True)]
    [0.0, 1.0]
    """
    truth, estimate = _check_pair(truth, estimate, action)
    size = torch.linalg.vector_norm(_centred(truth) if centred else truth)
    if not size > 1e-14 * truth.abs().max() * truth.numel() ** 0.5:
        fault = "flat" if centred else "all zeros"
        raise ValueError(f"truth is {fault}, so no error is relative to it.")
    found = align(truth, estimate, subsample, action=action)
    return float(torch.linalg.vector_norm(found.signals - truth) / size)


def offset_factor(signals: Tensor) -> float:
    """What turns a relative error of these signals into a centred one."""
    return float(signals.norm() / _centred(signals).norm().clamp_min(1e-300))


def _centred(signals: Tensor) -> Tensor:
    return signals - signals.mean((0, -1), keepdim=True)


def tv_distance(w: TensorLike, v: TensorLike) -> float:
    """The total variation between two sets of weights: Eq. (4.4).

    Parameters
    ----------
    w, v : Tensor or array
        ``(K,)`` each, in matching order. :func:`align` finds that order.

    Returns
    -------
    float
        ``sum |w - v| / 2``, from 0 to 1.

    Examples
    --------
    >>> mra.tv_distance([0.5, 0.5], [0.75, 0.25])
    0.25
    """
    w = check_weights(w, None, "w").detach().cpu()
    return float((w - check_weights(v, len(w), "v").detach().cpu()).abs().sum() / 2)


def relative_distances(signals: Tensor) -> Tensor:
    """``(K, K)``: ``min_s |R_s x_j - x_k|^2 / (|x_j|^2 + |x_k|^2)`` for ``K`` signals."""
    spectra = torch.fft.fft(signals.reshape(len(signals), -1, signals.shape[-1]))
    energies = torch.linalg.vector_norm(signals.flatten(1), dim=1).square()
    overlaps = torch.fft.ifft((spectra[:, None] * spectra.conj()).sum(2)).real.amax(-1)
    distances: Tensor = 1 - 2 * overlaps / (energies[:, None] + energies)
    return distances


def shift_signals(signals: Tensor, shifts: Tensor) -> Tensor:
    """Roll signals ``(..., L)`` by any real ``shifts`` ``(...)``, interpolating by the DFT."""
    frequencies = torch.fft.fftfreq(signals.shape[-1], dtype=shifts.dtype, device=shifts.device)
    phases = torch.exp(-2j * math.pi * shifts.unsqueeze(-1) * frequencies)
    moved: Tensor = torch.fft.ifft(torch.fft.fft(signals) * phases)
    return moved if signals.is_complex() else moved.real


def real_nyquist(coefficients: Tensor) -> Tensor:
    """Real signals' ``(..., C, H)``, each at the nearest shift that makes the last ones real."""
    H = coefficients.shape[-1]
    turn = coefficients[..., -1:].square().sum(-2, keepdim=True).angle() / (2 * (H - 1))
    return coefficients * torch.exp(-1j * turn * torch.arange(H, device=turn.device))


def _check_pair(
    truth: TensorLike, estimate: TensorLike, action: Action | None
) -> tuple[Tensor, Tensor]:
    check = check_signals if action is None else partial(check_signals_of, action)
    truth = in_double(check(truth, "truth").detach())
    estimate = in_double(check(estimate, "estimate").detach()).to(truth.device)
    if estimate.shape[1:] != truth.shape[1:] or len(estimate) < len(truth):
        raise ValueError(
            f"truth has shape {tuple(truth.shape)} and estimate {tuple(estimate.shape)}; "
            "the estimate needs the same length and channels, and at least as many signals."
        )
    return truth, estimate
