import io
from functools import partial
from pathlib import Path

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import assert_near, gaussian
from torch import nn

import torchmra as mra
from torchmra.loss import import_geoopt

geoopt = import_geoopt()


def descend(optimizer, cost, steps=1):
    def closure():
        optimizer.zero_grad()
        value = cost()
        value.backward()
        return value

    return [optimizer.step(closure).item() for _ in range(steps)]


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def valley(dtype=torch.float64, **settings):
    x = nn.Parameter(torch.tensor([-1.2, 1.0, 0.5], dtype=dtype))
    return x, mra.RiemannianLBFGS([x], **settings)


@given(st.integers(-30, 30))
def test_it_finds_rosenbrocks_minimum_at_any_scale_and_never_climbs(power):
    x, optimizer = valley()
    costs = descend(optimizer, lambda: 10.0**power * rosenbrock(x), 6)
    assert costs == sorted(costs, reverse=True)
    assert_near(x, [1.0, 1.0, 1.0], 1e-8)


@pytest.mark.parametrize(
    ("manifold", "columns"),
    [
        (geoopt.Sphere(), ()),
        (geoopt.SphereExact(), ()),
        (geoopt.EuclideanStiefel(), (3,)),
        (geoopt.CanonicalStiefel(), (3,)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_it_finds_the_lowest_eigenvectors_and_tries_no_point_off_the_manifold(manifold, columns):
    matrix = gaussian(8, 8) + gaussian(8, 8).T
    x = geoopt.ManifoldParameter(manifold.projx(gaussian(8, *columns, seed=1)), manifold)

    def cost():
        assert manifold.check_point_on_manifold(x)
        return (x * (matrix @ x)).sum()

    descend(mra.RiemannianLBFGS([x]), cost, 10)
    assert_near(cost(), torch.linalg.eigvalsh(matrix)[: x[0].numel()].sum(), 1e-9)


@pytest.mark.parametrize("name", ["PoincareBall", "Lorentz", "SymmetricPositiveDefinite"])
def test_it_finds_a_midpoint_under_a_curved_metric(name):
    manifold = getattr(geoopt, name)().double()
    if name == "SymmetricPositiveDefinite":
        a, b, start = (root @ root.T + torch.eye(3) for root in gaussian(3, 3, 3))
    else:
        a, b, start = manifold.projx(0.25 * gaussian(3, 4))
    x = geoopt.ManifoldParameter(start.clone(), manifold)
    descend(mra.RiemannianLBFGS([x]), lambda: sum(manifold.dist(y, x) ** 2 for y in (a, b)), 5)
    assert_near(x, manifold.expmap(a, manifold.logmap(a, b) / 2), 1e-5)


@pytest.mark.parametrize("scale", [1e-4, 1e3])
@pytest.mark.parametrize("cost", ["squares", "likelihood"])
def test_it_finds_a_positive_definite_matrix_of_any_size(scale, cost):
    axes = torch.linalg.qr(gaussian(4, 4))[0]
    target = scale * axes * torch.logspace(0, -3, 4) @ axes.T
    x = geoopt.ManifoldParameter(torch.eye(4).double(), geoopt.SymmetricPositiveDefinite())
    costs = {
        "squares": lambda: (x - target).square().sum(),
        "likelihood": lambda: x.logdet() + target.cholesky_solve(torch.linalg.cholesky(x)).trace(),
    }
    descend(mra.RiemannianLBFGS([x], history_size=10), costs[cost], 10)
    assert_near(x, target, 1e-6)


def test_it_finds_a_far_point_of_the_lorentz_model_beside_a_free_parameter():
    manifold = geoopt.Lorentz().double()
    start, target = manifold.projx(5 * gaussian(2, 4))
    x, y = geoopt.ManifoldParameter(start.clone(), manifold), nn.Parameter(gaussian(4, seed=1))
    optimizer = mra.RiemannianLBFGS([x, y], history_size=10)
    descend(optimizer, lambda: (x - y).square().sum() + (y - target).square().sum(), 15)
    assert_near((x, y), (target, target), 1e-6)


@pytest.mark.parametrize("set_to_none", [True, False])
def test_a_parameter_that_is_frozen_between_steps_stays_as_it_is(set_to_none):
    (x, _), (y, _) = valley(), valley()
    optimizer = mra.RiemannianLBFGS([x, y], max_iter=5)
    optimizer.zero_grad = partial(optimizer.zero_grad, set_to_none)
    descend(optimizer, lambda: rosenbrock(torch.cat([x, y])))
    for frozen, free in ((x, y), (y, x)):
        before = frozen.requires_grad_(False).clone(), free.requires_grad_().clone()
        descend(optimizer, lambda: rosenbrock(torch.cat([x, y])), 2)
        assert (torch.equal(frozen, before[0]), torch.equal(free, before[1])) == (True, False)


def test_complex_unused_and_frozen_parameters_in_groups():
    z, real = nn.Parameter(gaussian(3, dtype=torch.complex128)), nn.Parameter(torch.zeros(2, 2).T)
    unused, frozen = nn.Parameter(torch.ones(2)), nn.Parameter(torch.ones(()), requires_grad=False)
    optimizer = mra.RiemannianLBFGS([{"params": [z, unused]}, {"params": [frozen]}])
    descend(optimizer, lambda: (z - 2j * frozen).abs().square().sum())
    optimizer.add_param_group({"params": [real]})
    descend(optimizer, lambda: (z - 1j).abs().square().sum() + (real - 3).square().sum(), 2)
    assert_near((z, real), ([1j] * 3, [[3, 3]] * 2), 1e-5)
    assert (unused.tolist(), frozen.item()) == ([1, 1], 1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("through_a_file", [False, True])
def test_a_state_dict_goes_on_exactly(dtype, through_a_file):
    (x, first), (y, second) = valley(dtype, max_iter=4), valley(dtype)
    descend(first, lambda: rosenbrock(x), 2)
    state = first.state_dict()
    if through_a_file:
        torch.save(state, file := io.BytesIO())
        state = torch.load(io.BytesIO(file.getvalue()))
    y.data.copy_(x)
    second.load_state_dict(state)
    assert descend(first, lambda: rosenbrock(x), 3) == descend(second, lambda: rosenbrock(y), 3)
    assert torch.equal(x, y)


def test_a_stored_state_of_version_1_goes_on_as_it_did():
    saved = torch.load(Path(__file__).with_name("formats") / "optimizer_1.pt")
    x, optimizer = valley()
    x.data.copy_(saved["before"])
    optimizer.load_state_dict(saved["state"])
    descend(optimizer, lambda: rosenbrock(x))
    assert_near(x, saved["after"], 1e-6)


def test_a_foreign_state_is_refused():
    x, optimizer = valley()
    descend(other := torch.optim.Adam([x]), lambda: rosenbrock(x))
    with pytest.raises(ValueError, match="another optimiser"):
        optimizer.load_state_dict(other.state_dict())


def test_a_step_into_nan_is_shortened():
    x = nn.Parameter(torch.tensor([0.3], dtype=torch.float64))
    descend(mra.RiemannianLBFGS([x]), lambda: (100 * x - x.log()).sum(), 2)
    assert_near(x, [0.01], 1e-6)


def test_an_interrupted_step_leaves_an_accepted_point():
    x, optimizer = valley()
    seen = []

    def cost():
        if len(seen) == 9:
            raise KeyboardInterrupt
        seen.append(rosenbrock(x).item())
        return rosenbrock(x)

    with pytest.raises(KeyboardInterrupt):
        descend(optimizer, cost)
    assert rosenbrock(x).item() == min(seen) < seen[0]


def test_bad_settings_are_named():
    x, optimizer = valley()
    with pytest.raises(TypeError, match="needs a closure"):
        optimizer.step()
    with pytest.raises(ValueError, match="lr must be"):
        mra.RiemannianLBFGS([x], lr=0)
    with pytest.raises(ValueError, match="same settings"):
        mra.RiemannianLBFGS([{"params": [x]}, {"params": [nn.Parameter(x.detach())], "lr": 2}])
