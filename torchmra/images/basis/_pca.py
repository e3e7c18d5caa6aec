"""Steerable PCA: a pass for the covariance within each angular frequency, and its eigenimages."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._util.checks import Array, in_double
from ..._util.monitor import Monitor
from ...io import Batch, Source
from ...moments import Checkpoint, checkpointed_batches
from ..optics import outside
from ._bessel import check_side, fourier_bessel
from ._spectra import Spectra

# Basis functions from this share of the highest wave number on measure the noise.
_FINE = 0.75
# Corners with less than this share of that noise have been masked.
_MASKED = 0.8


@dataclass(frozen=True, eq=False)
class Components:
    spectra: Spectra
    vectors: list[Tensor]
    """By frequency: the eigenvectors as rows, in the order of the eigenvalues."""
    mean: Tensor
    """The mean image."""

    def centre(self) -> Tensor:
        """The part of the mean that rotations leave alone."""
        side, bessel = len(self.mean), fourier_bessel(len(self.mean))
        # The basis vanishes on the rim, so the level outside the disc is carried separately.
        background = self.mean[outside(side)].mean()
        radial = bessel.analyse(self.mean[None] - background)[:, bessel.slices[0]]
        return background + bessel.combine(0, radial)[0].real

    def eigenimage(self, k: int, rank: int) -> Tensor:
        return fourier_bessel(len(self.mean)).combine(k, self.vectors[k][None, rank])[0]


def find_components(
    source: Source, monitor: Monitor, checkpoint: Checkpoint | None, mark: str = ""
) -> Components:
    """One pass over ``source``; every rank gets the same.

    ``mark`` says how the images were prepared. A checkpoint with another is not resumed.
    """
    if checkpoint and checkpoint.fields and str(checkpoint.fields.get("mark", "")) != mark:
        checkpoint.start_again()
    running = _Running(source, None if checkpoint is None else checkpoint.fields, mark)
    for batch in checkpointed_batches(source, "basis", monitor, checkpoint, running.fields):
        running.add(batch)
    if checkpoint is not None:
        checkpoint.save(running.fields())
    count = sum(source.gather(running.count))
    if running.pivot is None or not count:
        raise ValueError("The source has no images; give it at least one valid one.")
    parts, pivot = (running.total, running.squares, running.products), running.pivot
    mean, squares, products = (source.reduce(sums.cpu()) / count for sums in parts)
    return source.decide(lambda: _decompose(count, mean, squares, products, pivot))


class _Running:
    """The sums of the images and of their coefficients' products, about a pivot."""

    def __init__(self, source: Source, saved: Mapping[str, Array] | None, mark: str) -> None:
        self.count, self.pivot, self._mark = 0, None, mark
        self.total = self.products = self.squares = torch.zeros(())
        if saved is not None:
            self.count, self.pivot = int(saved["count"]), float(saved["pivot"])
            self.total, self.squares, self.products = (
                torch.from_numpy(saved[n]) for n in ("total", "squares", "products")
            )
        elif source.sharded and (first := source.peek()) is not None:
            self._begin(first)  # The ranks must agree on the pivot, and some may get no images.

    def add(self, batch: Batch) -> None:
        batch.check()
        if self.pivot is None:
            self._begin(batch.values)
        # Single precision is enough once the offset is gone.
        images, bessel = batch.values - (self.pivot or 0.0), fourier_bessel(len(self.total))
        coefficients = bessel.analyse(images)
        products = [
            coefficients[:, s].T @ coefficients[:, s].conj() for s in bessel.slices.values()
        ]
        flat = in_double(torch.cat([p.flatten() for p in products]))
        self.products = self.products.to(flat.device) + flat
        self.total = self.total.to(flat.device) + in_double(images.sum(0))
        self.squares = self.squares.to(flat.device) + in_double(images.square_().sum(0))
        self.count += len(images)

    def fields(self) -> dict[str, Any] | None:
        if self.pivot is None:
            return None
        return {
            "count": self.count,
            "pivot": self.pivot,
            "total": self.total,
            "squares": self.squares,
            "products": self.products,
            "mark": self._mark,
        }

    def _begin(self, images: Tensor) -> None:
        bessel = fourier_bessel(check_side(images.shape[1:]))
        if images.is_complex():
            raise ValueError("The images are complex; give real ones.")
        self.pivot = float(images.mean())
        self.total = self.squares = torch.zeros(images.shape[1:], dtype=torch.float64)
        self.products = torch.zeros(sum(len(n) ** 2 for n in bessel.norms), dtype=torch.cdouble)


def _decompose(
    count: int, mean: Tensor, squares: Tensor, products: Tensor, pivot: float
) -> Components:
    bessel = fourier_bessel(len(mean))
    sizes = [len(norms) for norms in bessel.norms]
    blocks = [
        p.view(n, n) for p, n in zip(products.split([n * n for n in sizes]), sizes, strict=True)
    ]
    radial = bessel.analyse(mean[None])[0, bessel.slices[0]].real.double()
    blocks[0] = blocks[0].real - radial.outer(radial)
    variances = torch.cat([block.diagonal().real for block in blocks]) / torch.cat(bessel.norms)
    fine = float(variances[torch.cat(bessel.fineness) >= _FINE].mean())
    # Fine detail may hold some signal, and the corners none, unless a mask has emptied them.
    corners = float((squares - mean.square())[outside(len(mean))].mean()) * count / (count - 1)
    quietest = corners if _MASKED * fine < corners < fine else fine
    quietest *= float(torch.cat(bessel.norms).mean())
    eigen = [torch.linalg.eigh(block) for block in blocks]
    spectra = Spectra([solved.eigenvalues.flip(0) for solved in eigen], count, quietest)
    return Components(spectra, [solved.eigenvectors.T.flip(0) for solved in eigen], mean + pivot)
