"""The likelihood: a mixture of white Gaussians, one at each element of each orbit."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from .._util.checks import in_double, widen
from .._util.devices import send
from ._action import Atoms
from ._flat import FlatModel, value_and_gradient

# The probabilities of rows and atoms that are held at a time.
_CPU_BLOCK, _DEVICE_BLOCK = 1 << 18, 1 << 24


def log_joint(rows: Tensor, atoms: Atoms, variance: Tensor) -> Tensor:
    """``(..., n, K G)``: the log density of each row and atom, for ``sigma^2`` ``(..., 1)``."""
    # A common offset changes no distance, but its square would drown them in rounding.
    level = atoms.values.detach().mean(-2, True)
    rows, values = rows - level, atoms.values - level
    logs = atoms.probabilities.clamp_min(torch.finfo(rows.dtype).tiny).log()
    by_atom = logs - values.square().sum(-1) / (2 * variance)
    by_row = rows.square().sum(-1) / variance + rows.shape[-1] * (2 * math.pi * variance).log()
    # With two more columns, one product of matrices adds those terms too.
    by_row, by_atom = by_row.unsqueeze(-1) / -2, by_atom.unsqueeze(-1)
    rows, values = rows.expand(*by_row.shape[:-1], -1), values.expand(*by_atom.shape[:-1], -1)
    left = torch.cat([rows, by_row, torch.ones_like(by_row)], -1)
    return (
        left
        @ torch.cat([values / variance.unsqueeze(-1), torch.ones_like(by_atom), by_atom], -1).mT
    )


def posteriors(rows: Tensor, atoms: Atoms, variance: Tensor) -> Iterator[tuple[Tensor, ...]]:
    """Block by block on their device: the rows, their posteriors and their log likelihoods."""
    values, shares = (send(own, rows.device) for own in (atoms.values, atoms.probabilities))
    atoms, variance = Atoms(values, shares), send(variance, rows.device)
    for block in rows.split(
        max((_CPU_BLOCK if rows.is_cpu else _DEVICE_BLOCK) // shares.numel(), 1)
    ):
        joint = log_joint(block, atoms, variance)
        top = joint.amax(-1, True)
        # Smaller numbers would be denormal in the products, which is slow.
        totals = joint.sub_(top).clamp_min_(-60).exp_().sum(-1, True)
        yield block, joint.div_(totals), (top + totals.log()).squeeze(-1)


@dataclass(frozen=True, eq=False)
class AtomSums:
    """All that the E-step passes on, for ``S`` points, averaged over the rows."""

    shares: Tensor
    """``(S, K G)``: the posterior of each atom."""
    sums: Tensor
    """``(S, K G, D)``: the rows less the data's mean, weighted by that."""
    energy: Tensor
    log_likelihoods: Tensor

    @classmethod
    def of(cls, batches: Iterable[Tensor], flat: FlatModel, points: Tensor) -> "AtomSums":
        atoms, variance, centre = flat.atoms(points), noise_of(flat, points), flat.cost.centre
        atoms = Atoms(atoms.values - centre, atoms.probabilities)
        count, totals = 0, [torch.zeros(())] * 4
        for batch in batches:
            rows, count = widen(batch).flatten(1) - send(centre, batch.device), count + len(batch)
            for block, posterior, logs in posteriors(rows, atoms, variance):
                parts = posterior.sum(1), posterior.mT @ block, block.square().sum(), logs.sum(1)
                totals = list(map(torch.add, map(in_double, parts), totals))
        return cls(*(total.cpu() / count for total in totals))

    def squared_distance(self, flat: FlatModel, atoms: Atoms, starts: Tensor | slice) -> Tensor:
        """``(S, 1)``: of a row from its atom."""
        values = atoms.values - flat.cost.centre
        pulls = self.shares[starts].unsqueeze(-1) * values - 2 * self.sums[starts]
        return self.energy + (values * pulls).sum((1, 2)).unsqueeze(-1)

    def surrogate(
        self, flat: FlatModel, points: Tensor, starts: Tensor | slice
    ) -> tuple[Tensor, Tensor]:
        """What the M-step minimises. At the sums' own points, its gradient is the likelihood's."""

        def cost(points: Tensor) -> Tensor:
            atoms, variance = flat.atoms(points), noise_of(flat, points)
            logs = atoms.probabilities.clamp_min(1e-300).log()
            noise = self.squared_distance(flat, atoms, starts) / variance
            noise = noise + flat.D * (variance / flat.least_variance).log()
            return noise.squeeze(-1) / 2 - (self.shares[starts] * logs).sum(-1)

        return value_and_gradient(cost, points)


def noise_of(flat: FlatModel, points: Tensor) -> Tensor:
    """``sigma^2``, of which a likelihood needs some."""
    return flat.variance(points).clamp_min(flat.least_variance)


def complete_information(flat: FlatModel, point: Tensor) -> Tensor:
    """``(n, n)``: that of a row whose class and element are known, were all equally likely."""
    variance = noise_of(flat, point)

    def roots(points: Tensor) -> Tensor:
        atoms = flat.atoms(points)
        values = atoms.values.flatten(1) / (variance * atoms.values.shape[1]).sqrt()
        noise = flat.variance(points) / variance * (flat.D / 2) ** 0.5
        return torch.cat([values, 2 * (atoms.probabilities + 1e-300).sqrt(), noise], 1)

    return flat.normal(roots, point)


def simulated(
    flat: FlatModel, point: Tensor, count: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Rows of the model, and their weights. Rare atoms that stand out are drawn more often."""
    atoms = flat.atoms(point[None])
    values, shares = atoms.values[0], atoms.probabilities[0]
    sizes = flat.D + ((values - flat.cost.centre) @ flat.cost.whitening).square().sum(-1)
    chances = sum(own / own.sum() for own in (shares, shares.sqrt(), shares * sizes**3)) / 3
    drawn = torch.multinomial(chances, count, replacement=True, generator=generator)  # type: ignore[arg-type]
    noise = torch.randn(count, flat.D, dtype=values.dtype, generator=generator)
    return values[drawn] + noise_of(flat, point).sqrt() * noise, (shares / chances)[drawn]


def fisher_information(
    flat: FlatModel, point: Tensor, count: int, generator: torch.Generator
) -> Tensor:
    """``(n, n)``: the mean outer product of the scores of simulated rows."""
    count = max(count, 10 * flat.n)
    rows, weights = simulated(flat, point, count, generator)

    def scores(part: Tensor) -> Tensor:
        def own_row(points: Tensor) -> Tensor:
            joint = log_joint(part[:, None], flat.atoms(points), noise_of(flat, points))
            return joint.logsumexp(-1)

        return value_and_gradient(own_row, point.repeat(len(part), 1))[1]

    together = max(_CPU_BLOCK * 4 // flat.atoms(point[None]).values.numel(), 1)
    found = torch.cat([scores(part) for part in rows.split(together)]).nan_to_num()
    # With this divisor it is the inverse that has no bias.
    return found.T @ (weights[:, None] * found) / (count - flat.n)
