"""Which signals an action cannot tell apart. All of it is found from the orbit."""

import math
from functools import cached_property

import torch
from torch import Tensor

from .._util.align import Alignment, best_order
from .._util.checks import as_tensor
from ._action import Action, orbit_shape, working_copy

# The orbit's Jacobian is built if it has at most so many numbers, and orbits of at most so many
# elements are matched.
_MOST_NUMBERS, _MOST_MATCHED = 1 << 25, 2000
# The elements that are tried as small turns.
_NEIGHBOURS = 12
# Of a continuous alignment: its random candidates, the best that go on, and their steps.
_TURNS, _STARTS, _STEPS = 64, 12, 12
# Well above the rounding of constants that a user keeps in single precision.
_EXACT = 1e-4


class Symmetry:
    """Signals are flattened here."""

    def __init__(self, action: Action, subsample: bool = False) -> None:
        self._action, self._size = working_copy(action), math.prod(action.shape)
        self._action.logits, self._subsample = None, subsample
        self._is_small = self._size * math.prod(orbit_shape(action)) <= _MOST_NUMBERS
        self._generator = torch.Generator().manual_seed(0)
        self._probes = self._random(4, self._size)

    @cached_property
    def generators(self) -> Tensor:
        """``(m, d, d)``, of the continuous group that the orbit samples; none for a finite one.

        The map between two near elements is a small turn, and its logarithm is a generator. It is
        kept if a fraction of that turn leaves three moments as they are.
        """
        d, given = self._size, self._action.generators()
        if given is not None:
            given = as_tensor(given, "generators")
            if given.shape[1:] != (d, d):
                raise ValueError(f"generators must give (m, {d}, {d}), not {tuple(given.shape)}.")
            if torch.linalg.eigvals(given.detach().cpu()).real.abs().max() > _EXACT * given.norm():
                raise ValueError(
                    "generators must be those of rotations, with imaginary eigenvalues."
                )
            return given.detach().cpu().double()
        found = [torch.zeros(d * d, dtype=torch.float64)]
        if self._subsample:
            L = self._action.shape[-1]
            waves = 2j * math.pi * torch.fft.fftfreq(L, dtype=torch.float64)
            slopes = torch.fft.ifft(torch.fft.fft(torch.eye(L).double()) * waves).real
            found.append(torch.block_diag(*[slopes] * (d // L)).flatten())
        for turn in self._small_turns() if self._is_small else []:
            values, vectors = torch.linalg.eig(turn)
            if (values.abs() - 1).abs().max() < _EXACT and values.angle().abs().max() < 3:
                log = torch.linalg.solve_ex(vectors, vectors * values.log(), left=False)[0].real
                turned = self._probes @ torch.matrix_exp(0.37 * log.nan_to_num()).T
                found += [log.flatten()] * self._have_same_moments(self._probes, turned)
        _, sizes, directions = torch.linalg.svd(torch.stack(found), full_matrices=False)
        generators: Tensor = directions[sizes > 0.01].view(-1, d, d)
        return generators

    @cached_property
    def _random_turns(self) -> Tensor:
        """Far enough to be anywhere in the continuous group, if there is one."""
        m = len(self.generators)
        angles = 30 * self._size**0.5 * self._random(_TURNS if m else 0, m)
        unit = self.generators / self.generators.norm(dim=(1, 2), keepdim=True)
        return torch.matrix_exp(torch.tensordot(angles, unit, 1))

    @cached_property
    def _elements_are_symmetries(self) -> bool:
        """They are not for a mask, a blur, or shifts within bounds."""
        orbit = self._orbits(self._probes[:1])[0]
        some = orbit[torch.randperm(len(orbit), generator=self._generator)[:8]]
        is_signal = orbit.shape[1] == self._size
        return is_signal and self._have_same_moments(self._probes[:1].expand_as(some), some)

    def without_turns(self, signals: Tensor, changes: Tensor) -> Tensor:
        """Changes ``(K, d, n)`` of signals ``(K, d)``, less their part along the group."""
        tangents = torch.einsum("mij,kj->kim", self.generators, signals)
        along: Tensor = tangents @ (torch.linalg.pinv(tangents, rtol=1e-8) @ changes)
        return changes - along

    @torch.no_grad()
    def align(self, truth: Tensor, estimates: Tensor) -> Alignment:
        """Of signals in the action's shape. An element of -1 is none of the orbit's."""
        found = [self._nearest(signal, estimates.flatten(1)) for signal in truth.flatten(1)]
        moved, elements = (torch.stack(own) for own in zip(*found, strict=True))
        rows, order = best_order((moved - truth.flatten(1)[:, None]).square().sum(-1))
        return Alignment(moved[rows, order].view_as(truth), order, elements[rows, order])

    def distance(self, signals: Tensor, others: Tensor) -> float:
        return float((self.align(signals, others).signals - signals).norm() / signals.norm())

    def _nearest(self, signal: Tensor, estimates: Tensor) -> tuple[Tensor, Tensor]:
        """For each estimate, its equivalent that is nearest to the signal, and that element."""
        orbits = self._orbits(estimates)
        candidates = orbits if self._elements_are_symmetries else estimates[:, None][:, :0]
        others = torch.stack([estimates, self._matched(signal, estimates, orbits)], 1)
        turned = torch.einsum("tij,knj->ktni", self._random_turns, others).flatten(1, 2)
        G, candidates = candidates.shape[1], torch.cat([candidates, others, turned], 1)
        # Rounded, so that an element of the orbit wins a tie.
        chosen = (candidates - signal).norm(dim=-1).float().argsort(stable=True)[:, :_STARTS]
        moved = candidates.take_along_dim(chosen[..., None], 1)
        for _ in range(_STEPS if len(self.generators) else 0):
            tangents = torch.einsum("mij,...j->...im", self.generators, moved)
            angles = torch.linalg.pinv(tangents, rtol=1e-8) @ (signal - moved)[..., None]
            turns = torch.einsum("...m,mij->...ij", angles[..., 0], self.generators).contiguous()
            trial = (torch.matrix_exp(turns) @ moved[..., None])[..., 0]
            moved = trial.where(
                (trial - signal).norm(2, -1, True) < (moved - signal).norm(2, -1, True), moved
            )
        rows, best = torch.arange(len(moved)), (moved - signal).norm(dim=-1).float().argmin(1)
        return moved[rows, best], chosen[rows, best].where(chosen[rows, best] < G, -1)

    def _matched(self, signal: Tensor, estimates: Tensor, orbits: Tensor) -> Tensor:
        """Signals whose orbits are the estimates' in the signal's order, or else the estimates."""
        if not self._is_small or orbits.shape[1] > _MOST_MATCHED:
            return estimates
        own, jacobian = self._orbits(signal[None])[0], self._jacobian(signal).flatten(0, 1)
        inverse = torch.linalg.pinv(jacobian, rtol=1e-7)
        distances = torch.cdist(own - own.mean(0), orbits - own.mean(0)).square().nan_to_num()
        wanted = torch.stack([o[best_order(d)[1]] for o, d in zip(orbits, distances, strict=True)])
        # What no element shows must come from the estimates, and not from the signal.
        found = estimates + (signal - estimates) @ (inverse @ jacobian).T
        for _ in range(_STEPS):  # One step is enough for a linear action.
            found = found + (wanted - self._orbits(found)).flatten(1) @ inverse.T
        left, spread = wanted - self._orbits(found), wanted - wanted.mean(1, True)
        is_exact = left.norm(dim=(1, 2)) <= _EXACT * spread.norm(dim=(1, 2))
        return torch.where(is_exact[:, None], found, estimates)

    def _small_turns(self) -> list[Tensor]:
        matrices, logs = self._jacobian(self._probes[0]), self._call(self._probes)[1]
        # A group of one angle, listed in order, is found even if only projections are seen.
        turns = [torch.linalg.pinv(matrices.flatten(0, 1)) @ matrices.roll(1, 0).flatten(0, 1)]
        first, flat = int(logs.argmax()), matrices.flatten(1)
        overlaps, near = (flat @ flat[first]).topk(min(_NEIGHBOURS, len(flat)))
        near = near[overlaps > 0.2 * overlaps[0]]
        return turns + list(torch.linalg.pinv(matrices[first]) @ matrices[near])

    def _have_same_moments(self, signals: Tensor, others: Tensor) -> bool:
        orbits, logs = self._call(torch.cat([signals, others]))
        projections = orbits @ self._random(orbits.shape[-1], 8)
        ours, theirs = (logs.exp() @ (1 + projections / projections.std()) ** 3).chunk(2)
        return bool((ours - theirs).norm() < _EXACT * ours.norm())

    def _jacobian(self, signal: Tensor) -> Tensor:
        """``(G, D, d)``."""
        step = 1e-5 * (float(signal.norm()) or 1.0)
        moved = self._orbits(signal + step * torch.eye(self._size, dtype=torch.float64))
        return ((moved - self._orbits(signal[None])) / step).movedim(0, -1).nan_to_num()

    def _orbits(self, signals: Tensor) -> Tensor:
        return self._call(signals)[0]

    @torch.no_grad()
    def _call(self, signals: Tensor) -> tuple[Tensor, Tensor]:
        orbits, logs = self._action.forward(signals.reshape(-1, *self._action.shape))
        return orbits.flatten(2), logs

    def _random(self, *shape: int) -> Tensor:
        return torch.randn(shape, dtype=torch.float64, generator=self._generator)
