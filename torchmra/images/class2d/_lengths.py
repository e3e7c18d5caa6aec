"""The lengths that a user may fix for EM."""

from dataclasses import dataclass

from ..._util.checks import check_number
from ._step import Known

# Waves across the box, at most: time and memory grow as their fourth power.
_LEAST_WAVES, _MOST_WAVES = 2, 48
_LEAST_DIAMETER = 4


@dataclass(frozen=True)
class Lengths:
    """In ångström, or in pixels if the pixel size is not known."""

    diameter: float | None = None
    max_shift: float | None = None
    resolution: float | None = None

    def checked(self) -> "Lengths":
        def check(value: float | None, name: str, positive: bool = True) -> float | None:
            return None if value is None else check_number(value, name, positive=positive)

        return Lengths(
            check(self.diameter, "diameter"),
            check(self.max_shift, "max_shift", positive=False),
            check(self.resolution, "resolution"),
        )

    def in_pixels(self, side: int, pixel_size: float | None) -> Known:
        pixel = pixel_size or 1.0
        unit = "Å" if pixel_size else "pixels, since the pixel size is not known"
        ranges = {
            "diameter": (_LEAST_DIAMETER, side),
            "max_shift": (0, side / 3),
            "resolution": (max(side / _MOST_WAVES, 2), side / _LEAST_WAVES),
        }
        for name, (least, most) in ranges.items():
            value = getattr(self, name)
            if value is not None and not 0.999 * least <= value / pixel <= 1.001 * most:
                raise ValueError(
                    f"For this box, {name} must be from {least * pixel:.4g} to {most * pixel:.4g} "
                    f"{unit}, not {value:g}. Leave it out to take it from the data."
                )
        return Known(
            None if self.diameter is None else self.diameter / (2 * pixel),
            None if self.max_shift is None else self.max_shift / pixel,
            None if self.resolution is None else pixel / self.resolution,
        )
