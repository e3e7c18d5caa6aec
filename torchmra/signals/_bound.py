"""The Cramér-Rao bound: the least error that the observations allow."""

import math

import torch

from .._util.checks import (
    TensorLike,
    check_count,
    check_number,
    check_signals,
    check_weights,
    in_double,
)
from .._util.devices import whatever_the_default
from ..mixture import Parameters
from ..orbits import Action, check_signals_of, least_error, refuse_with_action
from .likelihood import Information, InformationSettings, Unknowns, count_reals

_SETTINGS = InformationSettings(
    rows_per_unknown=1000, work=1e11, single_precision=0.0, most_unknowns=4096
)


@whatever_the_default
@torch.no_grad()
def cramer_rao_bound(
    signals: TensorLike,
    n: int,
    sigma: float,
    weights: TensorLike | None = None,
    *,
    subsample: bool = False,
    action: Action | None = None,
) -> float:
    """The least relative error of any unbiased estimate of ``signals`` from ``n`` observations.

    It bounds the root mean square of :func:`relative_error`, under the paper's model, if sigma is
    known and the weights are not. It falls as the root of ``n``. A biased estimate can do better
    than a bound above about 0.2. The observations are then too few, or the signals are not fixed to
    first order, as periodic ones are not.

    The Fisher information is averaged over simulated rows, always the same ones. That is exact in
    weak noise. In strong noise it is good to about 1%, or to 5% for a thousand numbers or more.

    Parameters
    ----------
    signals : Tensor or array
        ``(K, L)``, or ``(K, C, L)`` for channels, with at most 4,096 real numbers in all.
    n, sigma, weights
        As for :func:`simulate`. No weight may be zero.
    subsample : bool
        As for :func:`relative_error`. Give it for smooth signals in strong noise, whose position
        between samples the observations hardly fix.
    action : Action, optional
        As for :func:`simulate`. Whatever it learns is unknown too. The bound is good to about 2%,
        and infinite if no observations could determine the signals.

    Returns
    -------
    float
        To compare with :func:`relative_error` under the same ``subsample``. The ``expected_error``
        of a refined fit goes with ``subsample=True``.

    Examples
    --------
    >>> truth = torch.ones(1, 20).tril()
    >>> round(mra.cramer_rao_bound(truth, 2000, sigma=0.01), 4)  # sigma * sqrt(L / n) / |truth|
    0.001
    """
    signals = check_signals(signals) if action is None else check_signals_of(action, signals)
    signals = in_double(signals.detach()).cpu().resolve_conj().contiguous()
    n, sigma = check_count(n, "n"), check_number(sigma, "sigma")
    weights = check_weights(weights, len(signals)).cpu().double()
    if not weights.min() > 0:
        raise ValueError("A signal of weight 0 is never observed; leave it out.")
    if not (size := float(signals.norm())):
        raise ValueError("signals is all zeros, so no error is relative to it.")
    if action is not None:
        refuse_with_action(subsample=subsample)
        return least_error(action, signals, n, sigma, weights)
    if (reals := count_reals(signals)) > _SETTINGS.most_unknowns:
        raise ValueError(
            f"The signals have {reals:,} real numbers, above the limit of "
            f"{_SETTINGS.most_unknowns:,} for the Fisher information; use fewer or shorter ones."
        )
    if not sigma:
        return 0.0
    centred = signals - signals.mean((0, -1), True)
    # In weaker noise than this, only rounding would change the information.
    noise = max(sigma, 1e-8 * float(centred.abs().max()))
    at = Parameters(centred / noise, weights, 1.0)
    unknowns = Unknowns(
        weights=True, sigma=False, empty=torch.zeros(signals.shape[1:], dtype=torch.bool)
    )
    information = Information.of(at, unknowns, _SETTINGS)
    return sigma * math.sqrt(information.squared_error(subsample=subsample) / n) / size
