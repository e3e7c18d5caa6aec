"""The actions that come with the package. Each may serve as a model for another.

Examples
--------
>>> truth, action = torch.randn(1, 12), mra.actions.Dihedral(12)
>>> moments = mra.PlainMoments.from_signals(truth, sigma=1.0, action=action)
>>> mra.relative_error(truth, mra.fit(moments, 1, action=action).signals, action=action) < 1e-6
True
"""

import math
from itertools import product

import numpy as np
import scipy
import torch
from torch import Tensor, nn

from ._util.checks import TensorLike, as_tensor, check_count, check_number
from ._util.devices import send
from .orbits import Action

__all__ = ["Dihedral", "Rotations", "Shifts", "Windows"]


class Shifts(Action):
    """Cyclic shifts along the last axis. Element ``g`` is ``signal.roll(g, -1)``.

    If the shifts are even, :func:`~torchmra.fit` is far faster without an action.

    Parameters
    ----------
    shape, learn_distribution
        As for :class:`~torchmra.Action`.

    Examples
    --------
    >>> action = mra.actions.Shifts(3)
    >>> action.distribution = [0.5, 0.25, 0.25]
    >>> action.orbit(torch.tensor([[1, 2, 3]])).tolist()
    [[[1, 2, 3], [3, 1, 2], [2, 3, 1]]]
    """

    def orbit(self, signals: Tensor) -> Tensor:
        samples = torch.arange(self.shape[-1], device=signals.device)
        return signals[..., samples - samples[:, None]].movedim(-2, 1)


class Dihedral(Shifts):
    """Cyclic shifts and reversals. Element ``L + g`` is ``signal.flip(-1).roll(g, -1)``.

    Parameters
    ----------
    shape, learn_distribution
        As for :class:`~torchmra.Action`.

    Examples
    --------
    >>> mra.max_identifiable(30, action=mra.actions.Dihedral(30))
    3
    """

    def orbit(self, signals: Tensor) -> Tensor:
        return torch.cat([super().orbit(signals), super().orbit(signals.flip(-1))], 1)


class Windows(Action):
    """Signals that occur again and again in one long recording: multi-target detection.

    Give the recording itself as the source, as one 1-D tensor or array. It is cut into windows.
    Each holds a part of one signal, or none. So occurrences must be at least ``window - 1`` samples
    apart, from the end of one to the start of the next. They must lie at random places.

    Element ``g`` has the signal's first sample at ``g - L + 1``, and the last element is empty.
    A fit learns the :attr:`rate`. That of each signal is ``result.action.rate * result.weights``.
    It also learns the background's ``level``, from zero. So subtract the mean of a raw recording.

    Parameters
    ----------
    L : int
        The length of a signal.
    window : int, optional
        The length of a window; ``L`` by default.
    rate : float, optional
        For simulations and bounds. By default half of the windows are empty.

    Examples
    --------
    >>> mra.actions.Windows(2).orbit(torch.tensor([[1, 2]])).tolist()
    [[[2.0, 0.0], [1.0, 2.0], [0.0, 1.0], [0.0, 0.0]]]
    """

    def __init__(self, L: int, window: int | None = None, rate: float | None = None) -> None:
        super().__init__(L)
        self.window = L if window is None else check_count(window, "window")
        self._places = L + self.window - 1
        filled = 0.5 if rate is None else check_number(rate, "rate", positive=True) * self._places
        if filled >= 1:
            raise ValueError(f"rate must be under 1 / {self._places}, for signals to lie apart.")
        self.log_odds = nn.Parameter(torch.tensor(math.log(filled / (1 - filled))))
        self.level = nn.Parameter(torch.tensor(0.0))

    @property
    def rate(self) -> Tensor:
        """The occurrences of all signals together, per sample of the recording."""
        return self.log_odds.detach().sigmoid() / self._places

    def orbit(self, signals: Tensor) -> Tensor:
        padded = nn.functional.pad(signals, (self.window, self.window - 1))
        return padded.unfold(-1, self.window, 1).flip(1) + self.level

    def log_prior(self) -> Tensor:
        filled = (self.log_odds - math.log(self._places)).expand(self._places)
        return nn.functional.pad(filled, (0, 1))

    def cut(self, recording: TensorLike) -> Tensor:
        """Cut a recording into windows that do not overlap, as the verdict needs.

        Parameters
        ----------
        recording : Tensor or array
            ``(samples,)``. Of one that is too long for memory, cut each piece that you read.

        Returns
        -------
        Tensor
            ``(samples // window, window)``.
        """
        samples = as_tensor(recording, "recording")
        if samples.ndim != 1:
            raise ValueError(f"A recording has one axis, not the shape {tuple(samples.shape)}.")
        return samples[: len(samples) // self.window * self.window].reshape(-1, self.window)


class Rotations(Action):
    """Uniform rotations of 3-D functions, which are given on spherical shells.

    A signal is ``(shells, (degree + 1) ** 2)``: each shell's coefficients in the real spherical
    :meth:`harmonics`. The elements are the points of a quadrature, in Euler angles.

    Parameters
    ----------
    shells, degree : int
        How many shells there are, and the highest degree of the harmonics.
    exact_to : int
        The quadrature is exact for the moments up to this order, and grows as its cube. The
        likelihood needs far more than 3, unless the noise is strong.

    Examples
    --------
    >>> mra.actions.Rotations(4, 2).orbit(torch.randn(1, 4, 9)).shape
    torch.Size([1, 196, 4, 9])
    """

    _matrices: Tensor
    _log_weights: Tensor

    def __init__(self, shells: int, degree: int, exact_to: int = 3) -> None:
        self.degree = check_count(degree, "degree", 1, 12)
        super().__init__((shells, (degree + 1) ** 2))
        top = check_count(exact_to, "exact_to", 2, 40 // degree) * degree
        heights, weights = np.polynomial.legendre.leggauss(top // 2 + 1)
        turns = np.linspace(0, 2 * math.pi, top + 1, endpoint=False)
        angles = [(a, b, c) for b, a, c in product(np.arccos(heights), turns, turns)]
        rotations = scipy.spatial.transform.Rotation.from_euler("ZYZ", angles).as_matrix()
        log_weights = torch.from_numpy(np.log(weights).repeat(len(turns) ** 2))
        self.register_buffer("_matrices", self.wigner(rotations), persistent=False)
        self.register_buffer("_log_weights", log_weights, persistent=False)

    def orbit(self, signals: Tensor) -> Tensor:
        return torch.einsum(
            "ksi,gji->kgsj", signals, send(self._matrices, signals.device).to(signals.dtype)
        )

    def log_prior(self) -> Tensor:
        return self._log_weights

    def harmonics(self, directions: TensorLike) -> Tensor:
        """The orthonormal real harmonics. That of degree ``l`` and order ``m`` is ``l*l + l + m``.

        Parameters
        ----------
        directions : Tensor or array
            ``(..., 3)`` unit vectors.

        Returns
        -------
        Tensor
            ``(..., (degree + 1) ** 2)``. Times a shell's coefficients, it gives the shell's values.
        """
        x, y, z = np.moveaxis(as_tensor(directions, "directions").numpy(force=True), -1, 0)[
            ..., None
        ]
        n, m = np.array([(n, m) for n in range(self.degree + 1) for m in range(-n, n + 1)]).T
        ratios = scipy.special.factorial(n - abs(m)) / scipy.special.factorial(n + abs(m))
        norms = (-1.0) ** m * np.sqrt((2 - (m == 0)) * (2 * n + 1) * ratios / (4 * math.pi))
        waves = np.where(m < 0, np.sin(-m * np.arctan2(y, x)), np.cos(m * np.arctan2(y, x)))
        return torch.from_numpy(norms * scipy.special.lpmv(abs(m), n, z.clip(-1, 1)) * waves)

    def wigner(self, rotations: TensorLike) -> Tensor:
        """The matrices by which any rotations act on the coefficients.

        Parameters
        ----------
        rotations : Tensor or array
            ``(n, 3, 3)``. ``R`` turns a function ``f(v)`` into ``f(R.T @ v)``.

        Returns
        -------
        Tensor
            ``(n, size, size)``. A signal's turned copies are ``signal @ matrices.mT``.
        """
        points = np.random.default_rng(0).normal(size=(2 * self.shape[1], 3))
        points /= np.linalg.norm(points, axis=1, keepdims=True)
        turned = points @ as_tensor(rotations, "rotations").numpy(force=True)
        matrices: Tensor = torch.linalg.pinv(self.harmonics(points)) @ self.harmonics(turned)
        return matrices
