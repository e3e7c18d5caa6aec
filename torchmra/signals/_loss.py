"""The misfit between a mixture of signals and measured moments, as a layer."""

from dataclasses import replace

import torch
from torch import Tensor

from .._util.checks import TensorLike, as_tensor, check_choice, check_not_empty, check_number
from .._util.devices import on
from .._util.face import inner
from ..loss import InvariantLoss, Misfit, Problem, Weighting, plain_target, whitened_target
from ..moments import Sums
from ..optim import FitOptions, make_problem
from ._moments import Moments, signal_space_of
from ._space import SignalSpace


class MomentLoss(InvariantLoss):
    """How far the moments of a mixture of signals are from measured ones: Eq. (3.5).

    Parameters
    ----------
    moments : Moments
        The measured moments. If they came from calling :class:`MixedMoments`, gradients reach the
        observations, and their batch dimensions broadcast against those of the signals.
    sigma : float or Tensor
        The noise level. A parameter is registered as one, and so can be learned.
    weighting : {"whitened", "paper"}
        ``"whitened"`` takes out the mean and divides each frequency by the root of its measured
        power, so it suits any scale, offset and spectrum. ``"paper"`` gives the values of
        :func:`torchmra.reference.cost`.
    P : float, optional
        The height of the signals' power spectrum that the paper's cost assumes; ``L`` by default.

    Examples
    --------
    >>> truth = torch.randn(2, 20)
    >>> loss = mra.MomentLoss(mra.Moments.from_signals(truth, sigma=0.5), sigma=0.5)
    >>> float(loss(truth.roll(3, -1))) < 1e-6 < float(loss(torch.randn(2, 20)))
    True
    """

    def __init__(
        self,
        moments: Moments,
        sigma: float | Tensor,
        weighting: Weighting = "whitened",
        *,
        P: float | None = None,
    ) -> None:
        if not isinstance(moments, Moments):
            raise TypeError(
                f"moments must be a Moments, not {type(moments).__name__}; see compute_moments."
            )
        check_choice(weighting, "weighting", "whitened", "paper")
        sums = inner(moments)
        target = plain_target(sums) if weighting == "paper" else whitened_target(sums)
        super().__init__(Misfit(sums.space.table), target, sigma)
        self._space, self._weighting = signal_space_of(sums), weighting
        self._P = moments.L if P is None else check_number(P, "P", positive=True)
        if weighting == "paper":
            multiplicity = one_channel(sums).multiplicity(self._entry_weights)
            self.register_buffer("_entry_weights", multiplicity, persistent=False)

    def extra_repr(self) -> str:
        return f"L={self._space.L}, weighting={self._weighting!r}"

    def forward(
        self,
        signals: TensorLike,
        weights: TensorLike | None = None,
        sigma: float | Tensor | None = None,
    ) -> Tensor:
        """Compute the cost of a mixture.

        Parameters
        ----------
        signals : Tensor or array
            ``(..., K, L)``, or ``(..., K, C, L)`` for moments of channels.
        weights : Tensor or array, optional
            ``(..., K)``; uniform by default.
        sigma : float or Tensor, optional
            ``()`` or ``(...)``: used in place of the module's own.

        Returns
        -------
        Tensor
            ``(...)``, in the precision of ``signals`` but at least single.
        """
        signals, space = as_tensor(signals, "signals"), self._space
        rank = len(space.shape)
        if (
            signals.ndim <= rank
            or signals.shape[-rank:] != space.shape
            or not signals.shape[-rank - 1]
        ):
            raise ValueError(
                f"signals must have shape (..., K, {', '.join(map(str, space.shape))}) with "
                f"K >= 1, not {tuple(signals.shape)}."
            )
        check_not_empty(signals, "signals")
        if signals.is_complex() and not space.is_complex:
            raise ValueError("The moments are of real data, so the signals must be real too.")
        return self._misfit.forward(self._inputs(space.analyse(signals), weights, sigma))

    def _whiten(self, coefficients: Tensor) -> Tensor:
        return coefficients if self._weighting == "paper" else super()._whiten(coefficients)

    def _weights(self, variance: Tensor) -> Tensor:
        weights = super()._weights(variance)
        if self._weighting == "whitened":
            return weights
        degree = on(self._misfit.table.degree, weights)
        return paper_weights(weights, degree, self._space.L, self._P, variance)


# The paper's own weights for the cost, from Eq. (3.5).


def paper_weights(
    multiplicity: Tensor, degree: Tensor, L: int, P: float, variance: Tensor
) -> Tensor:
    """``(..., T)`` weights of the paper's cost, as published, for ``sigma^2`` ``(..., 1)``.

    Its published scale is ``(sigma^4 L^2 + 3 P^2) / (2 L^2)``; the paper's text omits the ``L^2``.
    """
    noise = variance * L
    third = (noise * noise + 3 * P**2) / 2
    first, second = third / L, third / (noise + 2 * P)
    factors = torch.cat([first, first, second, torch.full_like(first, L / 2)], -1)
    return multiplicity * factors.index_select(-1, degree)


def one_channel(sums: Sums) -> SignalSpace:
    if not isinstance(sums.space, SignalSpace):
        raise ValueError("The paper's weighting is for one channel; use the whitened one.")
    return sums.space


def paper_problem(sums: Sums, options: FitOptions) -> Problem:
    space, problem = one_channel(sums), make_problem(sums, options, target=plain_target(sums))
    multiplicity = space.multiplicity(problem.entry_weights)
    degree = on(space.table.degree, multiplicity)
    variance = multiplicity.new_tensor([problem.largest_variance()])
    weights = paper_weights(multiplicity, degree, space.L, space.L, variance)
    return replace(problem, entry_weights=weights, reweight=False)
