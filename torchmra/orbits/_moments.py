"""The plain moments of observations. They do not depend on the action, so one pass serves all."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from .._util.checks import (
    Array,
    TensorLike,
    as_tensor,
    check_choice,
    check_count,
    check_finite,
    check_sigma,
    check_weights,
    in_double,
    widen,
    with_precision,
)
from .._util.devices import check_device, home_of, on, send
from .._util.face import inner
from .._util.hooks import constant_when_compiled, is_eager, register_pytree
from ..io import Sampler, Source, with_paths_listed
from ..moments import PublicMoments, Tally, stored_sums
from ._action import Action, Atoms, check_signals_of, orbit_shape

COMPONENTS = 64
"""By default. The third moment's memory and work grow as their cube."""
_TENSORS = "mean", "covariance", "third", "basis"
_MOST_COMPONENTS, _MOST_NUMBERS = 256, 4096
# Rows are summed in blocks that stay in cache, and several blocks at a time, one to a thread.
_BLOCK, _BLOCKS, _DEVICE_BLOCKS = 1024, 8, 128
# Of the strips in a pass. Wider ones waste more entries, and narrower ones take more calls.
_WIDTH = 4


def triples(rows: Tensor, weights: Tensor | None = None, width: int = 8) -> Tensor:
    """``(..., T)``: the weighted sums of ``y[i] y[j] y[k]`` for ``i <= j <= k`` over the rows.

    Each strip of ``width`` middle indices is one product of matrices, so few entries are wasted.
    """
    columns, P = rows.mT.contiguous(), rows.shape[-1]
    weighted = columns if weights is None else columns * weights.unsqueeze(-2)
    strips, scratch = [], None
    if weights is None and not rows.requires_grad and is_eager((rows,)):
        # In a pass, fresh memory for each strip would cost a third of the time.
        scratch = rows.new_empty(rows.numel() // P * (P // 2 + width) * width)

    def pairs(first: Tensor, second: Tensor) -> Tensor:
        first, second, out = first.unsqueeze(-2), second.unsqueeze(-3), None
        if scratch is not None:
            shape = (*first.shape[:-2], *second.shape[-2:])
            out = scratch[: math.prod(shape)].view(shape)
        return torch.mul(first, second, out=out).flatten(-3, -2).mT

    for start in range(0, P, width):
        low, high = columns[..., : start + width, :], columns[..., start:, :]
        middle = weighted[..., start : start + width, :]
        is_low = low.shape[-2] <= high.shape[-2]
        strip = (high @ pairs(low, middle)).mT if is_low else low @ pairs(middle, high)
        strips.append(strip.flatten(-2))
    return torch.cat(strips, -1)


@constant_when_compiled
def places(P: int, width: int = 8) -> Tensor:
    """``(P, P, P)``: where each entry of the third moment lies in :func:`triples`."""
    return _places(P, width)


@lru_cache(4)
def _places(P: int, width: int) -> Tensor:
    i, j, k = np.sort(np.indices((P, P, P), np.int32), 0)
    starts = np.arange(0, P, width)
    widths = np.minimum(width, P - starts)
    sizes, strip = (starts + widths) * widths * (P - starts), j // width
    within = (i * widths[strip] + j % width) * (P - starts[strip]) + k - starts[strip]
    with torch.inference_mode(False):
        return torch.from_numpy((sizes.cumsum() - sizes)[strip] + within)


def _three_ways(vector: Tensor, matrix: Tensor) -> Tensor:
    product = vector[..., :, None, None] * matrix[..., None, :, :]
    return product + product.movedim(-1, -3) + product.movedim(-3, -1)


@dataclass(frozen=True, eq=False)
class Central:
    """Moments about their own mean, since cubes of a large offset would swamp the signal."""

    mean: Tensor
    covariance: Tensor
    third: Tensor | None
    basis: Tensor | None
    """``(D, P)``, orthonormal: the third moment's coordinates, unless they are the samples."""
    tally: Tally | None
    is_clean: bool | None = None
    """As in ``Sums``."""

    @classmethod
    def of_rows(cls, rows: Tensor, weights: Tensor | None, plan: "MomentPlan") -> Self:
        """Of rows ``(..., n, D)``, with weights that sum to one."""
        n, third = rows.shape[-2], None
        shares = rows.new_full((n,), 1 / n) if weights is None else weights
        mean = shares.unsqueeze(-2) @ rows

        def total(term: Callable[[Tensor, Tensor | None], Tensor]) -> Tensor:
            if weights is not None:
                return term(rows - mean, weights)
            return _sum_blocks(rows, lambda blocks: term(blocks - mean.unsqueeze(-3), None)) / n

        covariance = total(lambda y, w: y.mT @ (y if w is None else w.unsqueeze(-1) * y))
        basis = plan.basis(covariance)
        if plan.order == 3:
            sums = total(lambda y, w: triples(y if basis is None else y @ basis, w, _WIDTH))
            third = sums[
                ..., on(places((rows if basis is None else basis).shape[-1], _WIDTH), sums)
            ]
        return cls(mean.squeeze(-2), covariance, third, basis, Tally.of(n))

    @classmethod
    def of_atoms(cls, atoms: Atoms, sigma: float | Tensor, plan: "MomentPlan") -> Self:
        """Noise that is symmetric adds nothing to the central third moment."""
        clean = cls.of_rows(atoms.values, atoms.probabilities, plan)
        noise = send(sigma, clean.mean.device) if isinstance(sigma, Tensor) else sigma
        covariance = clean.covariance + noise**2 * torch.ones_like(clean.mean).diag_embed()
        is_clean = not isinstance(sigma, Tensor) and sigma == 0
        return replace(clean, covariance=covariance, tally=None, is_clean=is_clean)

    @property
    def count(self) -> int | None:
        return None if self.tally is None else self.tally.count

    @property
    def effective(self) -> float | None:
        return None if self.tally is None else self.tally.effective

    @property
    def plan(self) -> "MomentPlan":
        """For more moments of the same kind."""
        components = self.mean.shape[-1] if self.basis is None else self.basis
        return MomentPlan(2 if self.third is None else 3, components)

    def about(self, point: Tensor | float) -> tuple[Tensor, Tensor, Tensor | None]:
        """The moments of the observations less ``point``."""
        first, covariance, basis = self.mean - point, self.covariance, self.basis
        second = covariance + first[..., :, None] * first[..., None, :]
        if self.third is None:
            return first, second, None
        offset = first if basis is None else first @ basis
        covariance = covariance if basis is None else basis.T @ covariance @ basis
        square = offset[..., :, None] * offset[..., None, :]
        return first, second, self.third + _three_ways(offset, covariance + square / 3)

    def check_alike(self, other: "Central") -> None:
        kinds = [f"order {own.plan.order} of {own.mean.shape[-1]} numbers" for own in (self, other)]
        if kinds[0] != kinds[1]:
            raise ValueError(f"Moments of {kinds[0]} and of {kinds[1]} differ; compute them alike.")
        ours, theirs = (
            own.basis if own.basis is None else own.basis.cpu() for own in (self, other)
        )
        if ours is None and theirs is None:
            return
        alike = ours is not None and theirs is not None and ours.shape == theirs.shape
        if not alike or (ours - theirs).abs().max() > 1e-6:  # type: ignore[operator]
            raise ValueError(
                "These third moments are in different bases. Compute the later ones with "
                "components=first.basis. Give a loss a model itself, and not its moments."
            )

    def __add__(self, other: "Central") -> "Central":
        if self.tally is None or other.tally is None or self.mean.ndim + other.mean.ndim > 2:
            raise ValueError("Exact moments, and those with batch dimensions, cannot be merged.")
        self.check_alike(other)
        ours = self.mapped(in_double)
        theirs, tally = other.mapped(in_double).to(ours.mean.device), self.tally + other.tally
        mean = ours.mean.lerp(theirs.mean, share := other.tally.mass / tally.mass)
        (_, a, b), (_, c, d) = ours.about(mean), theirs.about(mean)
        third = None if b is None or d is None else b.lerp(d, share)
        return replace(ours, mean=mean, covariance=a.lerp(c, share), third=third, tally=tally)

    def tensors(self) -> dict[str, Tensor]:
        return {name: own for name in _TENSORS if (own := getattr(self, name)) is not None}

    def mapped(self, change: Any) -> "Central":
        return replace(self, **{name: change(own) for name, own in self.tensors().items()})

    def to(self, device: torch.device | str) -> "Central":
        return self.mapped(lambda own: send(own, device))

    def with_precision(self, dtype: torch.dtype) -> "Central":
        return self.mapped(lambda own: with_precision(own, dtype))

    def for_search(self, order: int) -> "Central":
        """On the CPU, in double precision, without gradients, and of at most this order."""
        self.fields()
        own = self.mapped(lambda own: in_double(own.detach()).cpu().clone())
        for values in own.tensors().values():
            check_finite(values, "the moments")
        return own.of_order(order)

    def of_order(self, order: int) -> "Central":
        return replace(self, third=None, basis=None) if order == 2 else self

    def fields(self) -> dict[str, Any]:
        if self.mean.ndim > 1:
            raise ValueError("These moments have batch dimensions; give one set of observations.")
        return self.tensors() | (vars(self.tally) if self.tally else {})

    @classmethod
    def from_fields(cls, fields: Any, origin: object) -> Self:
        mean, covariance, third, basis = (
            torch.as_tensor(fields[name], device="cpu") if name in fields else None
            for name in _TENSORS
        )
        tally, D = None, math.prod(fields["mean"].shape)
        if "count" in fields:
            tally = Tally(int(fields["count"]), float(fields["mass"]), float(fields["squares"]))
        P = D if basis is None else basis.shape[-1]
        shapes = (D,), (D, D), (P, P, P), (D, P)
        pairs = zip((mean, covariance, third, basis), shapes, strict=True)
        is_sound = all(own is None or (own.shape == s and own.isfinite().all()) for own, s in pairs)
        if mean is None or covariance is None or not is_sound or (tally and tally.squares <= 0):
            raise ValueError(f"{origin} holds damaged moments; compute them again.")
        return cls(mean, covariance, third, basis, tally)


def _sum_blocks(rows: Tensor, term: Callable[[Tensor], Tensor]) -> Tensor:
    """``term`` sums over the rows of each of several blocks ``(..., B, n, D)``."""
    parts = []
    for part in rows.split(_BLOCK * (_BLOCKS if rows.is_cpu else _DEVICE_BLOCKS), -2):
        count = 1 if part.shape[-2] % _BLOCK else part.shape[-2] // _BLOCK
        parts.append(term(part.unflatten(-2, (count, -1))).sum(rows.ndim - 2))
    return sum(parts[1:], parts[0])


@dataclass(frozen=True, eq=False)
class MomentPlan:
    """Which moments to keep."""

    order: int = 3
    components: int | Tensor = COMPONENTS

    @classmethod
    def checked(cls, order: int, components: int | TensorLike | None, shape: Any) -> Self:
        check_choice(check_count(order, "order"), "order", 2, 3)  # type: ignore[arg-type]
        D = check_count(math.prod(shape), "The size of an observation", 1, _MOST_NUMBERS)
        if components is None or np.ndim(components) == 0:
            count = COMPONENTS if components is None else check_count(components, "components")
            return cls(order, check_count(min(count, D), "components", 1, _MOST_COMPONENTS))
        basis = in_double(as_tensor(components, "components").detach()).cpu()  # type: ignore[arg-type]
        fits = basis.ndim == 2 and len(basis) == D and basis.shape[1] <= _MOST_COMPONENTS
        if (
            not fits
            or not (basis.T @ basis - torch.eye(basis.shape[1], device="cpu")).norm() < 1e-4
        ):
            raise ValueError(
                f"components must be a count, or up to {_MOST_COMPONENTS} orthonormal columns of "
                f"length {D}, such as the basis of earlier moments."
            )
        return cls(order, basis)

    @classmethod
    def of_a_model(cls) -> Self:
        """A model does not know the data's basis, so it keeps all that it can."""
        return cls(3, _MOST_COMPONENTS)

    def basis(self, covariance: Tensor) -> Tensor | None:
        D, components = covariance.shape[-1], self.components
        if self.order == 2 or (isinstance(components, int) and components >= D):
            return None
        if isinstance(components, Tensor):
            return components.to(covariance.dtype).to(covariance.device)
        pooled = covariance.detach().reshape(-1, D, D).mean(0).cpu().nan_to_num()
        vectors: Tensor = torch.linalg.eigh(pooled).eigenvectors
        return vectors[:, -components:].flip(1).to(covariance.device)


@dataclass(frozen=True, eq=False, repr=False)
class PlainMoments(PublicMoments[Central]):
    """The first two or three moments of flattened observations, with the noise's part left in.

    They serve every :class:`Action`. Get them from :func:`compute_moments` or :class:`MixedMoments`
    with an action, or from the methods below, and not by calling this class.

    Examples
    --------
    >>> rows = torch.randn(100, 4, dtype=torch.float64)
    >>> moments = mra.compute_moments(rows, action=mra.actions.Shifts(4))
    >>> torch.allclose(moments.second, rows.T @ rows / 100), moments.third.shape
    (True, torch.Size([4, 4, 4]))
    """

    _KIND = "plain_moments"

    @property
    def first(self) -> Tensor:
        """``(D,)``: the average of ``y[i]``, for observations of ``D`` numbers."""
        return self._inner.mean

    @property
    def second(self) -> Tensor:
        """``(D, D)``: the average of ``y[i] y[j]``."""
        return replace(self._inner, third=None).about(0.0)[1]

    @property
    def third(self) -> Tensor | None:
        """``(D, D, D)``, or ``None`` for order 2. With a :attr:`basis`, it is of ``y @ basis``."""
        return self._inner.about(0.0)[2]

    @property
    def basis(self) -> Tensor | None:
        """``(D, P)``: the principal components that the third moment keeps; ``None`` for all."""
        return self._inner.basis

    def __repr__(self) -> str:
        D, order = self.first.shape[-1], self._inner.plan.order
        return f"PlainMoments(D={D}, order={order}, count={self.count})"

    @classmethod
    def from_arrays(
        cls,
        first: TensorLike,
        second: TensorLike,
        third: TensorLike | None = None,
        *,
        count: int | None,
    ) -> Self:
        """Take moments that were computed elsewhere, best in double precision.

        Parameters
        ----------
        first, second, third : Tensor or array
            ``(D,)``, ``(D, D)`` and ``(D, D, D)``: averages of products, with no mean taken out.
        count : int or None
            Of the observations; ``None`` for exact moments.

        Returns
        -------
        PlainMoments
            Of order 2 if there is no ``third``.
        """
        arrays = first, second, *([] if third is None else [third])
        given = [widen(as_tensor(own, "A moment")) for own in arrays]
        given[0], D = given[0].flatten(), given[0].numel()
        for order, own in enumerate(given, 1):
            check_finite(own, "the moments")
            fits = own.shape == (D,) * order and not own.is_complex()
            swaps = (own.transpose(0, axis) for axis in range(order))
            if not fits or any((own - other).norm() > 1e-4 * own.norm() for other in swaps):
                raise ValueError(f"Moment {order} must be real, symmetric and {(D,) * order}.")
        tally = None if count is None else Tally.of(check_count(count, "count"))
        mean, covariance = given[0], given[1] - given[0].outer(given[0])
        if torch.linalg.eigvalsh(covariance.detach().cpu())[0] < -1e-6 * float(given[1].norm()):
            raise ValueError("second is no average of y[i] y[j]; to a covariance, add the means'.")
        skew = (
            None if third is None else given[2] - _three_ways(mean, (2 * covariance + given[1]) / 3)
        )
        return cls(Central(mean, covariance, skew, None, tally))

    @classmethod
    def from_signals(
        cls,
        signals: TensorLike,
        weights: TensorLike | None = None,
        sigma: float | Tensor = 0.0,
        *,
        action: Action,
        order: int = 3,
        components: int | TensorLike | None = None,
    ) -> Self:
        """The exact moments, as from infinitely many observations.

        Parameters
        ----------
        signals, weights, sigma, action
            As for :func:`simulate`.
        order, components
            As for :func:`compute_moments`.

        Returns
        -------
        PlainMoments
            Gradients reach the signals, the weights, sigma and the action through them.
        """
        signals, shape = widen(check_signals_of(action, signals)), orbit_shape(action)[1:]
        atoms = Atoms.of(action, signals, check_weights(weights, len(signals)))
        plan = MomentPlan.checked(order, components, shape)
        return cls(Central.of_atoms(atoms, check_sigma(sigma), plan))

    @classmethod
    def _merged(cls, parts: list[Central]) -> Central:
        if not parts:
            raise ValueError("Give at least one set of moments to merge.")
        return sum(parts[1:], parts[0])

    @classmethod
    def _from_fields(cls, fields: Mapping[str, Array], origin: object) -> Central:
        return Central.from_fields(fields, origin)


def _flatten(moments: PlainMoments) -> tuple[list[Tensor], Any]:
    own = inner(moments)
    return list(own.tensors().values()), (list(own.tensors()), own.tally, own.is_clean)


def _unflatten(tensors: Any, context: Any) -> PlainMoments:
    own = {"third": None, "basis": None} | dict(zip(context[0], tensors, strict=True))
    return PlainMoments(Central(**own, tally=context[1], is_clean=context[2]))  # type: ignore[arg-type]


# As a pytree, they can pass in and out of torch.func.vmap.
register_pytree(PlainMoments, _flatten, _unflatten)


def central_of(moments: object, shape: tuple[int, ...] | None = None) -> Central:
    """Of an argument that a user gave, for observations of this ``shape``."""
    if not isinstance(moments, PlainMoments):
        raise TypeError(
            f"An action needs PlainMoments, not {type(moments).__name__}; get them from "
            "compute_moments(source, action=action)."
        )
    if shape is not None and (D := inner(moments).mean.shape[-1]) != math.prod(shape):
        raise ValueError(
            f"The moments are of observations of {D} numbers, but the action makes ones of shape "
            f"{shape}. Give the action the shape of a signal."
        )
    return inner(moments)


def refuse_without_action(source: object, order: int = 3, components: object = None) -> None:
    if isinstance(source, PlainMoments) or order != 3 or components is not None:
        raise ValueError(
            "Plain moments, order and components need an action. For cyclic shifts, give "
            "action=mra.actions.Shifts(L)."
        )


def refuse_with_action(**are_given: object) -> None:
    if names := [name for name, is_given in are_given.items() if is_given]:
        raise ValueError(
            f"{names[0]} is for even cyclic shifts, and does not go with an action. Leave it out, "
            "and write what it stands for into the orbit."
        )


# The pass.


def read(source: Any, action: Action, device: torch.device | str | None) -> Source | Central:
    """What a caller gave: observations, moments, or files of either."""
    shape, source = orbit_shape(action)[1:], with_paths_listed(source)
    if (moments := stored_sums(source, PlainMoments, "plain_moments")) is not None:
        central_of(PlainMoments(moments), shape)
        return moments if device is None else moments.to(home_of(check_device(device)))
    if hasattr(source, "shape"):
        cut: Any = getattr(action, "cut", None)
        if cut is not None and math.prod(source.shape) == max(source.shape) > math.prod(shape):
            source = cut(as_tensor(source, "The recording").flatten())
        if isinstance(source, Tensor | np.ndarray):
            flattened(source[:0], shape)
    return Source(source, len(shape), device=device)


def flattened(rows: Any, shape: tuple[int, ...]) -> Tensor:
    """``(..., n, D)``."""
    rows = as_tensor(rows, "The observations")
    if rows.ndim <= len(shape) or rows.shape[-len(shape) :] != shape or rows.is_complex():
        raise ValueError(
            f"This action makes real observations (N, {', '.join(map(str, shape))}), but these are "
            f"{rows.dtype} of shape (N, {', '.join(map(str, rows.shape[1:]))}). Check its orbit. "
            "Under Windows, give one array, or batches from its method cut."
        )
    return torch.flatten(rows, -len(shape))


def rows_of(source: Source, shape: tuple[int, ...], sampler: Sampler | None) -> Iterator[Tensor]:
    """One pass, in batches ``(n, D)`` of the device's best precision."""
    count = 0
    for batch in source.joined_batches():
        if len(batch.values):
            rows, count = widen(flattened(batch.values, shape)), count + 1
            batch.check()
            if sampler is not None:
                sampler.add(batch)
            yield rows
    if not count:
        raise ValueError("The source has no observations; give it at least one valid row.")


def accumulated(
    total: Central | None, rows: Tensor, plan: MomentPlan, weights: Tensor | None = None
) -> Central:
    """With ``rows`` added. The first rows fix the basis."""
    shares, tally = None, Tally.of(len(rows))
    if weights is not None:
        tally = Tally(len(rows), float(weights.sum()), float(weights.square().sum()))
        shares = weights / tally.mass
    part = Central.of_rows(rows, shares, total.plan if total else plan)
    part = replace(part.mapped(in_double), tally=tally)
    if not all(own.sum().isfinite() for own in part.tensors().values()):
        raise ValueError("The observations are so large that their cubes overflow; rescale.")
    return part if total is None else total + part


@torch.no_grad()
def measure(
    source: Source, shape: tuple[int, ...], plan: MomentPlan, sampler: Sampler | None = None
) -> Central:
    total = None
    for rows in rows_of(source, shape, sampler):
        total = accumulated(total, rows, plan)
    assert total is not None
    return total.to(source.home)
