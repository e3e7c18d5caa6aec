"""The moments of a set of observations, as a value."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree

from .._checks import (
    Array,
    TensorLike,
    check_length,
    check_number,
    check_signals,
    check_weights,
    in_double,
    is_readable,
    widen,
)
from .._storage import PathLike, archive_writer, read_archive, write_files
from ._signals import SignalSpace, signal_space


@dataclass(frozen=True)
class Tally:
    """How many observations there were, the sum of their weights, and that of the squares."""

    count: int = 0
    mass: float = 0.0
    squares: float = 0.0

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(self.count + other.count, self.mass + other.mass, self.squares + other.squares)

    @property
    def effective(self) -> float:
        """The number of unweighted observations that would be as precise."""
        return self.mass**2 / self.squares


@dataclass(frozen=True, eq=False, repr=False)
class Moments:
    """Mean, power spectrum and bispectrum, averaged over observations or mixed over signals.

    They follow the paper: the DFT is unnormalised and the noise bias is left in. Get them from
    :func:`compute_moments`, :class:`MixedMoments`, :meth:`from_signals` or :meth:`load`.
    """

    _space: SignalSpace
    _packed: Tensor
    # Entries are those of the data less a pivot: cubes of a large offset would swamp the signal.
    _pivot: Tensor
    _tally: Tally | None

    @property
    def L(self) -> int:
        """The length of the signals."""
        return self._space.L

    @property
    def count(self) -> int | None:
        """The number of observations; ``None`` for exact moments."""
        return None if self._tally is None else self._tally.count

    @property
    def mean(self) -> Tensor:
        """``()``: the average of ``y^[0] / L``."""
        mean: Tensor = self._packed[..., 0] * self.L**-0.5
        return self._pivot + (mean if self._space.is_complex else mean.real)

    @property
    def power_spectrum(self) -> Tensor:
        """``(L,)``: the average of ``|y^[k]|^2``."""
        return self._space.full_power(self._about(0.0)) * self.L

    @property
    def bispectrum(self) -> Tensor:
        """``(L, L)``: the average of ``y^[k] conj(y^[l]) y^[l - k]``, built on each request."""
        k = torch.arange(self.L, device=self._packed.device).unsqueeze(1)
        return self._space.triples(self._about(0.0) * self.L**1.5, k, (k.T - k) % self.L)

    def __repr__(self) -> str:
        return f"Moments(L={self.L}, count={self.count}, complex={self._space.is_complex})"

    @classmethod
    def from_signals(
        cls, signals: TensorLike, weights: TensorLike | None = None, sigma: float | Tensor = 0.0
    ) -> "Moments":
        """The exact moments, as from infinitely many observations; differentiable.

        Parameters
        ----------
        signals, weights : Tensor or array
            ``(K, L)`` and ``(K,)``. The weights are uniform by default.
        sigma : float or Tensor
            The noise level. Complex noise is circular, with ``E|noise|^2 = sigma^2``.
        """
        signals = check_signals(signals)
        if not isinstance(sigma, Tensor):
            sigma = check_number(sigma, "sigma")
        elif is_readable(sigma):
            check_number(sigma, "sigma")
        return mix(signals, check_weights(weights, len(signals)), sigma)

    @staticmethod
    def merge(parts: Iterable["Moments"]) -> "Moments":
        """The moments of all the observations behind ``parts`` together."""
        parts = list(parts)
        tallies = [part._tally for part in parts if part._tally is not None]
        if not parts or len(tallies) < len(parts):
            raise ValueError("Merging takes one or more Moments of observations, none exact.")
        if len(lengths := {part.L for part in parts}) > 1:
            raise ValueError(f"Cannot merge moments of lengths {sorted(lengths)}; L must agree.")
        is_complex = any(part._space.is_complex for part in parts)
        parts = [part._double(is_complex) for part in parts]
        tally, pivot = sum(tallies, Tally()), parts[0]._pivot
        shares = [
            part._about(pivot.to(part._pivot.device)).to(pivot.device) * (own.mass / tally.mass)
            for part, own in zip(parts, tallies, strict=True)
        ]
        return Moments(parts[0]._space, sum(shares[1:], shares[0]), pivot, tally)

    def to(self, device: torch.device | str) -> "Moments":
        """These moments on another device, which is then where :func:`fit` works."""
        return replace(self, _packed=self._packed.to(device), _pivot=self._pivot.to(device))

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write an ``.npz`` file, atomically."""
        write_files({Path(path): archive_writer("moments", self._fields())}, overwrite=overwrite)

    @classmethod
    def load(cls, path: PathLike) -> "Moments":
        """Read a file that :meth:`save` or ``torchmra moments`` wrote."""
        with read_archive(path, "moments") as fields:
            return cls._from_fields(fields, path)

    def _about(self, pivot: Tensor | float) -> Tensor:
        """The packed entries of the data less ``pivot``."""
        return self._space.add_offset(self._packed, self._pivot - pivot)

    def _double(self, is_complex: bool = False) -> "Moments":
        """In double precision, and with ``is_complex`` in the table of complex signals."""
        space, packed, pivot = self._space, in_double(self._packed), in_double(self._pivot)
        if is_complex and not space.is_complex:
            space, packed, pivot = signal_space(self.L, True), space.as_complex(packed), pivot + 0j
        return Moments(space, packed, pivot, self._tally)

    def _check_single(self) -> None:
        if self._packed.ndim != 1:
            raise ValueError(
                f"These moments have batch dimensions {tuple(self._packed.shape[:-1])}; "
                "compute them from one (N, L) set of observations."
            )

    def _fields(self) -> dict[str, Any]:
        self._check_single()
        tally = {} if self._tally is None else vars(self._tally)
        return {"L": self.L, "packed": self._packed, "pivot": self._pivot, **tally}

    @classmethod
    def _from_fields(cls, fields: Mapping[str, Array], origin: object) -> "Moments":
        packed, pivot = torch.from_numpy(fields["packed"]), torch.from_numpy(fields["pivot"])
        space = signal_space(check_length(fields["L"].item()), pivot.is_complex())
        tally = None
        if "count" in fields:
            tally = Tally(int(fields["count"]), float(fields["mass"]), float(fields["squares"]))
        if not (
            packed.shape == (space.table.entries,)
            and packed.is_complex()
            and pivot.ndim == 0
            and (packed + pivot).isfinite().all()
            and (tally is None or min(tally.count, tally.mass, tally.squares) > 0)
        ):
            raise ValueError(f"{origin} holds damaged moments; compute them again.")
        return cls(space, packed, pivot, tally)


def mix(signals: Tensor, weights: Tensor, sigma: float | Tensor) -> Moments:
    """:meth:`Moments.from_signals` without the checks."""
    signals = widen(signals)
    weights = weights.to(signals.device, signals.real.dtype)
    space = signal_space(signals.shape[-1], signals.is_complex())
    pivot = (signals.mean(-1) * weights).sum(-1).detach()
    packed = space.table.contract(space.analyse(signals - pivot), weights)
    bias = space.table.noise_bias(packed, torch.ones_like(space.table.power(packed)))
    variance = widen(sigma) ** 2 if isinstance(sigma, Tensor) else sigma**2
    return Moments(space, packed + variance * bias, pivot, None)


# As a pytree, Moments can pass in and out of torch.func.vmap.
_pytree.register_pytree_node(
    Moments,
    lambda moments: ([moments._packed, moments._pivot], (moments._space, moments._tally)),
    lambda tensors, context: Moments(context[0], *tensors, context[1]),  # type: ignore[call-arg]
)
