"""Images' moments without the noise's part, laid out to be read."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..moments import Sums
from ._space import ImageSpace


@dataclass(frozen=True, eq=False)
class ImageInvariants:
    """Averages over the images, in all rotations, as they would be without noise.

    They are of the coefficients ``c[j] = ((image - moments.mean) * eigenimages[j].conj()).sum()``.

    Attributes
    ----------
    eigenimages, frequencies : Tensor
        ``(J, H, W)``, complex, with the whitening folded in; and their angular frequencies.
    first, second : Tensor
        ``(J,)`` and ``(J, J)``: of ``c[j]``, and of ``c[i] * c[j].conj()``.
    third, triples : Tensor
        ``(T,)``, of ``c[i] * c[j] * c[k].conj()`` for each row ``(i, j, k)`` of ``(T, 3)``. All
        other such products follow from these by symmetry, or average to zero.

    Examples
    --------
    >>> stack = mra.simulate_images(torch.randn(1, 16, 16), 300, sigma=0.3, seed=0)
    >>> invariants = mra.compute_image_moments(stack).debiased()
    >>> power = invariants.second.diagonal().real
    >>> len(power) == len(invariants.eigenimages)
    True
    """

    eigenimages: Tensor
    frequencies: Tensor
    first: Tensor
    second: Tensor
    third: Tensor
    triples: Tensor


def invariants(sums: Sums, space: ImageSpace, sigma: float) -> ImageInvariants:
    table, packed = space.table, sums.packed.cpu()
    values = packed - table.noise_bias(packed, torch.full_like(table.power(packed), sigma**2))
    first, second = (values.new_zeros([table.coefficients] * degree) for degree in (1, 2))
    first[: table.means] = values[: table.means]
    _, i, j = table.factors[:, table.degree == 2] - 1
    second[i, j] = values[table.degree == 2]
    second[j, i] = values[table.degree == 2].conj()
    parts, is_triple = space.plain_basis().parts, table.degree == 3
    eigenimages = torch.complex(parts[0::2], -parts[1::2])
    triples = table.factors[:, is_triple].T - 1
    return ImageInvariants(
        eigenimages, space.frequencies.clone(), first, second, values[is_triple], triples
    )
