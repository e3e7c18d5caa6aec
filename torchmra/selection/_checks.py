"""A verdict is a list of checks. Each is a code, a statistic and a threshold."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from . import _thresholds as thresholds

NO_SIGNAL = "no_signal"

# The first that fails gives the doubt, so causes come before their symptoms.
_SENTENCES = {
    "tiny_class": "One class rests on an observation or two, so it is a spike or junk.",
    "clipping": "{harm:.1%} of the samples are at the end of the range: the recording is clipped.",
    "shapes": (
        "Within a class the rows differ in shape, by {harm:.0%} of the signal beyond the noise."
    ),
    "many_outliers": "{harm:.0%} of the rows are unlike any signal: raise K.",
    "missing_class": "The rows that no signal explains resemble one another: raise K.",
    "saturation": "The noise depends on the signal's level, as when a recording saturates.",
    "outliers_kept": "Some rows are unlike any signal, yet were not set aside.",
    NO_SIGNAL: "No signal stands above the noise: there may be none, or too few observations.",
    "drift": "The averages of the aligned rows differ from these signals by {harm:.1%}.",
    "class_set_aside": (
        "Fewer than K classes were found, and the missing one may be among the outliers. Fit the "
        "observations instead of their moments."
    ),
    "class_in_noise": (
        "Fewer than K classes were found. A weak one may have been absorbed into the model of the "
        "noise. Lower K, or refine."
    ),
    "no_class": (
        "No class stands clearly above the noise, so they may all be aligned noise. Check the CTFs "
        "and the diameter, or give more or better images."
    ),
    "poor_fit": (
        "The volumes do not explain the moments. There may be more than K structures, or preferred "
        "views, neighbours or junk. EM on the particles allows for the last three."
    ),
    "starts_disagree": (
        "Independent starts did not find the same map. The particles may be too few, too faint, "
        "seen from too few sides or of fewer structures than K. Try more starts, or a lower K."
    ),
    "one_start": "One start cannot be checked against another. Allow more starts or more time.",
    "small_volume": "A volume has almost no particles, so lower K.",
    "same_volumes": (
        "Two of the volumes are the same (they correlate at {statistic:.2f}), so their weights "
        "mean nothing. Lower K."
    ),
    "not_converged": "EM did not converge, so the classes may still change. Compare another seed.",
    "faint": (
        "The particles are faint. EM searched {statistic:.1f} times as long as usual, but classes "
        "may still be mixed or missing. Compare another seed, or give more particles."
    ),
    "unaligned": (
        "{harm:.0%} of the particles match no class well, as is usual for real ones: their views "
        "are rare, or they are faint. A larger K gives rare views their own classes."
    ),
    "several_views": (
        "The images of a class still differ, as a real particle's views always do; a larger K "
        "gives purer classes."
    ),
    "not_white": "The noise is not white. That is usual in real particles, and after filtering.",
    "too_varied": (
        "The images vary in more ways than {threshold:.0f} classes can: raise K, or they are off "
        "centre or of many views."
    ),
}


class Effect(NamedTuple):
    """Something that was measured, and is zero if the model is right."""

    size: float
    standard_error: float = 0.0


class Check(NamedTuple):
    code: str
    statistic: float
    threshold: float
    harm: float = 0.0
    """If it fails: roughly how far off that leaves the signals, relative to their size."""

    @property
    def failed(self) -> bool:
        return self.statistic > self.threshold


def check(code: str, effect: Effect, harm: float = 0.0) -> Check:
    """It fails if the effect is neither chance nor too small to matter."""
    chance = thresholds.DEVIATIONS * effect.standard_error
    return Check(code, effect.size, max(chance, thresholds.LEAST_EFFECTS[code]), harm)


def tiny_class(weights: Tensor, k: int, count: float) -> Check:
    """It fails if class ``k`` has too few of ``count`` rows to be told from a spike."""
    least = min(thresholds.LEAST_ROWS / count, thresholds.LEAST_SHARE / len(weights))
    return Check("tiny_class", least, float(weights[k]))


@dataclass(frozen=True)
class Verdict:
    checks: tuple[Check, ...]
    misfit: float | None = None
    """What is left unexplained, over what a correct fit would leave."""

    @property
    def failed(self) -> dict[str, Check]:
        return {check.code: check for check in self.checks if check.failed}

    @property
    def passed(self) -> bool:
        return not self.failed

    @property
    def harm(self) -> float:
        return max((check.harm for check in self.failed.values()), default=0.0)

    @property
    def doubt(self) -> str | None:
        """The first of the reasons that have a sentence here."""
        codes = [code for code in _SENTENCES if code in self.failed]
        return _SENTENCES[codes[0]].format(**self.failed[codes[0]]._asdict()) if codes else None

    def plus(self, *checks: Check) -> "Verdict":
        return Verdict((*self.checks, *checks), self.misfit)
