"""Images under rotation, as the coefficients of their eigenimages."""

import math
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor

from .._util.checks import Array
from .._util.devices import widest
from ..moments import Space, Sums, Table
from ._metrics import ImageSubject
from ._settings import EigenimageSettings
from .basis import Components, Spectra, SteerableBasis
from .optics import Optics


@dataclass(frozen=True, eq=False)
class ImageSpace(ImageSubject, Space):
    basis: SteerableBasis
    ranks: list[int]
    """How many eigenimages each angular frequency has."""
    spectra: Spectra
    pixel_size: float | None
    optics: Optics
    """The basis and the spectra are of the images after their whitening."""
    _copies: dict[torch.device, SteerableBasis] = field(default_factory=dict, init=False)

    # The eigenimages were chosen on the same images, so the weak ones hold more than their noise.
    tolerance = 0.1

    @classmethod
    def build(
        cls,
        centre: Tensor,
        parts: Tensor,
        ranks: list[int],
        spectra: Spectra,
        pixel_size: float | None,
        optics: Optics,
    ) -> Self:
        frequencies = [k for k, _ in _in_order(ranks)]
        basis, table = SteerableBasis(centre, parts, frequencies), Table.of_frequencies(frequencies)
        rest = basis, ranks, spectra, pixel_size, optics
        return cls(tuple(centre.shape), torch.tensor(frequencies), table, *rest)

    @classmethod
    def of_components(cls, found: Components, ranks: list[int], pixel_size: float | None) -> Self:
        images = torch.stack([found.eigenimage(k, rank) for k, rank in _in_order(ranks)])
        parts = torch.stack([images.real, -images.imag], 1).flatten(0, 1)
        return cls.build(
            found.centre(), parts, ranks, found.spectra, pixel_size, Optics(len(found.mean))
        )

    @classmethod
    def from_fields(cls, fields: Mapping[str, Array], origin: object) -> Self:
        centre, parts, values = (
            torch.from_numpy(fields[n]) for n in ("centre", "parts", "eigenvalues")
        )
        ranks, sizes = fields["ranks"].tolist(), fields["sizes"].tolist()
        if not (
            centre.ndim == 2
            and parts.shape == (2 * sum(ranks), *centre.shape)
            and len(ranks) == len(sizes)
            and values.shape == (sum(sizes),)
            and all(0 <= rank <= size for rank, size in zip(ranks, sizes, strict=True))
            and all(array.isfinite().all() for array in (centre, parts, values))
        ):
            raise ValueError(f"{origin} holds a damaged basis; compute the moments again.")
        count, fine = int(fields["basis_count"]), float(fields["quiet_variance"])
        pixel_size = float(fields["pixel_size"]) if "pixel_size" in fields else None
        spectra = Spectra(list(values.split(sizes)), count, fine, EigenimageSettings())
        optics = Optics.from_fields(fields, len(centre), origin)
        return cls.build(centre, parts, ranks, spectra, pixel_size, optics)

    def fields(self) -> dict[str, Any]:
        spectra = self.spectra
        return {
            "centre": self.basis.centre,
            "parts": self.basis.parts,
            "ranks": torch.tensor(self.ranks),
            "sizes": torch.tensor([len(eigenvalues) for eigenvalues in spectra.values]),
            "eigenvalues": torch.cat(spectra.values),
            "basis_count": spectra.count,
            "quiet_variance": spectra.quiet_variance,
            "pixel_size": self.pixel_size,
        } | self.optics.fields()

    @property
    def sigma(self) -> float:
        """The noise's deviation, however many ways the images vary in."""
        # Signal can only raise either estimate.
        return math.sqrt(max(min(self.spectra.quiet_variance, self.spectra.variance()), 0.0))

    def plain_basis(self) -> SteerableBasis:
        """The one that gives the same coefficients from images that are not yet whitened."""
        parts = replace(self.optics, level=0.0).whitened(self.basis.parts)
        centre = self.optics.coloured(self.basis.centre)
        return SteerableBasis(centre.clone(), parts.clone(), self.basis.frequencies)

    def analyse(self, observations: Tensor) -> Tensor:
        if observations.shape[-2:] != self.shape or observations.is_complex():
            raise ValueError(
                f"The basis is of real images of shape {self.shape}, but these are "
                f"{observations.dtype} of shape {tuple(observations.shape[-2:])}."
            )
        return self._basis_on(observations.device).forward(observations)

    def synthesise(self, coefficients: Tensor) -> Tensor:
        return self._basis_on(coefficients.device).synthesise(coefficients)

    def render(self, coefficients: Tensor) -> Tensor:
        return self.optics.coloured(self.synthesise(coefficients))

    def join(self, other: Space) -> Space:
        if not isinstance(other, ImageSpace):
            return super().join(other)
        if not self.agrees(other):
            raise ValueError(
                "Cannot merge moments of images in different bases. Compute the first, and then "
                "the others in its basis: basis=first in Python, or --basis FIRST.npz."
            )
        optics = self.optics.join(other.optics)
        return self if optics is self.optics else replace(self, optics=optics)

    def agrees(self, other: "ImageSpace") -> bool:
        ours, theirs = self.basis, other.basis
        same = torch.equal(ours.parts, theirs.parts) and torch.equal(ours.centre, theirs.centre)
        return same and self.ranks == other.ranks

    def missed_energy(self) -> float:
        return self.spectra.missed_energy(self.ranks)

    def _basis_on(self, device: torch.device) -> SteerableBasis:
        if device.type != "cpu" and device not in self._copies:
            self._copies[device] = deepcopy(self.basis).to(device, widest(device))
        return self._copies.get(device, self.basis)


def restricted(sums: Sums, ranks: list[int], most_entries: int | None = None) -> Sums:
    """The moments of the leading ``ranks`` of eigenimages, or of fewer to keep to a size."""
    whole = sums.space
    assert isinstance(whole, ImageSpace)
    ranks = [min(pair) for pair in zip(ranks, whole.ranks, strict=True)]
    if most_entries is not None:
        ranks = within_size(ranks, whole.spectra, most_entries)
    if ranks == whole.ranks:
        return sums
    check_ranks(ranks, whole.spectra)
    kept = torch.tensor([i for i, (k, r) in enumerate(_in_order(whole.ranks)) if r < ranks[k]])
    parts = whole.basis.parts.unflatten(0, (-1, 2))[kept].flatten(0, 1)
    rest = whole.spectra, whole.pixel_size, whole.optics
    space = ImageSpace.build(whole.basis.centre, parts, ranks, *rest)
    places = space.table.places_in(whole.table, kept).to(sums.packed.device)
    return Sums(space, sums.packed[places], sums.pivot, sums.tally)


def within_size(ranks: list[int], spectra: Spectra, most_entries: int) -> list[int]:
    """``ranks`` less the weakest components, so that their table has about ``most_entries``."""
    ranks = list(ranks)

    def entries() -> int:
        counts = torch.tensor(ranks).double()
        pairs = torch.nn.functional.conv1d(
            counts[None], counts.flip(0)[None, None], padding=len(ranks) - 1
        )
        return int(pairs[0, : len(ranks)] @ counts / 2)

    while entries() > most_entries:
        last = {k: float(spectra.values[k][rank - 1]) for k, rank in enumerate(ranks) if rank}
        ranks[min(last, key=last.__getitem__)] -= 1
    return ranks


def check_ranks(ranks: list[int], spectra: Spectra) -> None:
    if not any(ranks):
        raise ValueError(
            f"Nothing in these {spectra.count:,} images stands above noise of sigma = "
            f"{spectra.variance() ** 0.5:.3g}. Use more images, and check that they are centred "
            "and that sigma is right."
        )


def _in_order(ranks: list[int]) -> list[tuple[int, int]]:
    """Each eigenimage's frequency and rank. Frequencies count up, so the table's runs are long."""
    pairs = [(k, rank) for k, count in enumerate(ranks) for rank in range(count)]
    return sorted(pairs, key=lambda pair: (pair[0] > 0, pair[1], pair[0]))
