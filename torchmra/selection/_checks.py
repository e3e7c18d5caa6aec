"""The verdict on a fit: a list of checks, each with a code, a statistic and a threshold."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

NO_SIGNAL, NOT_GAUSSIAN = "no_signal", "not_gaussian"

# An effect is significant from this many standard errors on, as by chance about once in a million.
DEVIATIONS = 5.0
# Times the median of the absolute deviations, this gives the deviation of a Gaussian.
MAD_SCALE = 1.4826
# The next three define words of the summary. A larger relative error than this is poor.
GOOD_ERROR = 0.05
# Classes are reproduced from this stability on, and partly so from the second.
STABLE, PARTLY_STABLE = 0.8, 0.5

# The first that fails gives the doubt, so causes come before their symptoms.
_SENTENCES = {
    "tiny_class": "One class rests on an observation or two, so it is a spike or junk.",
    "few_rows": "A few huge observations outweigh all others. Fit the rows, or allow for junk.",
    "unexplained": "No signals match the moments. Raise K, and check the action and the noise.",
    "one_more_class": "One more class makes the observations far likelier: raise K.",
    "no_information": (
        "No observations could determine the signals: {statistic:.0f} directions change them "
        "and leave the likelihood alone. Lower K, and check that the orbit shows all of a signal. "
        "If it samples a continuous group, the action may need its method generators."
    ),
    "undetermined": (
        "The moments do not determine the signals: {statistic:.0f} directions change the signals "
        "and leave the moments alone. It takes a lower K, more moments, or EM on the observations. "
        "If the orbit samples a continuous group, the action may need its method generators."
    ),
    "rivals": (
        "The signals are not determined: another start fits as well, at a relative distance of "
        "{statistic:.2g}. It takes a lower K, more observations, or refinement on them."
    ),
    "action_drift": (
        "Signals near these match the moments better. The optimisation was cut short, or EM was "
        "misled: by too low a K, a coarse quadrature, or noise that is not Gaussian."
    ),
    "em_disagrees": (
        "EM goes from these signals to others, which the moments refute. So the action is wrong, "
        "or the noise is not Gaussian. If it is only the noise, turn refinement off."
    ),
    "vague": (
        "So few observations do not determine the signals: one has an expected error of "
        "{statistic:.2g}, without the offset. Give more observations, or lower K."
    ),
    "one_maximum": (
        "Only one start of EM found this maximum, and the moments cannot confirm it. Run more "
        "starts, or lower K."
    ),
    "off_minimum": (
        "A fit that starts from them does, after moving them or their weights by {harm:.1%}. "
        "Optimise for longer, or with a weaker prior."
    ),
    "clipping": "{harm:.1%} of the samples are at the end of the range: the recording is clipped.",
    "shapes": (
        "Within a class the rows differ in shape, by {harm:.0%} of the signal beyond the noise."
    ),
    "many_outliers": "{harm:.0%} of the rows are unlike any signal: raise K.",
    "missing_class": "The rows that no signal explains resemble one another: raise K.",
    "saturation": "The noise depends on the signal's level, as when a recording saturates.",
    NOT_GAUSSIAN: (
        "The noise is strong and not Gaussian, which misleads the likelihood. The moments alone do "
        "not mind that, so turn refinement off."
    ),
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
    "wrong_symmetry": (
        "Without the symmetry, the particles give another map. Run without one: the summary then "
        "names any that the map appears to have."
    ),
    "halves_disagree": (
        "Two halves of the particles do not give the same map. The particles may be too few or too "
        "faint, or the reference or the poses may be wrong."
    ),
    "starts_disagree": (
        "Independent starts did not find the same map. The particles may be too few, too faint, "
        "seen from too few sides or of fewer structures than K. Try more starts, or a lower K."
    ),
    "one_start": "One start cannot be checked against another. Allow more starts or more time.",
    "many_rejected": (
        "{statistic:.0%} of the images were rejected, so the fit may have missed what they show. "
        "Look at them: if they are junk, run again on the kept ones."
    ),
    "missing_cone": (
        "The views leave a cone of {statistic:.0f}° in Fourier space nearly empty, so the map is "
        "smeared along its axis and may be wrong. Add other views, as by tilting the stage."
    ),
    "other_molecule": (
        "Some of the particles are junk, or another molecule that has no map here, and may have "
        "formed a class. Clean them first. With a reference, give one for each molecule, or none."
    ),
    "unclassified": "Time ran out before any classes were found. Allow more.",
    "rough_poses": (
        "The poses are not well refined, so the classes may show only their errors. If they were "
        "kept, give the map as a reference instead."
    ),
    "same_volumes": (
        "Fewer maps explain the particles as well, so some of these are the same, and their "
        "weights mean nothing. Lower K."
    ),
    "small_volume": "A volume has almost no particles, so lower K.",
    "classes_disagree": (
        "Two halves of the particles do not find the same classes. Give more particles, a mask "
        "around the part that varies, or a lower K."
    ),
    "neighbours": (
        "The classes differ mostly outside a round molecule, so they may show only its neighbours. "
        "Give a mask, or a larger diameter if that density is its own."
    ),
    "near_symmetry": (
        "The molecule is nearly symmetric, and its classes are not. One state may then be in "
        "several classes, turned differently, so do not trust their weights or their members."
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


@dataclass(frozen=True)
class VerdictSettings:
    """The least effects that matter. Lower ones catch more wrong fits, and doubt more right ones.

    Each nuisance has its own, as ``least_effect``.
    """

    shapes: float = 0.05
    """The residuals' variance in one direction beyond the noise's, as a share of the noise's."""
    hopeless_misfit: float = 2.0
    """No nuisance explains residuals that vary this many times more than noise in a direction."""
    saturation: float = 0.03
    """The slope of the noise's power against the signal's level."""
    kurtosis: float = 0.03
    """The excess kurtosis of the noise's samples."""
    strong_noise: float = 15.0
    """With less energy in a typical signal, in units of ``sigma^2``, that kurtosis can leave the
    likelihood's maximum further off than the moments are."""
    clipping: float = 1e-3
    """The share of the samples that are at the end of the range."""
    many_outliers: float = 0.15
    """The share of the rows that are set aside."""
    outliers_kept: float = 1e-3
    """The share of the rows that are outliers, and were not set aside."""
    outlying_deviations: float = 6.0
    """A row whose log energy is this many robust deviations high is left out of the checks."""
    missing_class: int = 9
    """The outliers that one more signal explains."""
    missing_class_seeds: int = 24
    missing_class_probes: int = 256
    """That signal is sought from so many seeds, among so many outliers. More take longer."""
    drift: float = 2.0
    """How far the rows' averages are from a moment fit, in units of its expected error."""
    grid_blur: float = 0.004
    """How much further they may be if fractional shifts are rounded to a grid."""
    overfit: float = 2.5
    """A signal that is not there gains up to this much log likelihood for each of its numbers."""
    rows_per_number: int = 10
    """With so many rows for each number in one, a fit must also beat noise of any covariance."""
    tiny_rows: float = 3.0
    tiny_share: float = 0.03
    """A class is tiny with fewer rows than that, and than this share of the average."""
    few_rows: float = 30.0
    """Moments that rest on fewer rows of high energy pass any test, whatever the signals."""
    cost_deviations: float = 3.3
    """The log cost of a right moment fit is so many deviations high about once in 500."""
    score_deviations: float = 4.4
    """A nuisance's trace in the moments is so many deviations strong about once in 5,000."""
    vague_error: float = 0.25
    """Above this expected error, a moment fit must also do better than noise alone."""
    off_minimum: float = 0.01
    """How far given signals, less their offset, or their weights are from the nearest minimum."""
    error_that_hides: float = 0.1
    """With a smaller expected error, a class that passed for coloured noise would show."""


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
    nuisance: str | None = None
    """The words for a nuisance that the data shows and the model lacks, if that is the fault."""

    @property
    def failed(self) -> bool:
        return self.statistic > self.threshold


def check(code: str, effect: Effect, least: float, harm: float = 0.0) -> Check:
    """It fails if the effect is significant, and larger than the ``least`` that matters."""
    return Check(code, effect.size, max(DEVIATIONS * effect.standard_error, least), harm)


def tiny_class(weights: Tensor, k: int, count: float, settings: VerdictSettings) -> Check:
    """It fails if class ``k`` has too few of ``count`` rows to be told from a spike."""
    least = min(settings.tiny_rows / count, settings.tiny_share / len(weights))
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
        """The nuisances that the model lacks, or else the first failure that has a sentence."""
        failed = self.failed
        lacking = [check.nuisance for check in failed.values() if check.nuisance]
        # Shapes that vary look like several nuisances, so they are then the likelier cause.
        if lacking and "shapes" not in failed:
            return f"The model does not allow for this: {'; '.join(lacking)}."
        codes = [code for code in _SENTENCES if code in failed]
        return _SENTENCES[codes[0]].format(**failed[codes[0]]._asdict()) if codes else None

    def plus(self, *checks: Check) -> "Verdict":
        return Verdict((*self.checks, *checks), self.misfit)
