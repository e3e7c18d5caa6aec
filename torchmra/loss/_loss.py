"""The misfit between a mixture in any space and measured moments, as a layer."""

import torch
from torch import Tensor, nn

from .._util.checks import TensorLike, as_tensor, check_not_empty, check_number
from .._util.devices import Portable, send
from .._util.hooks import is_readable
from ._residual import Misfit, MisfitInputs
from ._target import Target, whitened_weights


class InvariantLoss(Portable):
    """The weighted squared misfit of coefficients; subclasses supply the transform."""

    sigma: Tensor
    _values: Tensor
    _bias: Tensor
    _offset: Tensor
    _gains: Tensor
    _entry_weights: Tensor

    def __init__(self, misfit: Misfit, target: Target, sigma: float | Tensor) -> None:
        super().__init__()
        self._misfit = misfit
        if not isinstance(sigma, Tensor):
            sigma = target.amplitude.new_full((), check_number(sigma, "sigma"))
        elif is_readable(sigma):
            check_number(sigma.min(), "sigma")
        if isinstance(sigma, nn.Parameter):
            self.sigma = sigma
        else:
            self.register_buffer("sigma", send(sigma, target.values.device).clone())
        # Real and imaginary parts lie side by side, since .to(dtype) mangles complex buffers.
        for name in ("values", "bias", "offset"):
            parts = torch.view_as_real(getattr(target, name).resolve_conj())
            self.register_buffer(f"_{name}", parts.clone())
        self.register_buffer("_gains", target.amplitude.reciprocal().unsqueeze(-2))
        weights = whitened_weights(misfit.table, target.amplitude)
        self.register_buffer("_entry_weights", weights, persistent=False)

    def _inputs(
        self, coefficients: Tensor, weights: TensorLike | None, sigma: float | Tensor | None
    ) -> MisfitInputs:
        K, dtype, device = coefficients.shape[-2], _real_type(coefficients), coefficients.device
        if weights is None:
            weights = torch.full((K,), 1 / K, dtype=dtype, device=device)
        weights = as_tensor(weights, "weights").to(dtype).to(device)
        if weights.shape[-1:] != (K,):
            raise ValueError(f"weights must have shape (..., {K}), not {tuple(weights.shape)}.")
        check_not_empty(weights, "weights")
        if sigma is None:
            sigma = self.sigma
        elif not isinstance(sigma, Tensor):
            sigma = weights.new_full((), check_number(sigma, "sigma"))
        check_not_empty(sigma, "sigma")
        variance = sigma.to(dtype).to(device).square().unsqueeze(-1)
        wanted = torch.addcmul(
            self._values.to(dtype), variance.unsqueeze(-1), self._bias.to(dtype), value=-1
        )
        whitened, wanted = self._whiten(coefficients), torch.view_as_complex(wanted)
        return MisfitInputs(whitened, weights, wanted, self._weights(variance))

    def _whiten(self, coefficients: Tensor) -> Tensor:
        dtype = _real_type(coefficients)
        offset = torch.view_as_complex(self._offset.to(dtype)).unsqueeze(-2)
        return (coefficients - offset) * self._gains.to(dtype)

    def _weights(self, variance: Tensor) -> Tensor:
        return self._entry_weights.to(variance.dtype)


def _real_type(coefficients: Tensor) -> torch.dtype:
    """``coefficients.real.dtype``, without the two operations that autograd would record."""
    return torch.float64 if coefficients.dtype == torch.complex128 else torch.float32
