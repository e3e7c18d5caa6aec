"""What is known of the observations beside their moments, and which of them to set aside."""

from dataclasses import dataclass, field

from ...loss import Resampler
from ...moments import Sums, high_energy_keys, merge
from .._checks import Check, Effect, check
from ._estimate import Estimate
from ._search import NewClass


@dataclass(frozen=True, eq=False)
class Inliers:
    """The moments of the observations that are kept."""

    sums: Sums
    outliers: int = 0
    nuisances: dict[str, float] = field(default_factory=dict)
    """What the others were taken for."""
    resampler: Resampler | None = None
    new_class: NewClass | None = None
    """If rows were taken back that the last estimate lacks a class for."""


class ResidualChecks:
    """Moments alone know only their bands of energy. A space with a sample can do better."""

    def __init__(self, sums: Sums) -> None:
        self.sums = sums

    def least_classes(self) -> int:
        """With fewer classes a fit is known to fail, so no time is spent on tempering it."""
        return 1

    def inlier_sets(self) -> list[Inliers]:
        """What to try, in turn, when there is no estimate yet."""
        return [Inliers(self.sums), *filter(None, [self.without_high_energy_bands()])]

    def revised_inliers(self, estimate: Estimate) -> Inliers | None:
        """A better set of inliers, by how well ``estimate`` explains each row."""
        return None

    def checks(self, estimate: Estimate, spare: int) -> list[Check]:
        """Of a fit that explains its moments with ``spare`` signals over."""
        share = estimate.outliers / (self.sums.count or 1)
        many = check("many_outliers", Effect(share), share)
        return [many, Check("class_set_aside", spare * estimate.outliers, 0)]

    def without_high_energy_bands(self) -> Inliers | None:
        if not (high_energy := high_energy_keys(self.sums)):
            return None
        kept = merge(band for key, band in self.sums.bands.items() if key not in high_energy)
        assert self.sums.count is not None
        assert kept.count is not None
        outliers = self.sums.count - kept.count
        return Inliers(
            kept.to(self.sums.packed.device), outliers, {"junk": outliers / self.sums.count}
        )
