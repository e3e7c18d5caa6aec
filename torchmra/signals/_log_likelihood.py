"""The likelihood of the paper's model, Eq. (3.1), as a differentiable function."""

import math

import torch
from torch import Tensor

from .._util.checks import TensorLike, as_tensor, check_not_empty, check_number, widen
from ..loss import squared
from ..orbits import Action, Atoms, log_joint, orbit_shape


def log_likelihood(
    observations: TensorLike,
    signals: TensorLike,
    sigma: float | Tensor,
    weights: TensorLike | None = None,
    *,
    action: Action | None = None,
) -> Tensor:
    """The log density of each observation, summed over all classes and cyclic shifts.

    Maximise its mean to finish a model that the moments have found. It takes memory for ``N K L``
    numbers, so give many observations in batches. As in the layers, values are not checked.

    Parameters
    ----------
    observations : Tensor or array
        ``(N, L)``, or ``(N, C, L)`` for channels that share a shift.
    signals : Tensor or array
        ``(..., K, L)`` or ``(..., K, C, L)``.
    sigma : float or Tensor
        ``()``, or the signals' ``(...)``. Complex noise is circular, with ``E|noise|^2 = sigma^2``.
    weights : Tensor or array, optional
        ``(..., K)``, summing to one; uniform by default.
    action : Action, optional
        The sum is then over its elements, and gradients reach its parameters too.

    Returns
    -------
    Tensor
        ``(..., N)``. Gradients reach all four arguments.

    Examples
    --------
    >>> truth = torch.randn(2, 20)
    >>> rows = mra.simulate(truth, 500, sigma=0.5, seed=0)
    >>> right, wrong = (mra.log_likelihood(rows, truth, sigma).mean() for sigma in (0.5, 0.7))
    >>> bool(right > wrong)
    True
    """
    if action is not None:
        return _under_action(observations, as_tensor(signals, "signals"), sigma, weights, action)
    rows, signals = _checked(observations, signals)
    (K, C, L), dtype = signals.shape[-3:], signals.real.dtype
    # A distance is a small difference of large terms, which single precision would lose.
    rows, signals = widen(rows), widen(signals)
    like = signals.real
    if not isinstance(sigma, Tensor):
        sigma = like.new_full((), check_number(sigma, "sigma", positive=True))
    if sigma.numel() > 1 and sigma.ndim > signals.ndim - 3:
        raise ValueError(
            f"sigma has shape {tuple(sigma.shape)}, but the signals have no such batch dimensions. "
            "Give one number, and any weights after it."
        )
    weights = like.new_full((K,), 1 / K) if weights is None else as_tensor(weights, "weights")
    if weights.shape[-1:] != (K,):
        raise ValueError(f"weights must have shape (..., {K}), not {tuple(weights.shape)}.")
    weights = weights.to(like.dtype).to(like.device).unsqueeze(-2)
    parts = 1 + rows.is_complex()
    variance = sigma.to(like.dtype).to(like.device).square().unsqueeze(-1) / parts

    # A common offset changes no distance, but its square would drown them in rounding.
    level = signals.detach().mean((-3, -1), True)
    rows, signals = (rows - level).unsqueeze(-3), (signals - level).unsqueeze(-4)
    if rows.is_complex():
        spectra = torch.fft.fft(rows) * torch.fft.fft(signals).conj()
        overlaps = torch.fft.ifft(spectra.sum(-2)).real
    else:
        overlaps = torch.fft.irfft(
            (torch.fft.rfft(rows) * torch.fft.rfft(signals).conj()).sum(-2), L
        )
    energies = squared(rows).sum((-2, -1)) + squared(signals).sum((-2, -1))
    logits = (overlaps - energies.unsqueeze(-1) / 2) / variance[..., None, None]
    normaliser = parts * C * L / 2 * (2 * math.pi * variance).log() + math.log(L)
    return (_log_mixture(logits.logsumexp(-1), weights) - normaliser).to(dtype)


def _under_action(
    observations: TensorLike,
    signals: Tensor,
    sigma: float | Tensor,
    weights: TensorLike | None,
    action: Action,
) -> Tensor:
    if not isinstance(action, Action):
        orbit_shape(action)  # It says what is wrong.
    rows = as_tensor(observations, "observations")
    shares = None if weights is None else as_tensor(weights, "weights")
    atoms = Atoms.of(action, widen(signals), shares)
    shape = action.forward(signals.reshape(-1, *action.shape)[:1])[0].shape[2:]
    if rows.shape[1:] != shape or rows.is_complex():
        raise ValueError(
            f"This action makes real observations (N, {', '.join(map(str, shape))}), but these "
            f"are {rows.dtype} of shape {tuple(rows.shape)}."
        )
    if not isinstance(sigma, Tensor):
        sigma = atoms.values.new_full((), check_number(sigma, "sigma", positive=True))
    variance = sigma.to(atoms.values.dtype).to(rows.device).square().unsqueeze(-1)
    joint = log_joint(widen(rows).flatten(1), atoms, variance)
    return joint.logsumexp(-1).to(torch.promote_types(rows.dtype, signals.dtype))


def _log_mixture(logs: Tensor, weights: Tensor) -> Tensor:
    """``log sum_k weights[k] exp(logs[k])``, with a finite gradient at a weight of zero."""
    top = logs.detach().where(weights != 0, -math.inf).amax(-1, True)
    # Only a class of weight zero can lie above the top.
    most = math.log(torch.finfo(logs.dtype).max) / 2
    return (weights * (logs - top).clamp_max(most).exp()).sum(-1).log() + top.squeeze(-1)


def _checked(observations: TensorLike, signals: TensorLike) -> tuple[Tensor, Tensor]:
    """Both with an axis for the channels, and of one type."""
    rows, signals = as_tensor(observations, "observations"), as_tensor(signals, "signals")
    rank = rows.ndim - 1
    if rank not in (1, 2) or signals.ndim <= rank or signals.shape[-rank:] != rows.shape[1:]:
        raise ValueError(
            "Give observations (N, L) with signals (..., K, L), or (N, C, L) with (..., K, C, L), "
            f"not {tuple(rows.shape)} with {tuple(signals.shape)}."
        )
    check_not_empty(rows, "observations")
    check_not_empty(signals, "signals")
    dtype = torch.promote_types(rows.dtype, signals.dtype)
    rows, signals = rows.to(dtype), signals.to(dtype)
    return (rows.unsqueeze(-2), signals.unsqueeze(-2)) if rank == 1 else (rows, signals)
