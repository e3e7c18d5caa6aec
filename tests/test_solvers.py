import numpy as np
import pytest
import torch
from support import BACKENDS, assert_near, gaussian

import torchmra as mra
from torchmra import optim
from torchmra._util.face import inner
from torchmra.loss import Mixture
from torchmra.optim import FitOptions, SolverSettings, StoppingRule
from torchmra.optim._adam import adam
from torchmra.optim._lbfgs import lbfgs
from torchmra.optim._objective import Objective
from torchmra.signals._loss import paper_problem


def make_problem(moments, **options):
    make = paper_problem if options.get("weighting") == "paper" else optim.make_problem
    return make(inner(moments), FitOptions(**options).checked())


def descend(optimizer, objective, points):
    if optimizer == "adam":
        return adam(objective, points, SolverSettings(), floor=1e-12, watch=lambda *_: False)
    return lbfgs(
        objective,
        points,
        StoppingRule(500, 1e-5),
        SolverSettings(),
        floor=1e-20,
        watch=lambda *_: False,
    )


@pytest.mark.parametrize("L", [8, 9])
@pytest.mark.parametrize("backend", BACKENDS)
def test_solvers_cost_and_gradient_agree_with_the_authors_code(shared, L, backend):
    values = np.load(shared / "reference" / f"values_L{L}.npz")
    signals, weights = (
        torch.tensor(values["signals"], requires_grad=True),
        torch.tensor(values["weights"]),
    )
    known = {"K": len(weights), "sigma": float(values["sigma"]), "weights": weights}
    moments = mra.compute_moments(values["observations"])
    objective = Objective(
        make_problem(moments, weighting="paper", backend=backend, **known), len(weights)
    )
    mixture = Mixture(torch.fft.rfft(signals, norm="ortho"), weights)
    point = objective.encode(mixture[None])
    cost, gradient = objective(point.detach())
    [in_signals] = torch.autograd.grad(point, signals, gradient)
    assert_near((cost[0], in_signals), (values["cost"], values["cost_gradient"]))


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("L", [2, 12, 13])
@pytest.mark.parametrize(
    "options", [{}, {"simplex": "softmax"}, {"sigma": 0.3, "weights": [0.2, 0.3, 0.5]}]
)
def test_kernel_agrees_with_autograd(dtype, L, options):
    moments = mra.compute_moments(gaussian(40, L, dtype=dtype) + 1)
    compiled, plain = (
        Objective(make_problem(moments, K=3, backend=b, **options), 3) for b in BACKENDS
    )
    points = gaussian(11, len(compiled.moving), seed=1) * torch.logspace(-1, 1, 11)[:, None]
    assert compiled.compiled
    assert not plain.compiled
    for found, expected in zip(compiled(points), plain(points), strict=True):
        assert_near(tuple(found), expected)


@pytest.mark.parametrize("optimizer", ["lbfgs", "adam"])
@pytest.mark.parametrize("simplex", ["sphere", "softmax"])
def test_each_optimizer_recovers_the_signals_and_a_divergent_start_spoils_none(optimizer, simplex):
    truth = gaussian(2, 21)
    problem = make_problem(mra.Moments.from_signals(truth, [0.4, 0.6]), K=2, simplex=simplex)
    objective = Objective(problem, 2)
    points = objective.encode(problem.draw(8, 2, torch.Generator().manual_seed(0)))
    points[0], points[1, :5] = torch.nan, torch.inf
    ends, costs, converged = descend(optimizer, objective, points)
    assert costs[:2].isinf().all()
    assert not converged[:2].any()
    best = objective.decode(ends[int(costs.argmin())])
    signals = torch.fft.irfft(problem.target.colour(best.coefficients), 21, norm="ortho")
    assert mra.relative_error(truth, signals) < 1e-5
    assert sorted(best.weights.tolist()) == pytest.approx([0.4, 0.6], abs=1e-5)


def test_compiled_and_torch_lbfgs_take_the_same_steps():
    moments, ends = mra.Moments.from_signals(gaussian(3, 20)), []
    for backend in BACKENDS:
        objective = Objective(problem := make_problem(moments, K=3, backend=backend), 3)
        points = objective.encode(problem.draw(5, 3, torch.Generator().manual_seed(0)))
        ends.append(
            lbfgs(
                objective,
                points,
                StoppingRule(20, 0),
                SolverSettings(),
                floor=0,
                watch=lambda *_: False,
            ).points
        )
    assert_near(*ends, 1e-6)
