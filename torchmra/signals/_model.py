"""Signals and weights as trainable parameters."""

from copy import deepcopy
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._util.checks import (
    TensorLike,
    check_choice,
    check_classes,
    check_count,
    check_length,
    check_seed,
    check_weights,
)
from ..loss import Simplex, from_weights, import_geoopt, to_weights
from ._moments import Moments, mix


class HeteroMRAModel(nn.Module):
    """``K`` signals of length ``L`` and their mixing weights, as geoopt manifold parameters.

    Parameters
    ----------
    L, K : int
        The length and the number of the signals.
    weights : Tensor or array, optional
        ``(K,)``. If given they are fixed; otherwise they are learned, starting from uniform.
    simplex : {"sphere", "softmax"}
        Learned weights are the squares of a point on the unit sphere, or the softmax of logits.
    dtype : torch.dtype, optional
        The type of the signals, real or complex; torch's default type by default.
    seed : int, optional
        Seeds the standard Gaussian signals. By default they come from torch's global generator,
        like the parameters of any module.
    channels : int, optional
        Gives each signal so many channels, ``(K, C, L)``.

    Examples
    --------
    >>> model = mra.HeteroMRAModel(L=20, K=2)
    >>> loss = mra.MomentLoss(mra.compute_moments(torch.randn(100, 20)), sigma=0.5)
    >>> loss(model.signals, model.weights).backward()
    >>> [parameter.grad.shape for parameter in model.parameters()]
    [torch.Size([2, 20]), torch.Size([2])]
    """

    channels: int | None = None
    _signals: Tensor
    _weights: Tensor

    def __init__(
        self,
        L: int,
        K: int,
        weights: TensorLike | None = None,
        simplex: Simplex = "sphere",
        *,
        dtype: torch.dtype | None = None,
        seed: int | None = None,
        channels: int | None = None,
    ) -> None:
        super().__init__()
        check_choice(simplex, "simplex", "sphere", "softmax")
        self.L, self.K = check_length(L), check_classes(K)
        self._simplex = simplex if weights is None else None
        self.channels = None if channels is None else check_count(channels, "channels")
        geoopt, shape = import_geoopt(), (K, L) if channels is None else (K, channels, L)
        if seed is None:
            signals = torch.randn(shape, dtype=dtype)
        else:
            generator = torch.Generator().manual_seed(check_seed(seed))
            signals = torch.randn(shape, dtype=dtype, generator=generator, device="cpu")
            signals = signals.to(torch.get_default_device())
        start = check_weights(weights, K).detach().to(signals.real.dtype).to(signals.device)
        # RiemannianAdam does not converge on complex parameters, so the parts are kept apart.
        parts = torch.view_as_real(signals) if signals.is_complex() else signals
        self._signals = geoopt.ManifoldParameter(parts, manifold=geoopt.Euclidean())
        if weights is None:
            # geoopt has no sphere of one coordinate, and a lone weight is 1 at any point.
            manifold = geoopt.Sphere() if simplex == "sphere" and K > 1 else geoopt.Euclidean()
            self._weights = geoopt.ManifoldParameter(
                from_weights(start, simplex), manifold=manifold
            )
        else:
            self.register_buffer("_weights", start)

    def extra_repr(self) -> str:
        return f"L={self.L}, K={self.K}, weights={self._simplex or 'fixed'}"

    @property
    def signals(self) -> Tensor:
        """``(K, L)`` or ``(K, C, L)``. To set them, copy into this under ``torch.no_grad()``."""
        has_parts = self._signals.ndim == (3 if self.channels is None else 4)
        return torch.view_as_complex(self._signals) if has_parts else self._signals

    @property
    def weights(self) -> Tensor:
        """``(K,)``, on the simplex."""
        return self._weights if self._simplex is None else to_weights(self._weights, self._simplex)

    def forward(self, sigma: float | Tensor = 0.0) -> Moments:
        """Compute the model's exact moments: Eqs. (3.2) to (3.4).

        Parameters
        ----------
        sigma : float or Tensor
            The noise level.

        Returns
        -------
        Moments
            Differentiable in the signals and the weights.
        """
        return mix(self.signals, self.weights, sigma)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # geoopt's parameters lose their manifold in a plain deep copy.
        for parameter in self.parameters(recurse=False):
            if hasattr(parameter, "manifold") and id(parameter) not in memo:
                memo[id(parameter)] = import_geoopt().ManifoldParameter(
                    parameter.detach().clone(), parameter.manifold, parameter.requires_grad
                )
        copy = memo[id(self)] = type(self).__new__(type(self))
        vars(copy).update(deepcopy(self.__dict__, memo))
        return copy
