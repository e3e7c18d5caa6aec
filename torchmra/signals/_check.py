"""``check_fit``: whether signals from anywhere explain the moments."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .._result import describe_error, verdict_fields
from .._util.checks import TensorLike, check_classes, check_signals, check_weights, in_double
from .._util.clock import Clock
from .._util.devices import home_of, whatever_the_default
from .._util.monitor import Monitor
from ..optim import FitOptions
from ..orbits import (
    Action,
    ActionSearch,
    PlainMoments,
    central_of,
    centred,
    check_signals_of,
    orbit_shape,
)
from ..selection.moment_fit import checked_sums, judge_given
from ._metrics import offset_factor
from ._moments import Moments, sums_of


@dataclass(frozen=True, eq=False, kw_only=True)
class FitCheck:
    """The outcome of :func:`check_fit`. Printing it gives the verdict in words.

    Attributes
    ----------
    fits_data : bool
        Whether the signals explain the moments to within their noise.
    misfit : float or None
        What is left unexplained, over what a correct fit would leave: about 1 if it fits. It is
        ``None`` for exact moments.
    expected_error : float or None
        The relative error that noise should cause, together with the distance to the nearest
        minimum of the cost. It is only a rough guide unless ``fits_data``, and infinite if K is too
        large for a unique answer.
    sigma, weights : float and Tensor
        As given, or the best ones for these signals.
    doubt, failed_checks
        As in :class:`FitResult`.

    Examples
    --------
    >>> truth = torch.randn(2, 20)
    >>> moments = mra.compute_moments(mra.simulate(truth, 20_000, 0.5, [0.7, 0.3], seed=0))
    >>> check = mra.check_fit(moments, truth)
    >>> round(check.sigma, 1), [round(weight, 1) for weight in check.weights.tolist()]
    (0.5, [0.7, 0.3])
    """

    fits_data: bool
    misfit: float | None
    expected_error: float | None
    sigma: float
    weights: Tensor
    doubt: str | None
    failed_checks: dict[str, float]
    _offset_factor: float = field(repr=False)

    def __str__(self) -> str:
        error = self.expected_error or 0.0
        if not self.fits_data:
            times = f" (misfit {self.misfit:.3g} times the expected)" if self.misfit else ""
            advice = (
                "Try another K or more starts, and leave out any sigma that you gave. "
                "If the rows have baselines or gains, use fit."
            )
            return f"The signals do NOT explain the data{times}. {self.doubt or advice}"
        if math.isinf(error):
            return "The signals explain the data, but K is too large for a unique answer: lower K."
        weights = ", ".join(f"{weight:.3f}" for weight in self.weights.tolist())
        return (
            f"The signals explain the data, with sigma = {self.sigma:.4g} and weights {weights}. "
            f"{describe_error(error, self._offset_factor)}"
        )


@whatever_the_default
def check_fit(
    moments: Moments | PlainMoments,
    signals: TensorLike,
    weights: TensorLike | None = None,
    sigma: float | Tensor | None = None,
    *,
    seed: int | None = 0,
    action: Action | None = None,
) -> FitCheck:
    """Test whether signals explain the data, by the bootstrap that :func:`fit` uses.

    The signals may come from anywhere. They fail if the nearest minimum of the cost fails, as with
    a class too few. They also fail if any is over 1% from that minimum, and they do worse than the
    true signals would. The test is of the paper's model: whole shifts and white noise.

    Parameters
    ----------
    moments : Moments
        Of the observations.
    signals : Tensor or array
        ``(K, L)``, or ``(K, C, L)`` with channels, in any order and at any shifts.
    weights : Tensor or array, optional
        ``(K,)``; by default, the best ones for these signals.
    sigma : float, optional
        The noise level; by default, the best one.
    seed : int or None
        Seeds the bootstrap, and ``None`` draws a fresh seed.
    action : Action, optional
        For :class:`PlainMoments`. Whatever it learns is set to its best for these signals. They
        also fail if the moments do not determine them.

    Returns
    -------
    FitCheck
        ``fits_data``, ``misfit``, ``expected_error`` and ``sigma``. It is not differentiable.

    Examples
    --------
    >>> truth = torch.randn(2, 20)
    >>> moments = mra.compute_moments(mra.simulate(truth, 20_000, sigma=0.5, seed=0))
    >>> mra.check_fit(moments, truth).fits_data, mra.check_fit(moments, truth[:1]).fits_data
    (True, False)
    """
    if action is not None:
        return _under_action(moments, action, signals, weights, sigma, seed)
    sums = sums_of(moments)
    home, space = home_of(sums.packed.device), sums.space
    with torch.inference_mode(False), torch.no_grad():
        signals = in_double(check_signals(signals).detach()).cpu()
        if signals.shape[1:] != space.shape or signals.is_complex() > sums.pivot.is_complex():
            raise ValueError(
                f"signals must have shape (K, {', '.join(map(str, space.shape))}) and be real if "
                f"the data is, not {signals.dtype} of shape {tuple(signals.shape)}."
            )
        K = check_classes(len(signals))
        given = None if weights is None else in_double(check_weights(weights, K)).cpu()
        options = FitOptions(K=K, sigma=sigma, seed=seed).checked()  # type: ignore[arg-type]
        found = judge_given(checked_sums(sums.to("cpu")), space.analyse(signals), given, options)
    return FitCheck(
        **verdict_fields(found.verdict),
        expected_error=found.expected_error,
        sigma=found.sigma,
        weights=found.weights.to(home),
        _offset_factor=offset_factor(signals),
    )


def _under_action(
    moments: object,
    action: Action,
    signals: TensorLike,
    weights: TensorLike | None,
    sigma: Any,
    seed: int | None,
) -> FitCheck:
    central = central_of(moments, orbit_shape(action)[1:])
    with torch.inference_mode(False), torch.no_grad():
        signals = in_double(check_signals_of(action, signals).detach()).cpu()
        given = None if weights is None else check_weights(weights, len(signals))
        options = FitOptions(K=len(signals), sigma=sigma, weights=given, seed=seed).checked()
        fit = ActionSearch(action, central.for_search(3), options, Clock(), Monitor()).check(
            signals
        )
        return FitCheck(
            **verdict_fields(fit.verdict),
            expected_error=fit.expected_error,
            sigma=float(fit.flat.variance(fit.point).sqrt()),
            weights=fit.flat.weights(fit.point).to(home_of(central.mean.device)),
            _offset_factor=centred(signals, 1.0),
        )
