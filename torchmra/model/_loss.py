"""The misfit between a mixture of signals and measured moments, as a layer."""

import torch
from torch import Tensor, nn

from .._checks import TensorLike, as_tensor, check_number, is_readable
from ..moments import Moments, Table, on
from ._misfit import misfit
from ._target import Target, Weighting, paper_weights, signal_target, whitened_weights


class InvariantLoss(nn.Module):
    """The weighted squared misfit of coefficients; subclasses supply the transform."""

    sigma: Tensor
    _values: Tensor
    _bias: Tensor
    _offset: Tensor
    _gains: Tensor
    _entry_weights: Tensor

    def __init__(self, table: Table, target: Target, sigma: float | Tensor) -> None:
        super().__init__()
        self._table = table
        if not isinstance(sigma, Tensor):
            sigma = target.amplitude.new_full((), check_number(sigma, "sigma"))
        elif is_readable(sigma):
            check_number(sigma.min(), "sigma")
        if isinstance(sigma, nn.Parameter):
            self.sigma = sigma
        else:
            self.register_buffer("sigma", sigma.clone())
        # Real and imaginary parts lie side by side, since .to(dtype) mangles complex buffers.
        for name in ("values", "bias", "offset"):
            parts = torch.view_as_real(getattr(target, name).resolve_conj())
            self.register_buffer(f"_{name}", parts.clone())
        self.register_buffer("_gains", target.amplitude.reciprocal().unsqueeze(-2))
        weights = whitened_weights(table, target.amplitude)
        self.register_buffer("_entry_weights", weights, persistent=False)

    def _misfit(
        self, coefficients: Tensor, weights: TensorLike | None, sigma: float | Tensor | None
    ) -> Tensor:
        K, like = coefficients.shape[-2], coefficients.real
        if weights is None:
            weights = like.new_full((K,), 1 / K)
        weights = as_tensor(weights, "weights").to(like.device, like.dtype)
        if weights.shape[-1:] != (K,):
            raise ValueError(f"weights must have shape (..., {K}), not {tuple(weights.shape)}.")
        if sigma is None:
            sigma = self.sigma
        elif not isinstance(sigma, Tensor):
            sigma = like.new_full((), check_number(sigma, "sigma"))
        variance = sigma.to(like.dtype).square().unsqueeze(-1)
        wanted = torch.addcmul(
            self._values.to(like.dtype), variance.unsqueeze(-1), self._bias.to(like.dtype), value=-1
        )
        inputs = self._whiten(coefficients), weights, torch.view_as_complex(wanted)
        return misfit(self._table, *inputs, self._weights(variance))

    def _whiten(self, coefficients: Tensor) -> Tensor:
        dtype = coefficients.real.dtype
        offset = torch.view_as_complex(self._offset.to(dtype)).unsqueeze(-2)
        return (coefficients - offset) * self._gains.to(dtype)

    def _weights(self, variance: Tensor) -> Tensor:
        return self._entry_weights.to(variance.dtype)


class MomentLoss(InvariantLoss):
    """How far the moments of a mixture of signals are from ``moments``.

    Parameters
    ----------
    moments : Moments
        The target. If it came from calling :class:`MixedMoments`, gradients reach the
        observations, and its batch dimensions broadcast against those of the signals.
    sigma : float or Tensor
        The noise level. A parameter is registered as one, and so can be learned.
    weighting : {"whitened", "paper"}
        ``"whitened"`` takes out the mean and divides each frequency by the root of its mixed
        power, so it suits any scale, offset and spectrum. ``"paper"`` is the paper's cost.
    P : float, optional
        The height of the signals' power spectrum that the paper's cost assumes; ``L`` by default.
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
        super().__init__(moments._space.table, signal_target(moments, weighting), sigma)
        self._space, self._weighting = moments._space, weighting
        self._P = moments.L if P is None else check_number(P, "P", positive=True)
        if weighting == "paper":
            multiplicity = self._space.multiplicity(self._entry_weights)
            self.register_buffer("_entry_weights", multiplicity, persistent=False)

    def extra_repr(self) -> str:
        return f"L={self._space.L}, weighting={self._weighting!r}"

    def forward(
        self,
        signals: TensorLike,
        weights: TensorLike | None = None,
        sigma: float | Tensor | None = None,
    ) -> Tensor:
        """The cost, ``(...)``, in the precision of ``signals`` but at least single.

        Parameters
        ----------
        signals, weights : Tensor
            ``(..., K, L)`` and ``(..., K)``. The weights are uniform by default.
        sigma : float or Tensor, optional
            ``()`` or ``(...)``: used in place of the module's own.
        """
        signals, space = as_tensor(signals, "signals"), self._space
        if signals.ndim < 2 or signals.shape[-1] != space.L or signals.shape[-2] == 0:
            raise ValueError(
                f"signals must have shape (..., K, {space.L}) with K >= 1, "
                f"not {tuple(signals.shape)}."
            )
        if signals.is_complex() and not space.is_complex:
            raise ValueError("The moments are of real data, so the signals must be real too.")
        return self._misfit(space.analyse(signals), weights, sigma)

    def _whiten(self, coefficients: Tensor) -> Tensor:
        return coefficients if self._weighting == "paper" else super()._whiten(coefficients)

    def _weights(self, variance: Tensor) -> Tensor:
        weights = super()._weights(variance)
        if self._weighting == "whitened":
            return weights
        degree = on(self._table.degree, weights)
        return paper_weights(weights, degree, self._space.L, self._P, variance)
