"""Plain descent from random starts."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._util.checks import MAX_START_NUMBERS, check_count
from ..loss import EXACT, Mixture
from ._adam import adam
from ._lbfgs import StoppingRule
from ._objective import Objective
from ._run import Run

# Starts may be brief if tempering stands behind them.
_PATIENT = StoppingRule(iterations=10_000, tolerance=1e-4)
_BRIEF = StoppingRule(iterations=800, tolerance=3e-4)
# Coordinates of all the starts that descend together; each takes about 200 bytes.
_POINT_BUDGET = 1 << 21


@dataclass(frozen=True, eq=False)
class Starts:
    """Where each start ended."""

    objective: Objective
    points: Tensor
    costs: Tensor

    @property
    def mixtures(self) -> Mixture:
        return self.objective.decode(self.points)


def run_starts(run: Run, K: int) -> Starts:
    problem, options = run.problem, run.options
    most = MAX_START_NUMBERS // (2 * K * problem.table.coefficients)
    restarts = check_count(options.restarts, "restarts", 1, most)
    objective = Objective(problem, K)
    together, parts = max(_POINT_BUDGET // objective.split, 1), []
    for first in range(0, restarts, together):
        points = objective.encode(problem.draw(min(together, restarts - first), K, run.generator))
        if options.optimizer == "adam":
            watch = run.watcher(objective)
            parts.append(adam(objective, points, floor=EXACT * problem.size, watch=watch))
        else:
            parts.append(run.descend(objective, points, _BRIEF if options.temper else _PATIENT))
        if run.clock.expired():
            break
    costs = torch.cat([ends.costs for ends in parts])
    if not costs.isfinite().any():
        raise ValueError("The cost overflows at every start; rescale the data, or sigma.")
    return Starts(objective, torch.cat([ends.points for ends in parts]), costs)
