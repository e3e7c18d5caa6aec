"""A model's parameters as one vector, with the geometry of any geoopt manifolds among them.

A gradient here is the cost's differential: its plain dot product with a step is the slope. geoopt's
``egrad2rgrad`` turns it into a direction, and that alone depends on a manifold's metric.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor


def manifold_of(parameter: Tensor) -> Any:
    """Its geoopt manifold, or ``None`` if it moves freely. This does not import geoopt."""
    manifold = getattr(parameter, "manifold", None)
    return None if getattr(manifold, "name", None) == "Euclidean" else manifold


class _Part(NamedTuple):
    parameter: Tensor
    values: Tensor
    """A view of it, in real numbers."""
    origin: Tensor
    manifold: Any
    places: slice

    @property
    def has_own_metric(self) -> bool:
        """Spheres and orthonormal matrices do with the metric of the space around them."""
        kind = type(self.manifold)
        return self.manifold is not None and kind.egrad2rgrad is not kind.proju

    def of(self, vectors: Tensor) -> Tensor:
        """``(m, *shape)``, from ``(m, n)``."""
        return vectors[:, self.places].reshape(-1, *self.values.shape).to(self.values)


class FlatParameters:
    """Vectors are ``(1, n)``, in at least single precision. A complex number takes two places."""

    def __init__(self, parameters: list[Tensor]) -> None:
        self._parts, start = [], 0
        for parameter in parameters:
            if (values := _as_reals(parameter.detach())).numel():
                places = slice(start, start := start + values.numel())
                part = _Part(parameter, values, values.clone(), manifold_of(parameter), places)
                self._parts.append(part)
        dtypes = (part.values.dtype for part in self._parts)
        self._dtype = reduce(torch.promote_types, dtypes, torch.float32)
        self._curved = [part for part in self._parts if part.has_own_metric]
        self.curved = [part.places for part in self._curved]
        """The places of each parameter whose manifold has a metric of its own."""

    def set_origin(self) -> None:
        """Later moves start from where the parameters are now."""
        for part in self._parts:
            part.origin.copy_(part.values)

    def return_to_origin(self) -> None:
        for part in self._parts:
            part.values.copy_(part.origin)

    def move(self, step: Tensor) -> None:
        """From the origin. On a manifold, the step's tangent part is retracted onto it."""
        for part in self._parts:
            origin, manifold, own = part.origin, part.manifold, part.of(step)[0]
            if manifold is None:
                torch.add(origin, own, out=part.values)
            elif part.has_own_metric:
                # Parallel transport gives the slope along a geodesic, not along any retraction.
                part.values.copy_(manifold.expmap(origin, manifold.proju(origin, own)))
            else:
                part.values.copy_(manifold.retr(origin, manifold.proju(origin, own)))

    def values(self) -> Tensor:
        return self._joined([part.values for part in self._parts])

    def magnitudes(self) -> Tensor:
        """For each place in a vector, the largest absolute value in its parameter."""
        return self._joined([p.values.abs().max().expand_as(p.values) for p in self._parts])

    def gradient(self) -> Tensor:
        """From ``.grad``, along the manifolds. It is zero for a parameter that has none."""
        gradients = []
        for part in self._parts:
            given = part.parameter.grad
            own = torch.zeros_like(part.values) if given is None else _as_reals(given.to_dense())
            if part.has_own_metric:
                own = _transposed(partial(part.manifold.proju, part.values), own)
            elif part.manifold is not None:
                own = part.manifold.proju(part.values, own)
            gradients.append(own)
        return self._joined(gradients)

    # On manifolds with a metric of their own. All other places stay as they are.

    def stride(self, step: Tensor) -> float:
        """The longest distance that any one point would move from the origin, in its own metric."""
        strides = [0.0]
        for part in self._curved:
            tangent = part.manifold.proju(part.origin, part.of(step)[0])
            strides.append(float(part.manifold.inner(part.origin, tangent, tangent).max()))
        return math.sqrt(max(strides))

    def steepest(self, gradient: Tensor) -> Tensor:
        """The direction in which the cost rises fastest at the origin."""
        # Lorentz's egrad2rgrad overwrites its argument.
        return self._mapped(gradient, lambda m, origin, _, own: m.egrad2rgrad(origin, own.clone()))

    def steps_here(self, steps: Tensor) -> Tensor:
        """``(m, n)``, transported from the origin to where the parameters are."""
        return self._mapped(steps, lambda m, origin, here, own: m.transp(origin, here, own))

    def gradients_here(self, gradients: Tensor) -> Tensor:
        """Likewise, so that their dot products with the steps are kept."""
        return self._mapped(
            gradients,
            lambda m, origin, here, own: _transposed(partial(m.transp, here, origin), own),
        )

    def gradient_at_origin(self) -> Tensor:
        """:meth:`gradient`, transported back."""
        return self._mapped(
            self.gradient(),
            lambda m, origin, here, own: _transposed(partial(m.transp, origin, here), own),
        )

    def _mapped(
        self, vectors: Tensor, change: Callable[[Any, Tensor, Tensor, Tensor], Tensor]
    ) -> Tensor:
        found = vectors.clone() if self._curved else vectors
        for part in self._curved:
            own = part.of(vectors)
            changed = change(
                part.manifold, part.origin.expand_as(own), part.values.expand_as(own), own
            )
            found[:, part.places] = changed.reshape(len(own), -1)
        return found

    def _joined(self, parts: list[Tensor]) -> Tensor:
        return torch.cat([own.reshape(1, -1).to(parts[0].device, self._dtype) for own in parts], 1)


@torch.enable_grad()
def _transposed(linear: Callable[[Tensor], Tensor], vector: Tensor) -> Tensor:
    """The transpose of a ``linear`` map, applied to ``vector``."""
    zero = torch.zeros_like(vector, requires_grad=True)
    return torch.autograd.grad(linear(zero), zero, vector)[0]


def _as_reals(values: Tensor) -> Tensor:
    return torch.view_as_real(values.resolve_conj()) if values.is_complex() else values
