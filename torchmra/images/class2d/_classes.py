"""The classes that EM estimates, and the model that is stored to weigh new images against them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from ..._util.checks import Array
from ...mixture import Parameters
from .. import fourier
from ._particles import Particles, Whitening
from ._rings import Rings

# A result of the moments stores no rings, and is matched on at most this many.
_MOST_RINGS = 32
# A coefficient under this share of the largest may be no more than rounding.
_ROUNDING = 1e-4
_SCALARS = ("variance", "spread", "radius", "empty", "loudest")


@dataclass(frozen=True, eq=False)
class Classes(Parameters):
    """``signals`` holds the classes' rings, flattened. ``variance`` is the noise's over all."""

    rings: Rings
    noise: Tensor
    """``(Q,)``: the noise's variance on each ring, after whitening."""
    spread: float
    """The shifts' standard deviation along one axis."""
    radius: float
    """Of the disc that holds the particle."""
    gains: Tensor
    """``(Q,)``: the particles' mean of the squared CTF over the power."""
    empty: float = 0.02
    """The share of images with no particle."""
    screens: bool = False
    """Whether junk is told from particles by a ``JunkModel``, or by the classes alone."""
    loudest: float = math.inf
    """An image is junk if its class leaves more energy than this."""

    @property
    def K(self) -> int:
        return len(self.weights)

    @property
    def coefficients(self) -> Tensor:
        return self.signals.reshape(-1, *self.rings.shape)

    @property
    def roots(self) -> Tensor:
        """``(Q, 1, 1)``: the factors that give a typical particle noise of unit variance."""
        return (self.gains / self.noise + 1e-30).sqrt()[:, None, None]

    @property
    def energy(self) -> float:
        """Of a typical particle's class, over the noise's variance."""
        return float(self.weights @ (self.coefficients * self.roots).square().sum((1, 2, 3)))

    @property
    def has_imaginary_part(self) -> bool:
        """At angular frequency zero. Files before version 5 may, and their fit moved it too."""
        sizes = self.coefficients.abs()
        return bool(sizes[:, :, 1, 0].max() > _ROUNDING * sizes.max())

    def with_coefficients(self, coefficients: Tensor, weights: Tensor | None = None) -> Self:
        weights = self.weights if weights is None else weights / weights.sum()
        return replace(self, signals=coefficients.flatten(1), weights=weights)

    def take(self, index: Tensor) -> Self:
        return self.with_coefficients(self.coefficients[index], self.weights[index])

    def on(self, rings: Rings) -> Self:
        """The same classes on other rings. Those that are new start empty."""
        old = self.rings
        signals = rings.analyse(old.render(self.coefficients))
        nearest = (rings.frequencies[:, None] - old.frequencies).abs().argmin(1)
        return replace(
            self,
            signals=signals.flatten(1).double(),
            rings=rings,
            noise=self.noise[nearest],
            gains=self.gains[nearest],
            radius=min(self.radius, rings.radius),
            loudest=math.inf,
        )


@dataclass(frozen=True, eq=False)
class ClassModel:
    classes: Classes
    whitening: Whitening
    max_shift: float

    @classmethod
    def centred(cls, images: Tensor, weights: Tensor, sigma: float) -> "ClassModel":
        """Of centred ``images`` in white noise, as the moments find them."""
        side, images = images.shape[1], images.cpu()
        rings = Rings(side, (side - 1) / 2, side / 2, min(int(0.45 * side), _MOST_RINGS))
        backgrounds = Particles.of(images, None).backgrounds
        signals = rings.analyse(images - backgrounds[:, None, None]).flatten(1).double()
        # Without noise, the poses' grid still leaves an error.
        power = torch.full((2,), max(sigma**2, 1e-2 * float(images.var())))
        noise = torch.ones(rings.Q, dtype=torch.float64)
        gains, weights = noise / power[0], weights.cpu().double()
        classes = Classes(signals, weights, 1.0, rings, noise, 0.0, side / 2, gains, 1e-3)
        return cls(classes, Whitening(side, float(backgrounds.mean()), 0.0, power), 0.0)

    @property
    def sigma(self) -> float:
        """From the corners; where they are masked, from what the classes leave on their rings."""
        rings, whitening = self.classes.rings, self.whitening
        power = fourier.between_shells(whitening.power, rings.frequencies * rings.side)
        mean = float(rings.areas @ power.double() / rings.areas.sum())
        return whitening.deviation or math.sqrt(self.classes.variance * mean)

    def fields(self) -> dict[str, Any]:
        classes, whitening, rings = self.classes, self.whitening, self.classes.rings
        return {
            "coefficients": classes.coefficients.float(),
            "weights": classes.weights,
            "noise": classes.noise,
            "gains": classes.gains,
            **{name: getattr(classes, name) for name in _SCALARS},
            "screens": classes.screens,
            "side": rings.side,
            "centre": rings.centre,
            "window": rings.radius,
            "level": whitening.level,
            "deviation": whitening.deviation,
            "power": whitening.power,
            "has_ctf": whitening.has_ctf,
            "max_shift": self.max_shift,
        }

    @classmethod
    def from_fields(cls, fields: Mapping[str, Array | Tensor]) -> "ClassModel":
        coefficients, weights, noise, power = (
            torch.as_tensor(fields[name]) for name in ("coefficients", "weights", "noise", "power")
        )
        side = int(fields["side"])
        rings = Rings(side, float(fields["centre"]), float(fields["window"]), len(noise))
        is_sound = math.isfinite(float(coefficients.sum())) and bool((noise > 0).all())
        if not is_sound or coefficients.shape != (len(weights), *rings.shape):
            raise ValueError("The stored classes are damaged; fit the images again.")
        scalars = {name: float(fields[name]) for name in _SCALARS}
        # Files before version 5 have no model of junk, and so need no gains.
        screens = bool(fields.get("screens", False))
        gains = torch.as_tensor(fields.get("gains", torch.ones_like(noise)))
        signals = coefficients.flatten(1).double()
        classes = Classes(
            signals, weights, rings=rings, noise=noise, gains=gains, screens=screens, **scalars
        )
        level, deviation = float(fields["level"]), float(fields["deviation"])
        whitening = Whitening(side, level, deviation, power, bool(fields["has_ctf"]))
        return cls(classes, whitening, float(fields["max_shift"]))
