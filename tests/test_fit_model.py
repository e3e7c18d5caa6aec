import pickle
import signal

import pytest
import torch
from marks import slow
from support import assert_near, gaussian
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import torchmra as mra


class Point(nn.Module):
    def __init__(self):
        super().__init__()
        self.x = nn.Parameter(2 * torch.randn((), dtype=torch.float64))


def two_wells(model):
    """Its minima are near -1 and 1, and the first is lower."""
    return (model.x**2 - 1) ** 2 + 0.1 * model.x


def of_moments(moments):
    loss = mra.MomentLoss(moments, sigma=0.0)
    return lambda model: loss(model.signals, model.weights)


@pytest.mark.slow
@pytest.mark.parametrize("simplex", ["sphere", "softmax"])
def test_the_layers_reach_the_optimum_of_fit(simplex):
    moments = mra.Moments.from_signals(gaussian(5, 50), [0.3, 0.25, 0.2, 0.15, 0.1])
    expected = mra.fit(moments, 5, 0.0, seed=0, simplex=simplex)
    best = mra.fit_model(
        lambda: mra.HeteroMRAModel(50, 5, simplex=simplex, dtype=torch.float64),
        of_moments(moments),
        restarts=2,
    )
    alignment = mra.align(expected.signals, best.model.signals)
    assert_near(alignment.signals, expected.signals, 1e-8)
    assert_near(best.model.weights[alignment.order], expected.weights, 1e-8)
    assert best.converged


@pytest.mark.parametrize("optimizer", ["lbfgs", "adam"])
@pytest.mark.parametrize("dtype", [slow(torch.float32), torch.complex64])
def test_each_optimizer_recovers_signals_and_stays_on_the_sphere(optimizer, dtype):
    truth = gaussian(2, 20, dtype=dtype)
    cost = of_moments(moments := mra.Moments.from_signals(truth, [0.4, 0.6]))
    best = mra.fit_model(
        lambda: mra.HeteroMRAModel.from_moments(moments, 2, dtype=dtype),
        cost,
        2,
        optimizer,
        max_iter=700,
    )
    assert mra.relative_error(truth, best.model.signals) < 0.01
    assert all(p.manifold.check_point_on_manifold(p) for p in best.model.parameters())
    assert best.cost == cost(best.model).item() == best.start_costs.min()


@pytest.mark.parametrize(("scale", "offset"), [(1e-3, 0), slow(1e4, 0), slow(1, 50)])
def test_starts_on_the_datas_scale_succeed_in_single_precision(scale, offset):
    moments = mra.Moments.from_signals(signals := scale * gaussian(2, 20) + offset)
    best = mra.fit_model(
        lambda: mra.HeteroMRAModel.from_moments(moments, 2, dtype=torch.float32),
        mra.MomentLoss(moments),
        3,
    )
    assert best.model.signals.dtype == torch.float32
    assert mra.relative_error(signals, best.model.signals, centred=True) < 1e-3


def minimised(cost, start, optimizer="lbfgs", dtype=torch.float64, max_iter=100, **options):
    def make_model():
        return nn.ParameterDict({"x": torch.tensor(start, dtype=dtype)})

    return mra.fit_model(
        make_model, lambda m: cost(m["x"]).sum(), 1, optimizer, max_iter=max_iter, **options
    )


NO_MINIMUM = {
    "slope": (lambda x: -x, [0.0, 0.0]),
    "fading slope": (lambda x: -x.log(), [1.0]),
    "overflow": (lambda x: -x.exp(), [0.0]),
    "valley": (lambda x: (x[0] - 2 * x[1]) ** 2 - x.sum(), [0.3, -1.0]),
    "wall": (lambda x: 0 * (1 - x).sqrt() - x, [0.0]),
    "cliff": (lambda x: 10 * (x > 1) - x, [0.0]),
    "plateau": (lambda x: (x.round() - 5) ** 2, [0.3]),
    "saddle": (lambda x: (x.prod() - 1) ** 2, [0.0, 0.0]),
    "wrong gradient": (lambda x: 2 * (x * x).detach() - x * x, [1.0]),
}


@pytest.mark.parametrize("name", NO_MINIMUM)
@pytest.mark.parametrize("optimizer", ["lbfgs", "adam"])
@pytest.mark.parametrize("dtype", [slow(torch.float32), torch.float64])
def test_it_has_not_converged_where_there_is_no_minimum(name, optimizer, dtype):
    assert not minimised(*NO_MINIMUM[name], optimizer, dtype).converged


@pytest.mark.parametrize(
    ("cost", "start", "minimum"),
    [
        (lambda x: x * x, [0.0], 0),
        (lambda x: (x - 1).abs(), [0.3], 1),
        (lambda x: 1e3 * x - x.log(), [1.0], 1e-3),
        # The first steps gain less than the cost's rounding.
        (lambda x: (x - 1e8) ** 2, [0.0], 1e8),
    ],
)
def test_it_has_converged_at_a_minimum(cost, start, minimum):
    best = minimised(cost, start, dtype=torch.float32)
    assert (best.converged, best.model["x"].item()) == (True, pytest.approx(minimum, rel=1e-3))


def test_adam_has_not_converged_just_because_its_rate_has_run_out():
    def valley(x):
        return (x[0] - x[1]) ** 2 + 1e-6 * (x[0] - 30) ** 2

    assert not minimised(valley, [0.0, 0.0], "adam", max_iter=300).converged
    assert not minimised(lambda x: -x * (1 + torch.randn(())), [0.0], "adam").converged
    assert minimised(lambda x: (x - 1) ** 2, [0.0], "adam", max_iter=400).converged


def test_a_trainable_parameter_outside_the_model_gets_a_warning():
    outside = nn.Parameter(torch.ones(3))
    with pytest.warns(UserWarning, match=r"of shape \(3,\). They will NOT be fitted"):
        minimised(lambda x: (x - outside) ** 2, [0.0])
    outside.requires_grad_(False)
    best = minimised(lambda x: (x - outside * torch.ones((), requires_grad=True)) ** 2, [0.0])
    assert best.model["x"].item() == pytest.approx(1)


def test_an_interruption_survives_a_pickle():
    assert pickle.loads(pickle.dumps(mra.FitInterrupted([1]))).result == [1]


@pytest.mark.parametrize("offset", [0, -5, 1e6])
def test_the_best_start_is_kept_whatever_constant_the_cost_has(offset):
    best = mra.fit_model(Point, lambda model: two_wells(model) + offset)
    assert best.model.x.item() == pytest.approx(-1.0123, abs=1e-3)
    assert set((best.start_costs - offset).round(decimals=2).tolist()) == {-0.1, 0.1}


def test_adam_averages_a_random_cost():
    best = mra.fit_model(
        Point, lambda m: (m.x - 3 - torch.randn(16)).square().mean(), 1, "adam", max_iter=600
    )
    assert (best.converged, best.model.x.item()) == (True, pytest.approx(3, abs=0.1))


def test_a_seed_gives_one_result_and_leaves_the_global_generator_alone():
    def first_values(seed):
        return mra.fit_model(Point, two_wells, 3, seed=seed, max_iter=1)

    before, fresh = torch.get_rng_state(), first_values(None)
    assert torch.equal(before, torch.get_rng_state())
    with torch.inference_mode():
        assert torch.equal(fresh.start_costs, first_values(fresh.seed).start_costs)
    assert not torch.equal(first_values(0).start_costs, first_values(1).start_costs)
    assert not first_values(0).converged


@pytest.mark.parametrize("optimizer", ["lbfgs", "adam"])
def test_a_start_at_nan_spoils_no_other(optimizer):
    best = mra.fit_model(Point, lambda m: m.x - m.x.log(), 8, optimizer, max_iter=200, lr=0.1)
    assert best.start_costs.isinf().any()
    assert best.model.x.item() == pytest.approx(1, abs=1e-2)


@pytest.mark.parametrize("optimizer", ["lbfgs", "adam"])
@pytest.mark.parametrize("calls", [4, 30])
def test_ctrl_c_gives_the_best_so_far(optimizer, calls):
    seen = []

    def cost(model):
        if len(seen) == calls:
            signal.raise_signal(signal.SIGINT)
        seen.append(two_wells(model))
        return seen[-1]

    with pytest.raises(mra.FitInterrupted) as caught:
        mra.fit_model(Point, cost, 100, optimizer)
    best = caught.value.result
    assert best.cost == two_wells(best.model).item()
    assert best.cost == (min(seen) if optimizer == "lbfgs" else seen[-1]).item()
    assert len(best.start_costs) < 100
    assert not best.converged


def test_the_log_shows_the_cost_and_any_signals(tmp_path):
    cost = of_moments(mra.Moments.from_signals(gaussian(2, 12)))
    best = mra.fit_model(
        lambda: mra.HeteroMRAModel(12, 2), cost, 1, log_dir=tmp_path / "a", max_iter=20
    )
    mra.fit_model(Point, two_wells, 2, log_dir=tmp_path / "b")
    signals, point = (EventAccumulator(str(tmp_path / name)).Reload() for name in "ab")
    assert signals.Scalars("cost/total")[-1].value == pytest.approx(best.cost)
    assert {"weights/1", "gradient_norm"} <= set(signals.Tags()["scalars"])
    assert signals.Tags()["images"] == ["signals"]
    assert {event.value for event in point.Scalars("start")} == {0, 1}


SHARED = Point()


@pytest.mark.parametrize(
    ("make_model", "cost", "message"),
    [
        (SHARED, two_wells, "builds a new model"),
        (lambda: SHARED, two_wells, "an earlier start"),
        (lambda: torch.zeros(3), two_wells, "must return a torch.nn.Module"),
        (nn.ReLU, two_wells, "no parameter"),
        (Point, 1.0, "function of the model"),
        (Point, lambda m: m.x.item(), "must return a tensor"),
        (Point, lambda m: m.x.expand(2), r"shape \(2,\)"),
        (Point, lambda m: m.x.detach(), "no gradient"),
        (Point, lambda m: two_wells(SHARED), "no gradient"),
        (Point, lambda m: m.x * torch.nan, "at every start"),
        (Point, lambda m: (0 * m.x).sqrt(), "at every start"),
        (Point, lambda m: (m.x - torch.randn(())) ** 2, "no random part"),
    ],
)
def test_a_mistake_is_named(make_model, cost, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mra.fit_model(make_model, cost)
