"""Problems under several actions, for the benchmark and the tests."""

from typing import NamedTuple

import torch
from _common import gaussian
from scipy.spatial.transform import Rotation

import torchmra as mra
from torchmra.actions import Dihedral, Rotations, Shifts


class Cropped(Shifts):
    """Two thirds of a shifted signal are seen."""

    def orbit(self, signals):
        return super().orbit(signals)[..., : 2 * self.shape[-1] // 3]


class Problem(NamedTuple):
    truth: torch.Tensor
    rows: torch.Tensor
    action: mra.Action
    """As a fit gets it, without the true distribution."""
    order: int = 3


def uneven(kind, L, seed):
    action = kind(L, learn_distribution=True)
    action.distribution = gaussian(len(action.distribution), seed=seed + 1000).softmax(0)
    return action


def under(action, K, N, sigma, seed, blind=None, order=3):
    truth = gaussian(K, *action.shape, seed=seed)
    rows = mra.simulate(truth, N, sigma, seed=seed, action=action)
    return Problem(truth, rows, blind or action, order)


def rotated(action, K, N, sigma, seed):
    """By rotations from the whole group, and not from the action's quadrature."""
    truth = gaussian(K, *action.shape, seed=seed)
    turns = action.wigner(Rotation.from_quat(gaussian(N, 4, seed=seed + 1000)).as_matrix())
    classes = torch.randint(K, (N,), generator=torch.Generator().manual_seed(seed))
    noise = sigma * gaussian(N, *action.shape, seed=seed + 2000)
    return Problem(truth, truth[classes] @ turns.mT + noise, action)


def recording(truth, samples, rates, sigma, seed):
    """Occurrences at random places, with gaps of at least a signal's length less one."""
    generator, L = torch.Generator().manual_seed(seed), truth.shape[1]
    count = round(samples * sum(rates))
    classes = torch.multinomial(torch.tensor(rates), count, True, generator=generator)
    free = torch.randint(samples - count * (2 * L - 1), (count,), generator=generator)
    starts = free.sort().values + torch.arange(count) * (2 * L - 1)
    values = sigma * gaussian(samples, seed=seed + 1000)
    values[starts[:, None] + torch.arange(L)] += truth[classes]
    return values


PROBLEMS = {
    "uneven shifts, two moments": lambda seed: under(
        uneven(Shifts, 25, seed), 1, 20_000, 3.0, seed, Shifts(25, True), order=2
    ),
    "uneven shifts and reversals": lambda seed: under(
        uneven(Dihedral, 24, seed), 2, 50_000, 1.0, seed, Dihedral(24, True)
    ),
    "16 of 24 samples": lambda seed: under(Cropped(24), 2, 50_000, 1.0, seed),
    "four shells to degree 2": lambda seed: rotated(Rotations(4, 2), 2, 30_000, 0.7, seed),
    "one sphere to degree 4": lambda seed: rotated(Rotations(1, 4), 1, 30_000, 0.7, seed),
}
