"""A fit under an action: the moments' starts, then EM, and which of the two to believe."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, TypeAlias

import torch
from torch import Tensor

from .._util.checks import check_seed, widen
from .._util.clock import Clock
from .._util.monitor import Monitor, Subject
from ..io import Sample, Source
from ..mixture import Passes
from ..optim import FitOptions, Minima, Restarts, SolverSettings, StoppingRule, adam_steps, lbfgs
from ..selection import Check, VerdictSettings
from ._action import Action
from ._cost import PlainCost
from ._flat import Curvature, FlatModel, value_and_gradient
from ._likelihood import AtomSums, complete_information, fisher_information, noise_of
from ._moments import Central
from ._verdict import EXACT, ActionFit, Linearisation, centred, likelihood_error, with_uniqueness

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Rows: TypeAlias = Callable[[], Iterable[Tensor]]
"""Makes one pass, in batches ``(n, D)``."""
Evaluation: TypeAlias = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""From points and the numbers of their starts, to costs and gradients."""


@dataclass(frozen=True)
class ActionSettings:
    start: StoppingRule = StoppingRule(iterations=1000, tolerance=1e-3)
    """For each random start. A looser rule is faster, and ranks the starts less surely."""
    finish: StoppingRule = StoppingRule(iterations=120, tolerance=1e-7)
    """For the best one, in coordinates that its curvature whitens."""
    rounds: int = 4
    """With ``temper``, so many batches of starts are run before a misfit is believed."""
    rival: float = 5.0
    """A start that fits as well is another answer if it is so many expected errors away."""
    adam_steps: int = 2000
    m_step: StoppingRule = StoppingRule(iterations=6, tolerance=0.0)
    plain_steps: int = 3
    random_plain_steps: int = 15
    """Of EM before L-BFGS takes over: from a fit of the moments, and from random starts."""
    passes: int = 200
    tolerance: float = 0.05
    """The likelihood's ascent ends when its next step is this share of the sampling error."""
    start_work: int = 1 << 21
    """Rows times atoms, for each of EM's starts. More tell the starts apart in stronger noise."""
    information_rows: int = 3000
    """Simulated for the Fisher information. More give a steadier expected error."""
    accelerate: bool = True
    solver: SolverSettings = SolverSettings(memory=20)


@dataclass(frozen=True, eq=False)
class _Whitened:
    """A cost in the coordinates ``z`` of ``origins + z @ root.T``, as ``lbfgs`` takes one."""

    evaluate: Evaluation
    origins: Tensor
    root: Tensor
    compiled: bool = True

    def __call__(self, points: Tensor, starts: Tensor) -> tuple[Tensor, Tensor]:
        costs, gradients = self.evaluate(self.origins[starts] + points @ self.root.T, starts)
        return costs, gradients @ self.root

    def retract(self, points: Tensor) -> Tensor:
        return points


@dataclass(frozen=True, eq=False)
class _Pictures(Subject):
    flat: FlatModel

    def error(self, truth: Tensor, estimates: Tensor) -> float:
        return self.flat.symmetry.distance(truth.detach().cpu().double(), estimates)

    def draw(self, estimates: Tensor, weights: Tensor, truth: Tensor | None) -> "Figure":
        from .._util.plots import panel_grid

        figure, panels = panel_grid(len(estimates), 4, 2.5)
        for k, panel in enumerate(panels):
            panel.plot(estimates[k].flatten(), zorder=3)
            panel.set_title(f"signal {k}, weight {float(weights[k]):.3f}")
        if truth is not None and len(truth) == len(estimates):
            found = self.flat.symmetry.align(estimates, truth.detach().cpu().double())
            for panel, signal in zip(panels, found.signals, strict=True):
                panel.plot(signal.flatten(), color="gold", lw=4.5)
        return figure


@dataclass(eq=False)
class ActionSearch:
    """All of it runs on the CPU, but for the passes over ``source``."""

    action: Action
    moments: Central
    options: FitOptions
    clock: Clock
    monitor: Monitor
    sample: Sample | None = None
    source: Source | None = None
    """If it may be read again."""
    settings: ActionSettings = ActionSettings()
    _generator: torch.Generator = field(init=False)
    _count: float | None = field(init=False)

    def __post_init__(self) -> None:
        self._generator = torch.Generator().manual_seed(check_seed(self.options.seed))
        self._count = self.moments.effective

    def model(self, K: int) -> FlatModel:
        return FlatModel(self.action, K, PlainCost(self.moments), self.options)

    def fit(self) -> ActionFit:
        """With ``K="auto"``, the least K that matches the moments, or else the best."""
        fits: list[ActionFit] = []
        for K in range(1, self.options.max_K + 1) if self.options.K == "auto" else [self.options.K]:
            fits.append(self._fit(self.model(K)))
            if fits[-1].matches or self.clock.expired():
                break
        if self.options.K != "auto":
            return fits[0]
        costs = torch.tensor([fit.cost for fit in fits], dtype=torch.float64)
        best = -1 if fits[-1].matches else int((costs <= 1.1 * costs.min()).int().argmax())
        return replace(fits[best], costs_by_K=costs)

    def _fit(self, flat: FlatModel) -> ActionFit:
        # 1. Fit the moments.
        by_moments, ends = self.by_moments(flat)
        sample = self.sample
        if self.options.refine is False or self._count is None or self.clock.expired():
            return by_moments
        if sample is None:
            return replace(by_moments, fallback="it needs the rows, not their moments")

        # 2. If they leave the signals open, only the likelihood can find them.
        if not by_moments.verdict.passed:
            starts = torch.cat([ends, flat.draw(len(ends), self._generator)[len(ends) // 2 :]])
            by_rows = self.by_rows(flat, starts, are_determined=False)
            if not by_rows.verdict.passed and by_moments.matches:
                by_rows = by_rows.plus(*by_moments.verdict.failed.values())
                by_rows = replace(by_rows, expected_error=by_moments.expected_error)
            return replace(by_rows, start_costs=by_moments.start_costs)

        # 3. Else EM goes on from their fit, if it has the rows to do better.
        if self.source is None and not sample.is_whole:
            curvature = Curvature.of(
                self._information(flat, by_moments.point), flat, by_moments.point
            )
            if (
                likelihood_error(curvature, by_moments.signals, sample.size)
                > by_moments.expected_error
            ):
                return replace(by_moments, fallback="the rows are too many to keep")
        by_rows = self.by_rows(flat, by_moments.point[None], are_determined=True)

        # 4. The moments test its result. A coarse quadrature misleads EM, and not them.
        if by_rows.verdict.passed:
            return replace(by_rows, start_costs=by_moments.start_costs)
        reason = "the moments refute EM's result, as for a coarse quadrature or non-Gaussian noise"
        return replace(by_moments, fallback=reason, converged=not self.clock.expired())

    def em(
        self, K: int, signals: Tensor | None, weights: Tensor | None, sigma: float | None
    ) -> ActionFit:
        """From these values, or from random starts."""
        flat = self.model(K)
        if signals is None:
            starts = flat.draw(self.options.restarts, self._generator)
        else:
            starts = flat.encode(signals, weights, flat.unit if sigma is None else sigma**2)[None]
        return self.by_rows(flat, starts, are_determined=signals is not None)

    def check(self, signals: Tensor) -> ActionFit:
        """Of given signals, with all else that is unknown at its best."""
        flat = self.model(len(signals))
        point = flat.encode(signals, None, flat.unit)
        for _ in range(2):  # The first curvature is of a distribution that may be far off.
            point = self.finished(flat, point, signals=False).points[0]
        near = Linearisation(flat, point, self._count, self._generator)
        fit, distance = near.judged()
        # Signals that are this near to the minimum pass, however precise the moments are.
        if (
            centred(signals, distance) < VerdictSettings.off_minimum
            and self.options.weights is None
        ):
            fit = near.judged(slack=math.inf)[0]
        fit = replace(fit, expected_error=math.hypot(fit.expected_error, distance))
        return with_uniqueness(fit, near.curvature, "undetermined") if fit.matches else fit

    # The moments.

    def by_moments(self, flat: FlatModel) -> tuple[ActionFit, Tensor]:
        """The fit, and where the best starts ended."""
        options, points = self.options, torch.zeros(0, flat.n, dtype=torch.float64)
        rounds = self.settings.rounds if options.temper else 1
        restarts = Restarts(options.restarts * rounds, self.clock)
        while not restarts.is_over:
            ends = self._descend_starts(flat, flat.draw(options.restarts, self._generator))
            points = torch.cat([points, ends.points])
            before, restarts.costs = (
                min(restarts.costs, default=math.inf),
                restarts.costs + ends.costs.tolist(),
            )
            if not min(restarts.costs) < math.inf:
                raise ValueError("The cost is NaN or infinite at every start; check the orbit.")
            if min(restarts.costs) < 0.99 * before:
                best = self.finished(flat, points[restarts.best])
                near = Linearisation(flat, best.points[0], self._count, self._generator)
                fit = with_uniqueness(near.judged()[0], near.curvature, "undetermined")
            # A misfit is believed early if half of the starts end at it.
            repeats = sum(own < 1.01 * fit.cost for own in restarts.costs)
            if fit.matches or repeats >= max(len(restarts) // 2, 2):
                break
        start_costs = torch.tensor(restarts.costs, dtype=torch.float64)
        if fit.verdict.passed:
            rivals = points[start_costs < fit.cost + near.gain_limit]
            far = max(
                (flat.symmetry.distance(fit.signals, flat.signals(own)) for own in rivals),
                default=0,
            )
            limit = max(self.settings.rival * fit.expected_error, 0.01 / centred(fit.signals, 1))
            fit = fit.plus(Check("rivals", far, limit))
            fit = replace(fit, expected_error=far) if far > limit else fit
        self._log(flat, fit.point, {"cost/total": fit.cost}, last=True)
        ends_kept = _with_best_variance(flat, points[start_costs.argsort()[: options.restarts]])
        converged = bool(best.converged[0]) and not self.clock.expired()
        return replace(fit, converged=converged, start_costs=start_costs), ends_kept

    def finished(self, flat: FlatModel, point: Tensor, *, signals: bool = True) -> Minima:
        """The nearest minimum, perhaps with the signals held."""
        point = _with_best_variance(flat, point[None])
        matrix = flat.normal(flat.features, point[0])
        first = 0 if signals else flat.sizes[0]
        root = torch.nn.functional.pad(_inverse_root(matrix[first:, first:]), (0, 0, first, 0))
        evaluate = partial(_least_cost, flat)
        ends = self._descend(evaluate, point, root, self.settings.finish, EXACT**2, grace=1.0)
        return ends._replace(points=_with_best_variance(flat, ends.points))

    def _descend_starts(self, flat: FlatModel, points: Tensor) -> Minima:
        # Each kind of coordinate is scaled by its curvature at a start, along a random direction.
        kinds = torch.arange(len(flat.sizes)).repeat_interleave(torch.tensor(flat.sizes))
        steps = (
            torch.nn.functional.one_hot(kinds).T
            * torch.randn(flat.n, generator=self._generator).sign()
        )
        moved = torch.cat([flat.features(points[:1] + 1e-4 * step) for step in steps.double()])
        slopes = (moved - flat.features(points[:1])).norm(dim=1) / (1e-4 * steps.norm(dim=1))
        root = slopes.reciprocal().where(slopes > 1e-9, 0.0)[kinds].diag()
        evaluate = partial(_least_cost, flat)
        if self.options.optimizer == "adam":
            for _ in adam_steps([(points, 0.05)], self.settings.adam_steps, lambda done: 1 - done):
                points.grad = evaluate(points, points)[1].nan_to_num()
                if self.clock.expired():
                    break
            costs = evaluate(points, points)[0].nan_to_num(math.inf)
            return Minima(points.detach(), costs, costs.isfinite())

        return self._descend(evaluate, points, root, self.settings.start, EXACT / 100, log=flat)

    # The likelihood.

    def by_rows(self, flat: FlatModel, starts: Tensor, *, are_determined: bool) -> ActionFit:
        """EM on the sample, and then on the source. The moments of all the rows test the result."""
        assert self.sample is not None
        rows, settings, ends = self.sample.rows().flatten(1), self.settings, starts
        few = rows[: max(settings.start_work // flat.atoms(starts[:1]).probabilities.numel(), 1000)]
        if len(starts) > 1:
            ends = self._from_random(flat, starts, few)
        history: list[float] = []
        point, information, converged = self._maximise(
            flat, ends[0], lambda: [rows], len(rows), history
        )
        count = len(rows)
        if self.source is not None and not self.sample.is_whole and not self.clock.expired():
            passes, history, count = (
                Passes(self.source, self.sample.count, Clock(), self.monitor),
                [],
                self.sample.count,
            )
            point, information, converged = self._maximise(
                flat,
                point,
                lambda: (widen(own).flatten(1) for own in passes),
                count,
                history,
                information,
            )
        near = Linearisation(flat, point, self._count, self._generator)
        fit, distance = near.judged(
            slack=1.0 if count == self.sample.count else 1 + self.sample.count / count
        )
        curvature = Curvature.of(information, flat, point)
        error = likelihood_error(curvature, fit.signals, count)
        if not are_determined and len(starts) > 1:
            # A false maximum may have the right moments then, so two starts must have found it.
            first, second = flat.signals(ends[:2])
            limit = max(2 * error * (count / len(few)) ** 0.5, 0.01 / centred(first, 1))
            fit = fit.plus(Check("one_maximum", flat.symmetry.distance(first, second), limit))
        fit = replace(
            fit,
            expected_error=error if fit.matches else max(error, distance),
            converged=converged and not self.clock.expired(),
            passes=len(history),
            log_posterior=torch.tensor(history, dtype=torch.float64)
            .cummax(0)
            .values.unique_consecutive(),
            sample_count=None if count == self.sample.count else count,
        )
        self._log(flat, point, {"em/log_posterior": max(history)}, last=True)
        return with_uniqueness(fit, curvature, "no_information")

    def _from_random(self, flat: FlatModel, starts: Tensor, rows: Tensor) -> Tensor:
        """Where each start ends, the likeliest first."""
        starts = flat.with_variance(starts, flat.variance(starts).clamp_min(flat.unit / 2))
        points = self._plain_steps(
            flat, starts, lambda: [rows], self.settings.random_plain_steps, []
        )
        root = _inverse_root(complete_information(flat, points[0]))
        rule = StoppingRule(self.settings.passes, 0.1 / (len(rows) * flat.D * 15))
        ends = self._descend(partial(_likelihood, flat, lambda: [rows], []), points, root, rule)
        return ends.points[ends.costs.argsort()]

    def _maximise(
        self,
        flat: FlatModel,
        point: Tensor,
        rows: Rows,
        count: int,
        history: list[float],
        information: Tensor | None = None,
    ) -> tuple[Tensor, Tensor, bool]:
        """The maximum, its Fisher information, and whether it was reached."""
        settings, points = self.settings, point[None]
        if information is None or not settings.accelerate:
            steps = settings.plain_steps if settings.accelerate else settings.passes
            points = self._plain_steps(flat, points, rows, min(steps, settings.passes), history)
            information = self._information(flat, points[0])
        if not settings.accelerate or len(history) >= settings.passes:
            return points[0], information, len(history) < settings.passes
        # The damping bounds a step where a probability is near zero, or the signals are vague.
        root = _inverse_root(information + 1e-3 * complete_information(flat, points[0]))
        least, slopes = settings.tolerance * math.sqrt(flat.sizes[0] / count), [math.inf]

        def is_flat(gradients: Tensor) -> bool:
            slopes.append(float(gradients.norm()))
            return slopes[-1] < least

        evaluate = partial(_likelihood, flat, rows, history)
        rule = StoppingRule(settings.passes - len(history), -1.0)
        end = self._descend(evaluate, points, root, rule, is_done=is_flat).points[0]
        # After a long way, the information is no longer that of the start.
        information = self._information(flat, end) if len(slopes) > 12 else information
        return end, information, slopes[-1] < least

    def _plain_steps(
        self, flat: FlatModel, points: Tensor, rows: Rows, steps: int, history: list[float]
    ) -> Tensor:
        """EM. Its M-step is a few iterations of L-BFGS, and then sigma in closed form."""
        points = flat.with_variance(points, flat.variance(points).clamp_min(flat.unit / 100))
        root = flat.with_variance(_inverse_root(complete_information(flat, points[0])).T, 0.0).T
        for _ in range(steps):
            sums = AtomSums.of(rows(), flat, points)
            history.append(float(sums.log_likelihoods[0]))
            self._log(flat, points[0], {"em/log_posterior": history[-1]})

            def surrogate(
                points: Tensor, starts: Tensor, sums: AtomSums = sums
            ) -> tuple[Tensor, Tensor]:
                return value_and_gradient(lambda own: sums.surrogate(flat, own, starts), points)

            points = self._descend(surrogate, points, root, self.settings.m_step).points
            distance = sums.squared_distance(flat, flat.atoms(points), slice(None))
            points = flat.with_variance(points, distance / flat.D)
            has_ended = len(points) == 1 < len(history) and history[-1] - history[-2] < 1e-9
            if has_ended or self.clock.expired():
                break
        return points

    def _information(self, flat: FlatModel, point: Tensor) -> Tensor:
        return fisher_information(flat, point, self.settings.information_rows, self._generator)

    # What both use.

    def _descend(
        self,
        evaluate: Evaluation,
        origins: Tensor,
        root: Tensor,
        rule: StoppingRule,
        floor: float = 0.0,
        *,
        is_done: Callable[[Tensor], bool] | None = None,
        log: FlatModel | None = None,
        grace: float = 0.0,
    ) -> Minima:
        """By L-BFGS, in coordinates that ``root`` whitens. ``is_done`` sees every gradient."""
        leader: list[tuple[float, Tensor]] = []

        def noting(points: Tensor, starts: Tensor) -> tuple[Tensor, Tensor]:
            costs, gradients = evaluate(points, starts)
            best = int(costs.nan_to_num(math.inf).argmin())
            if not leader or costs[best] < leader[0][0]:
                leader[:] = [(float(costs[best]), points[best])]
            return costs, gradients

        def watch(points: Tensor, costs: Tensor, gradients: Tensor) -> bool:
            self.monitor.advance()
            if log is not None:
                self._log(log, leader[0][1], {"cost/total": leader[0][0]})
            return self.clock.expired(grace) or (is_done is not None and is_done(gradients))

        solver = self.settings.solver
        solver = solver if is_done is None else replace(solver, check_every=1)
        zeros = origins.new_zeros(len(origins), root.shape[1])
        ends = lbfgs(
            _Whitened(noting, origins, root), zeros, rule, solver, floor=floor, watch=watch
        )
        return ends._replace(points=origins + ends.points @ root.T)

    def _log(
        self, flat: FlatModel, point: Tensor, scalars: dict[str, float], last: bool = False
    ) -> None:
        if self.monitor.logging:
            if "cost/total" in scalars:
                point = _with_best_variance(flat, point[None])[0]
                scalars["cost/log10_total"] = math.log10(max(scalars["cost/total"], 1e-300))
            scalars["sigma"] = float(noise_of(flat, point).sqrt())
            pictures = _Pictures(self.action.shape, flat)
            self.monitor.record(
                scalars, pictures, flat.signals(point), flat.weights(point), last=last
            )


def _least_cost(flat: FlatModel, points: Tensor, starts: Tensor) -> tuple[Tensor, Tensor]:
    """The moments' cost, at the best sigma unless that is known."""
    sigma = flat.options.sigma

    def cost(points: Tensor) -> Tensor:
        parts = flat.cost.of_atoms(flat.atoms(points))
        return flat.cost.residual(*parts, None if sigma is None else sigma**2).square().sum(-1)

    parts = [value_and_gradient(cost, part) for part in points.split(flat.together)]
    costs, gradients = map(torch.cat, zip(*parts, strict=True))
    return costs, gradients


def _with_best_variance(flat: FlatModel, points: Tensor) -> Tensor:
    parts = (flat.cost.of_atoms(flat.atoms(part)) for part in points.split(flat.together))
    return flat.with_variance(points, torch.cat([flat.cost.best_variance(*own) for own in parts]))


def _likelihood(
    flat: FlatModel, rows: Rows, history: list[float], points: Tensor, starts: Tensor
) -> tuple[Tensor, Tensor]:
    """Minus the log likelihood, from one pass. A constant makes it positive, as ``lbfgs`` needs."""
    sums = AtomSums.of(rows(), flat, points)
    history.append(float(sums.log_likelihoods.nan_to_num(-math.inf)[0]))
    _, gradients = value_and_gradient(lambda own: sums.surrogate(flat, own, slice(None)), points)
    constant = flat.D / 2 * math.log(2 * math.pi * flat.least_variance)
    return -sums.log_likelihoods - constant, gradients


def _inverse_root(matrix: Tensor) -> Tensor:
    """``root @ root.T`` inverts it, but takes no long step where it is nearly singular."""
    diagonal = matrix.diag()
    scales = diagonal.rsqrt().where(diagonal > 1e-24 * diagonal.max(), 0.0)
    values, vectors = torch.linalg.eigh(matrix * scales * scales[:, None])
    root: Tensor = scales[:, None] * vectors * values.clamp_min(1e-6).rsqrt()
    return root
