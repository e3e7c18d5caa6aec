"""What a fit of signals returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

from torch import Tensor

from .._result import Result, by_stability, describe_stability
from .._util.face import Face, inner
from .._util.storage import PathLike
from ..loss import Simplex
from ..orbits import Action, centred, restored_action
from ..selection import NO_SIGNAL, PARTLY_STABLE, VerdictSettings
from ._metrics import offset_factor
from ._model import HeteroMRAModel, model_of
from .nuisances import NUISANCES, having

_WIDTH = 96
_MANY_LEFT_OUT = VerdictSettings().many_outliers


@dataclass(frozen=True, eq=False, kw_only=True)
class FitResult(Result, Face[Mapping[str, Any] | None]):
    """The outcome of :func:`fit` or :func:`em`. Printing it gives :meth:`summary`.

    Attributes
    ----------
    signals, weights : Tensor
        ``(K, L)`` or with channels ``(K, C, L)``, and ``(K,)``, in double precision. Estimated
        weights are sorted, largest first. A signal that the data does not call for has weight 0
        and repeats the first.
    sigma : float
        The noise level, as given or as estimated. Of coloured noise, its root mean square. Where
        shapes vary it is an upper bound.
    cost : float
        The lowest cost that the search reached, under its weighting. If EM started from the rows,
        it is minus the log posterior per observation.
    start_costs : Tensor
        The cost at which each plain start ended.
    converged : bool
        Whether the last optimisation met its stopping rule.
    expected_error : float or None
        The relative error that noise should cause; only a rough guide unless ``fits_data``.
        Infinite if K is too large for a unique answer. An offset makes it look small, as it does
        :func:`relative_error`, so the summary then gives the centred error too.
    fits_data : bool or None
        Whether the data is explained to within its noise; ``None`` if the fit was cut short.
    misfit : float or None
        What is left unexplained, over what a correct fit would leave: about 1 if it fits.
    doubt : str or None
        Why ``fits_data`` is false, where more is known than the misfit.
    failed_checks : dict
        The code of each check that failed, with its statistic.
    stability : float or None
        From 0 to 1: how well fits to two disjoint halves of the rows agree on the classes. It is
        ``None`` for one class, and where the classes were not searched for in the rows.
    class_counts : Tensor or None
        ``(K,)``: the rows that :func:`assign` puts in each class, without the outliers. Of more
        rows than the sample holds, they are estimates. ``None`` unless the rows were searched.
    class_stability : Tensor or None
        ``(K,)``, from 0 to 1: how well the worse of those two halves reproduces each class.
    nuisances : dict
        What the fit allows for beyond whole shifts and white noise, by name, with its size.
    outliers : int
        How many observations were set aside.
    outlier_margin : float or None
        An outlier is this much likelier, in log units, as noise of its own size than as a signal.
        With ``None`` the fit set no row aside; :func:`assign` still flags those that do not belong.
    noise_spectrum : Tensor or None
        ``(L,)`` or ``(C, L)``: the noise's variance at each frequency of the DFT, over ``sigma^2``.
    shift_distribution : Tensor or None
        ``(L,)``: the probability of each shift, if they are uneven.
    count : int or None
        The number of observations; ``None`` for exact moments.
    scored : int
        How many observations Fisher scoring used within the one pass. Any that came before it
        could start count through their moments.
    fallback : str or None
        Why the default fit did without that, and so may be less accurate than the data allows.
    passes : int
        How often the refinement went through the observations, by scoring or by EM.
    sample_count : int or None
        How many observations EM saw, if they were a random sample. ``outliers`` is then of those.
    log_posterior : Tensor or None
        EM's objective, per observation, at each point that it moved to.
    costs_by_K : Tensor or None
        With ``K="auto"``, the cost for K = 1, 2, ... as far as it went. After a search in the rows
        it is the log likelihood that a row loses against the chosen K, with a price on classes.
    max_shift, channel_axis
        As the fit was given them; :func:`assign` uses both.
    action : Action or None
        A copy of the action that the fit was given, with the distribution and the parameters that
        it learned. A file holds only their values; see :meth:`load`.
    seed : int
        Gives this result again.

    Examples
    --------
    >>> result = mra.fit(mra.simulate(torch.randn(2, 20), 5000, 0.5, [0.7, 0.3], seed=0), 2, seed=0)
    >>> result.save("result.npz")
    >>> [round(weight, 1) for weight in mra.FitResult.load("result.npz").weights.tolist()]
    [0.7, 0.3]
    """

    _KIND = "result"
    _NOUN = "signals"

    signals: Tensor = field(repr=False)
    weights: Tensor
    sigma: float
    cost: float
    start_costs: Tensor = field(repr=False)
    converged: bool
    expected_error: float | None = None
    fits_data: bool | None = None
    misfit: float | None = None
    doubt: str | None = None
    failed_checks: dict[str, float] = field(default_factory=dict)
    stability: float | None = None
    class_counts: Tensor | None = None
    class_stability: Tensor | None = None
    nuisances: dict[str, float] = field(default_factory=dict)
    outliers: int = 0
    outlier_margin: float | None = field(default=None, repr=False)
    noise_spectrum: Tensor | None = field(default=None, repr=False)
    shift_distribution: Tensor | None = field(default=None, repr=False)
    count: int | None = None
    scored: int = 0
    fallback: str | None = None
    passes: int = 0
    sample_count: int | None = None
    log_posterior: Tensor | None = field(default=None, repr=False)
    costs_by_K: Tensor | None = None
    max_shift: float | None = None
    channel_axis: int | None = None
    action: Action | None = field(default=None, repr=False)
    seed: int
    _inner: Mapping[str, Any] | None = field(default=None, repr=False)

    @classmethod
    def load(cls, path: PathLike, *, action: Action | None = None) -> Self:
        """Read a result from a file. That never runs code from it.

        Parameters
        ----------
        path : path
            A file that :meth:`save` or the command line wrote, in this or any earlier release.
        action : Action, optional
            For a fit under an action: one that is built as that was. A copy gets the fitted
            parameters. Without it the result is whole but for ``action``, and cannot assign.

        Returns
        -------
        FitResult
            The result, on the CPU.
        """
        result = super().load(path)
        if action is None:
            return result
        if (stored := inner(result)) is None or "action" not in stored:
            raise ValueError(f"{path} was fitted without an action; load it without one.")
        return replace(result, action=restored_action(action, stored, result.signals))

    @property
    def _action_name(self) -> str | None:
        return str(self._inner["action"]) if self._inner and "action" in self._inner else None

    def to_model(self, simplex: Simplex = "sphere") -> HeteroMRAModel:
        """Build a model that starts from these signals and weights, to train it further.

        Its parameters are of unit size, as from :meth:`HeteroMRAModel.from_moments`. It does not
        have the fit's nuisances, and a class of weight 0 gets no gradient.

        Parameters
        ----------
        simplex : {"sphere", "softmax"}
            As for :class:`HeteroMRAModel`.

        Returns
        -------
        HeteroMRAModel
            In double precision, on the result's device.
        """
        return model_of(self.signals, self.weights, 0.1 * self.sigma, simplex, action_of(self))

    def _lead(self) -> list[str]:
        if self.fits_data is not False or self.stability is None:
            return []
        is_unstable = self.stability < PARTLY_STABLE
        if NO_SIGNAL in self.failed_checks and is_unstable:
            return [f"No classes: the rows look like noise alone (stability {self.stability:.2f})."]
        lead = f"{int((self.weights > 0).sum())} classes, {describe_stability(self.stability)}"
        return [lead + (": try a lower K." if is_unstable else ".")]

    def _title(self) -> str:
        K, *channels, L = self.signals.shape
        data = "exact moments" if self.count is None else f"N = {self.count:,} observations"
        signals = f"K = {K} signal{'s' if K > 1 else ''}"
        if self._action_name:
            shape = f"shape {(*channels, L)}" if channels else f"length L = {L}"
            return f"{signals} of {shape} under {self._action_name}, from {data}"
        each = f" in {channels[0]} channel{'s' if channels[0] > 1 else ''}" if channels else ""
        return f"{signals} of length L = {L}{each} from {data}"

    def _classes(self) -> list[str]:
        if self.class_counts is None or self.count is None:
            return super()._classes()
        stabilities = [] if self.class_stability is None else self.class_stability.tolist()
        lines = ["class         rows  weight" + "  stability" * bool(stabilities)]
        for k in self.weights.nonzero()[:, 0].tolist():
            line = f"{k:<8}{int(self.class_counts[k]):>10,}{float(self.weights[k]):>8.3f}"
            lines.append(line + (_describe_class(stabilities[k]) if stabilities else ""))
        if self.outliers:
            left = max(self.count - int(self.class_counts.sum()), self.outliers)
            is_many = left > _MANY_LEFT_OUT * self.count
            advice = "; unless so many are garbage, raise K" if is_many else ""
            lines.append(f"left out{left:>10,}  that no signal explains{advice}")
        return lines

    def _verdict(self) -> list[str]:
        if self.fits_data is not False or not having("varies_shapes", self.nuisances):
            return super()._verdict()
        if NO_SIGNAL in self.failed_checks or "shapes" not in self.failed_checks:
            return super()._verdict()
        return [
            self.doubt or "",
            "That is usual in real rows, or if K is too low. The signals are class averages.",
        ]

    def _findings(self) -> list[str]:
        found = [
            NUISANCES[name].describe(size)
            for name, size in self.nuisances.items()
            if NUISANCES[name].is_worth_listing(size, self.sigma)
        ]
        if self.signals.ndim == 3 and not self._action_name:
            spans = (self.signals - self.signals[:1, :, :1]).abs().amax((0, 2))
            flat = spans <= 1e-9 * self.signals.abs().amax((0, 2))
            found += [f"channel {c} is constant" for c in flat.nonzero()[:, 0].tolist()]
        if self.outliers and self.class_counts is None:
            found.append(f"{self.outliers:,} row{'s' if self.outliers > 1 else ''} set aside")
        lines: list[str] = []
        for words in found:
            if lines and len(lines[-1]) + len(words) < _WIDTH:
                lines[-1] += f"; {words}"
            else:
                lines.append(f"{'' if lines else 'found':9}{words}")
        if self.scored:
            some = "all" if self.scored == self.count else f"{self.scored:,} of the"
            lines.append(f"Fisher scoring refined it within the pass, on {some} rows.")
        if self.fallback is not None:
            what = "EM" if self._action_name else "scoring within the pass"
            lines.append(f"No {what}: {self.fallback}.")
        if self.sample_count is not None:
            lines.append(
                f"EM refined it on a random sample of {self.sample_count:,} rows; "
                "refine=True would read them all again."
            )
        elif self.passes:
            passes = f"{self.passes} pass{'es' if self.passes > 1 else ''}"
            lines.append(f"Refinement ended with {passes} over all rows.")
        return lines

    def _advice(self) -> list[str]:
        if self.count is None or self._action_name or NO_SIGNAL in self.failed_checks:
            return []
        if self.passes:
            return ["Take the signals as rough class averages, and see their rows in the figure."]
        return ["For spikes, junk, ramps or shapes that vary, fit the rows with refine=True."]

    def _offset_factor(self) -> float:
        if self._action_name:
            return centred(self.signals, 1.0)
        # With such a nuisance, the expected error leaves out the means already.
        return 1.0 if having("hides_means", self.nuisances) else offset_factor(self.signals)

    def _remedy(self, more: float) -> str:
        saw_all = self.scored == self.count or (self.passes and self.sample_count is None)
        return super()._remedy(more) + ("" if saw_all else ", or use refine=True")


def _describe_class(stability: float) -> str:
    unstable = "NOT reproduced; it may be a part of another class"
    words = by_stability(stability, unstable, "reproduced only in part", "reproduced")
    return f"{stability:>11.2f}  {words}"


def reordered(result: FitResult, order: Tensor) -> FitResult:
    """With its classes in that order."""
    by_class = ("signals", "weights", "class_counts", "class_stability")
    fields = {n: values[order] for n in by_class if (values := getattr(result, n)) is not None}
    if stored := inner(result):
        own = {n: stored[n][order.numpy()] for n in ("spreads", "sizes") if n in stored}
        fields["_inner"] = {**stored, **own}
    return replace(result, **fields)


def action_of(result: FitResult) -> Action | None:
    """For a call that needs it."""
    if result.action is None and (stored := inner(result)) and "action" in stored:
        raise ValueError(
            f"This result was fitted under {stored['action']}, and holds no code. Supply it: "
            f"FitResult.load(path, action={stored['action']}(...))."
        )
    return result.action
