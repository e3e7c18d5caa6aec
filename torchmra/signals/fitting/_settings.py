"""The settings of a fit of signals, with one class for each of its algorithms."""

import math
from dataclasses import dataclass

from ..._kernels.native import LANES
from ...io import SampleSettings
from ...mixture import ClassSearchSettings, EMSettings
from ...selection import VerdictSettings
from ...selection.moment_fit import MomentFitSettings
from ..diagnostics import ErrorSettings
from ..likelihood import InformationSettings, ShiftSettings


@dataclass(frozen=True)
class Budget:
    """How many rows a step works on. More make it surer, and slower."""

    numbers: int
    """In all the rows together."""
    least_rows: int

    def rows(self, shape: tuple[int, ...]) -> int:
        return max(self.numbers // math.prod(shape), self.least_rows)


@dataclass(frozen=True)
class RowSearchSettings:
    """Of the search for classes in a sample of the rows."""

    classes: ClassSearchSettings = ClassSearchSettings()
    shifts: ShiftSettings = ShiftSettings()
    searched: Budget = Budget(1 << 17, 1000)
    """The rows that are searched."""
    rows_per_class: int = 100
    """At least so many rows are searched for each class, whatever that budget."""
    short: int = 64
    kept_power: float = 0.8
    """Rows are cut to ``short`` samples, or to a multiple that keeps this share of the power."""
    outlying: float = 10.0
    ordinary: float = 0.95
    """A row is left out if it is ``outlying`` times as large as this quantile of the rows."""
    furthest: float = 6.0
    """In merging, a row counts as no further off than this many times the median row's energy."""
    telling_sizes: float = 0.3
    """Sizes matter if classes of rows that were scaled to one size explain this share of the
    variance of their logarithms."""
    least_probability: float = 0.01
    """A row takes no part in learning the nuisances of a class that is less likely for it."""
    usual_residual: float = 0.75
    pooled_rows: int = 2
    """A class's spread is this quantile of its rows' squared residuals, as if so many more rows had
    that of all the classes. A higher quantile sets aside fewer good rows, and less garbage."""
    glance: int = 256
    glance_classes: int = 4
    """So many rows of so many classes show whether any nuisance could explain what a fit leaves."""
    steps: int = 3
    """Of EM, to settle a fit."""
    split_steps: int = 12
    """Of EM, to part two classes that are much alike."""
    gain_of_unstable: float = 0.75
    """What classes that the halves do not reproduce must gain over one, beyond their price."""
    gain_of_unchecked: float = 1.0
    """Where no check can run, nuisances stay only if they gain this log likelihood for each row."""


@dataclass(frozen=True)
class NuisanceSettings:
    """Of the choice of nuisances, in rounds that each measure the residuals and fit again."""

    measured: Budget = Budget(1 << 19, 1000)
    """The rows whose residuals are measured."""
    rounds: int = 8
    """The most rounds. More let nuisances that depend on one another settle."""
    settled: float = 0.1
    """The rounds end sooner when no size changes by more than this share."""
    steps: int = 5
    """Of EM in a round. A refit of more steps than this is accelerated."""
    slack: float = 0.3
    """EM stops sooner at a step under this share of the sampling error."""
    glance: Budget = Budget(1 << 16, 128)
    """To check a moment fit of the paper's model, which must cost next to nothing."""
    probe: Budget = Budget(1 << 19, 128)
    """To check any other moment fit."""
    least_votes: int = 4
    """A band of energy with so many sampled rows is dropped if most of them are outliers. One with
    fewer is dropped if its energy is high."""


@dataclass(frozen=True)
class RefinementSettings:
    """Of EM over a whole source. The first three are arguments of :func:`em`."""

    accelerate: bool = True
    max_iter: int = 10_000
    prior_variance: float | None = None
    most_passes: float = math.inf
    """``refine="auto"`` sets it, to bound the time that it spends on the sample."""
    loop: EMSettings = EMSettings()
    slack: float = 0.02
    """With nuisances, EM stops at a step under this share of the sampling error."""
    rough_slack: float = 1.0
    """The same where the model leaves more than noise, which outweighs the sampling error."""
    steps: int = 300
    """The most steps with nuisances."""
    varying_steps: int = 1
    """The same where shapes vary. More drift toward cutting off the tail of a class."""
    analysed: Budget = Budget(1 << 20, 512)
    """For the verdict."""
    glance: Budget = Budget(1 << 17, 512)
    """For the verdict on a fit of the paper's model that the moments agree with."""
    beyond_sample: int = 4
    """If the moments agree, the expected error may be that of so many times the checked rows."""
    narrower_gains: float = 0.8
    """Gains that vary this much less show how far the classes rest on the gains' distribution."""
    error: ErrorSettings = ErrorSettings()


@dataclass(frozen=True)
class StreamSettings:
    """Of Fisher scoring within the pass."""

    start_error: float = 0.2
    """It starts from a moment fit with at most this expected error, less any offset. A higher one
    scores more rows, and is likelier to go astray."""
    replicates: int = LANES
    """Of that fit's bootstrap, whose error may be rough."""
    longest_wait: float = 4.0
    """Without a start, it tries again after at most so many times as many rows."""
    growth: float = 1.5
    """Of the rows, from step to step. Less keeps the estimate fresher, and takes more steps."""
    first_steps: int = 12
    settled: float = 0.7
    """The first rows get so many steps at most, until one is under this many sampling errors."""
    smooth: float = 0.35
    """A signal is tried at other positions if a third of a sample changes it by less than this
    share. White ones change by 0.6."""
    leeway: float = 1.2
    """A step's square may be this many times what chance allows, for the information's errors."""
    least_share: float = 0.05
    """A block with a smaller share of the rows may move the estimate as far as one of this.
    Ranks that fail to score may hold this share."""
    furthest: float = 2.0
    """How far the result may be from the moment fit of all rows, in that fit's expected errors,
    before it is tested against those moments themselves."""


@dataclass(frozen=True)
class SignalSettings:
    """All of the above, and what decides between the moments and EM."""

    sample: SampleSettings = SampleSettings()
    moments: MomentFitSettings = MomentFitSettings()
    search: RowSearchSettings = RowSearchSettings()
    nuisances: NuisanceSettings = NuisanceSettings()
    refinement: RefinementSettings = RefinementSettings()
    information: InformationSettings = InformationSettings()
    stream: StreamSettings = StreamSettings()
    rows_for_moments: int = 50
    """The moments are tried first from this many rows for each sample of a row on."""
    most_entries: int = 1 << 18
    """Channels with more moments than this are left to EM, if it may run."""
    alignable: float = 40.0
    """With less energy in a typical signal, in units of ``sigma^2``, rows cannot be aligned one by
    one. Their residuals then show less than the moments do."""
    useful_share: float = 0.25
    """EM gets two or three times the moments' accuracy out of a row. So it cannot improve on good
    moments if the sample is a smaller share of the rows."""
    auto_numbers: int = 1 << 28
    """Refinement that nobody asked for goes through at most so many numbers: some ten seconds."""

    @property
    def verdict(self) -> VerdictSettings:
        """The rows are judged by the same thresholds as the moments."""
        return self.moments.verdict
