"""The settings of a moment fit."""

from dataclasses import dataclass

from ..._kernels.native import LANES
from ...optim import SolverSettings, StoppingRule
from .._checks import VerdictSettings


@dataclass(frozen=True)
class MomentFitSettings:
    """The shares are of the tempering budget."""

    solver: SolverSettings = SolverSettings()
    verdict: VerdictSettings = VerdictSettings()
    finish: StoppingRule = StoppingRule(iterations=10_000, tolerance=2e-4)
    """For the best start."""
    replicates: int = 3 * LANES
    """Of the bootstrap, in multiples of ``LANES``. More steady the verdict, and take longer."""
    refit: StoppingRule = StoppingRule(iterations=600, tolerance=2e-3)
    """For each replicate."""
    spare_cost: float = 4.0
    """A signal may be spare if doing without it multiplies the cost by less than this."""
    easy_share: float = 0.05
    """For K well below the root of L, where starts seldom fail and so the model is suspect."""
    hard_share: float = 0.2
    """For larger K, before the nuisances are tried. The rest of the budget comes afterward."""
    brief_share: float = 0.15
    """For a named model, where a misfit is more likely its fault than the search's."""
    auto_share: float = 0.05
    """For each K that ``"auto"`` tries. Those that are too small use all of it."""
    worth_keeping: float = 2.0
    """If no model fits, a nuisance stays if dropping it multiplies the misfit by this."""
    quick_misfit: float = 5.0
    """A quick fit is given up above this."""
    inlier_revisions: int = 2
    """How often the outliers are chosen again. Each time costs a fit."""
    stalled: float = 0.6
    """If two more classes leave this share of the cost, the model is wrong and not K."""
    decisive: float = 10.0
    """Missing classes also pass for nuisances, but do not lower the misfit by this factor."""
