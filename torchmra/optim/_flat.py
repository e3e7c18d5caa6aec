"""A model's parameters as one real vector, which moves along their manifolds."""

from functools import reduce
from typing import Any

import torch
from torch import Tensor


def manifold_of(parameter: Tensor) -> Any:
    """Its geoopt manifold, or ``None`` if it moves freely. This does not import geoopt."""
    manifold = getattr(parameter, "manifold", None)
    return None if getattr(manifold, "name", None) == "Euclidean" else manifold


class FlatParameters:
    """Vectors are ``(1, n)``, in at least single precision. A complex number takes two places."""

    def __init__(self, parameters: list[Tensor]) -> None:
        self._parameters = parameters
        self._manifolds = [manifold_of(parameter) for parameter in parameters]
        self._values = [_as_reals(parameter.detach()) for parameter in parameters]
        self._sizes = [values.numel() for values in self._values]
        self._dtype = reduce(torch.promote_types, (v.dtype for v in self._values), torch.float32)
        self.set_origin()

    def set_origin(self) -> None:
        """Later moves start from where the parameters are now."""
        self._origins = [values.clone() for values in self._values]

    def return_to_origin(self) -> None:
        for values, origin in zip(self._values, self._origins, strict=True):
            values.copy_(origin)

    def move(self, step: Tensor) -> None:
        """From the origin. On a manifold, the step's tangent part is retracted onto it."""
        parts = step[0].split(self._sizes)
        for values, origin, manifold, part in zip(
            self._values, self._origins, self._manifolds, parts, strict=True
        ):
            part = part.view(origin.shape).to(origin)
            if manifold is None:
                torch.add(origin, part, out=values)
            else:
                values.copy_(manifold.retr(origin, manifold.proju(origin, part)))

    def magnitudes(self) -> Tensor:
        """For each place in a vector, the largest absolute value in its parameter."""
        parts = [v.abs().max().expand(v.numel()) for v in self._values if v.numel()]
        return torch.cat([part.to(parts[0].device, self._dtype) for part in parts])[None]

    def gradient(self) -> Tensor:
        """The Riemannian gradient, from ``.grad``. It is zero for a parameter that has none."""
        parts = []
        for parameter, values, manifold in zip(
            self._parameters, self._values, self._manifolds, strict=True
        ):
            if parameter.grad is None:
                part = torch.zeros_like(values)
            else:
                part = _as_reals(parameter.grad.to_dense())
                part = part if manifold is None else manifold.egrad2rgrad(values, part)
            parts.append(part.reshape(1, -1).to(self._values[0].device, self._dtype))
        return torch.cat(parts, 1)


def _as_reals(values: Tensor) -> Tensor:
    return torch.view_as_real(values.resolve_conj()) if values.is_complex() else values
