"""The misfit between a mixture of signals and measured moments, as a layer."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from typing import Any, Protocol, Self, TypeAlias

import torch
from torch import Tensor, nn

from .._util.checks import (
    TensorLike,
    as_tensor,
    check_choice,
    check_not_empty,
    check_number,
    in_double,
)
from .._util.devices import Portable, on, whatever_the_default
from .._util.face import inner
from ..loss import (
    EXACT,
    InvariantLoss,
    Misfit,
    Mixture,
    MomentModel,
    Problem,
    Target,
    Weighting,
    plain_target,
    weighted_squares,
    whitened_target,
)
from ..moments import Space, Sums
from ..optim import FitOptions, make_problem
from ..orbits import Action, PlainLoss, PlainMoments, refuse_with_action, refuse_without_action
from ._moments import Moments, signal_space_of, sums_of
from ._result import FitResult
from ._space import SignalSpace

# The relative variance of a row's power at one frequency is at most 2 for Gaussian rows, and about
# this if a tenth of the rows are far larger. Batches that differ by more are of different data.
_MOST_SPREAD = 12.0


class HasSignals(Protocol):
    """A model or a result. It may have ``weights`` too."""

    @property
    def signals(self) -> Tensor: ...


_Modelled: TypeAlias = TensorLike | HasSignals | Moments


class MomentLoss(InvariantLoss):
    """How far the moments of a mixture of signals are from measured ones: Eq. (3.5).

    Parameters
    ----------
    moments : Moments
        The measured moments. If they came from calling :class:`MixedMoments`, gradients reach the
        observations, and their batch dimensions broadcast against those of the signals.
    sigma : float or Tensor, optional
        The noise level. By default each call takes the level that gives the least cost, and
        :meth:`estimate_sigma` tells which that is. A parameter is registered as one.
    weighting : {"whitened", "paper"}
        ``"whitened"`` takes out the mean and divides each frequency by the root of its measured
        power, so it suits any scale, offset and spectrum. ``"paper"`` gives the values of
        :func:`torchmra.reference.cost`.
    P : float, optional
        The height of the signals' power spectrum that the paper's cost assumes; ``L`` by default.
    whiten_by : Moments, optional
        Take that mean and that power from these moments. Give the same ones for every minibatch:
        those of all the data, or of its first thousand rows. The batches' mean loss then has its
        minimum where the whole data has it. By default each batch whitens itself. The one
        exception is a stack of minibatches, which is whitened as a whole: more batches than each
        has rows, which differ only as samples of the same data do.
    action : Action, optional
        For :class:`PlainMoments`. A model that has an action of its own is taken under that.
    order : {3, 2}
        With 2, it leaves out the third of the plain moments.

    Examples
    --------
    >>> truth = torch.randn(2, 20)
    >>> loss = mra.MomentLoss(mra.Moments.from_signals(truth, sigma=0.5))
    >>> float(loss(truth.roll(3, -1))) < 1e-6 < float(loss(torch.randn(2, 20)))
    True
    >>> round(float(loss.estimate_sigma(truth)), 3)
    0.5
    """

    def __init__(
        self,
        moments: Moments | PlainMoments,
        sigma: float | Tensor | None = None,
        weighting: Weighting = "whitened",
        *,
        P: float | None = None,
        whiten_by: Moments | PlainMoments | None = None,
        action: Action | None = None,
        order: int = 3,
    ) -> None:
        if action is not None or isinstance(moments, PlainMoments):
            refuse_with_action(weighting=weighting != "whitened", P=P is not None)
            Portable.__init__(self)
            self._plain = PlainLoss(moments, whiten_by, action, order)
            self._keep_sigma(sigma, self._plain.cost.centre)
            return
        refuse_without_action(None, order)
        sums = sums_of(moments)
        check_choice(weighting, "weighting", "whitened", "paper")
        reference = None if whiten_by is None else sums_of(whiten_by, "whiten_by")
        if reference is None and weighting == "whitened":
            reference = _pooled(sums)
        super().__init__(Misfit(sums.space.table), _target(sums, weighting, reference), sigma)
        self._space, self._weighting = signal_space_of(sums), weighting
        self._count = None if sums.tally is None else sums.tally.effective
        is_learned = isinstance(sigma, nn.Parameter) and whiten_by is not None
        self._uses_models_mean = is_learned or (sigma is None and reference is not None)
        self._P = moments.L if P is None else check_number(P, "P", positive=True)
        if weighting == "paper":
            multiplicity = one_channel(sums).multiplicity(self._entry_weights)
            self.register_buffer("_entry_weights", multiplicity, persistent=False)

    def extra_repr(self) -> str:
        return "" if self._is_plain else f"L={self._space.L}, weighting={self._weighting!r}"

    @property
    def _is_plain(self) -> bool:
        return "_plain" in self._modules

    def forward(
        self,
        signals: _Modelled,
        weights: TensorLike | None = None,
        sigma: float | Tensor | None = None,
    ) -> Tensor:
        """Compute the cost of a mixture.

        Parameters
        ----------
        signals : Tensor, array, model or Moments
            ``(..., K, L)``, or ``(..., K, C, L)`` for moments of channels. A model is anything that
            has ``signals`` and perhaps ``weights``, as :class:`HeteroMRAModel` and
            :class:`FitResult` do. The loss adds its noise to the moments ``model()``, but not to
            ``model(sigma)``, which hold their own.
        weights : Tensor or array, optional
            ``(..., K)``; the model's, or else uniform, by default.
        sigma : float or Tensor, optional
            ``()`` or ``(...)``: used in place of the module's own.

        Returns
        -------
        Tensor
            ``(...)``, in the precision of ``signals`` but at least single.
        """
        if self._is_plain:
            return self._plain.forward(signals, weights, self.sigma if sigma is None else sigma)
        refuse_without_action(signals)
        if not isinstance(signals, Moments):
            return self._misfit.forward(self._inputs(*self._mixture(signals, weights), sigma))
        modelled, sums = self._entries(signals, weights), inner(signals)
        if sigma is None and sums.is_clean is None and self.sigma is not None:
            raise ValueError(
                "Moments of rows or from a file may hold noise already. Say how much the loss "
                "should add: loss(moments, sigma=0) if they do, and otherwise its own sigma."
            )
        if sigma is None and sums.is_clean is False:
            sigma = 0.0
        biased = on(sums.space.table.biased, modelled)
        wanted, entry_weights = self._less_noise(
            sigma, modelled.real, lambda: modelled[..., biased]
        )
        return weighted_squares(modelled - wanted, entry_weights)

    def estimate_sigma(
        self, signals: TensorLike | HasSignals, weights: TensorLike | None = None
    ) -> Tensor:
        """Find the noise level that gives a mixture its least cost.

        Parameters
        ----------
        signals, weights
            As for :meth:`forward`, but not moments.

        Returns
        -------
        Tensor
            ``(...)``, differentiable. It is zero if the signals alone have too much power.
        """
        if self._is_plain:
            variance = self._plain.cost.best_variance(*self._plain.features(signals, weights))
        else:
            coefficients, weights = self._mixture(signals, weights)
            whitened, weights = (
                self._whiten(coefficients),
                self._class_weights(coefficients, weights),
            )
            modelled = self._space.table.contract_biased(whitened, weights)
            variance = self._best_variance(modelled, self._noise_bias(lambda: modelled))
        # The root has no derivative at zero.
        return (variance.where(variance != 0, 1.0).sqrt() * (variance != 0)).squeeze(-1)

    @whatever_the_default
    def reweighted(
        self, signals: TensorLike | HasSignals, weights: TensorLike | None = None
    ) -> Self:
        """Weight each moment by the inverse of the variance that it has under a fitted mixture.

        To go on with that loss is more accurate, above all for smooth signals in little noise. It
        is how :func:`fit` and :func:`fit_model` finish. For random starts it is worse.

        Parameters
        ----------
        signals, weights
            As for :meth:`forward`, without leading dimensions. Weights that require a gradient, and
            those of a :class:`FitResult`, are taken to be estimated, and others to be fixed.

        Returns
        -------
        MomentLoss
            A copy. It is this loss itself if there is nothing to weight by: for exact moments, for
            no noise, under the paper's weighting, and for plain moments.
        """
        if self._is_plain:
            return self
        with torch.enable_grad():
            coefficients, given = self._mixture(signals, weights)
        if coefficients.ndim > 2 or self._values.ndim > 2:
            raise ValueError("A loss is reweighted by one mixture, without batch dimensions.")
        if self._count is None or self._weighting == "paper":
            return self
        are_free = getattr(given, "requires_grad", False) or isinstance(signals, FitResult)
        with torch.no_grad():
            shares = self._class_weights(coefficients, given)
            mixture = Mixture(in_double(self._whiten(coefficients)), in_double(shares))
            problem = self._problem(None if are_free else mixture.weights)
            if not problem.recover(mixture).noise.max() > EXACT:
                return self
            found = problem.weighted_by_variance(mixture, None).entry_weights
        # Entries of an empty frequency have no variance. They must still hold it at zero.
        found = found.where(found > 0, problem.entry_weights)
        # The copy shares the moments and any sigma, so that gradients still reach them.
        loss = deepcopy(self, {id(own): own for own in (*self.buffers(), *self.parameters())})
        loss.register_buffer("_entry_weights", found.to(self._entry_weights))
        return loss

    def _problem(self, weights: Tensor | None) -> Problem:
        """This cost, as the solver states it."""
        buffers = self._values, self._bias, self._offset
        values, bias, offset = (torch.view_as_complex(in_double(own)) for own in buffers)
        amplitude, noise = in_double(self._gains[0]).reciprocal(), self._space.table.power(bias)
        target = Target(values, bias, offset, amplitude, noise)
        variance = None if self.sigma is None else float(self.sigma) ** 2
        moment_model = MomentModel.none(self._space, target, variance)
        return Problem(moment_model, in_double(self._entry_weights), weights, self._count)

    def _mixture(
        self, given: TensorLike | HasSignals, weights: TensorLike | None
    ) -> tuple[Tensor, TensorLike | None]:
        """The signals' coefficients, and any weights."""
        signals: Any = getattr(given, "signals", given)
        if isinstance(getattr(given, "action", None), Action):
            raise ValueError("This model has an action; compute the moments with that action too.")
        if isinstance(signals, nn.Module):
            raise TypeError(
                f"A {type(signals).__name__} has no attribute signals. Give it one, or call the "
                "loss with the signals themselves."
            )
        signals, space = as_tensor(signals, "signals"), self._space
        rank = len(space.shape)
        if (
            signals.ndim <= rank
            or signals.shape[-rank:] != space.shape
            or not signals.shape[-rank - 1]
        ):
            raise ValueError(
                f"signals must have shape (..., K, {', '.join(map(str, space.shape))}) with "
                f"K >= 1, not {tuple(signals.shape)}."
            )
        check_not_empty(signals, "signals")
        if signals.is_complex() and not space.is_complex:
            raise ValueError("The moments are of real data, so the signals must be real too.")
        weights = getattr(given, "weights", None) if weights is None else weights
        return space.analyse(signals), weights

    def _entries(self, moments: Moments, weights: TensorLike | None) -> Tensor:
        """``(..., T)``: a model's moments, whitened as the measured ones are."""
        if weights is not None:
            raise ValueError("Moments hold their weights already; give no others.")
        sums = inner(moments)
        _check_alike(sums, self._space, "The model's moments")
        dtype = sums.packed.real.dtype
        offset, gains = torch.view_as_complex(self._offset.to(dtype)), self._gains.to(dtype)
        return _whitened(sums, offset, gains.squeeze(-2))

    def _noise_bias(self, modelled: Callable[[], Tensor]) -> Tensor:
        """Noise adds a multiple of the mean to some triples. It is the measured mean, as a rule.

        That of a minibatch errs together with its triples, which would bias an estimate of sigma.
        """
        if not self._uses_models_mean:
            return self._bias
        entries, table = modelled(), self._space.table
        noise = table.power(self._bias[..., 0]).to(entries.real.dtype)
        return torch.view_as_real(table.noise_bias(entries, noise))

    def _whiten(self, coefficients: Tensor) -> Tensor:
        return coefficients if self._weighting == "paper" else super()._whiten(coefficients)

    def _weights(self, variance: Tensor) -> Tensor:
        weights, table = super()._weights(variance), self._space.table
        if self._weighting == "whitened":
            return weights
        if self.sigma is None:
            # Weights that followed the estimate would bias it. The weakest power bounds sigma^2.
            variance = table.power(self._values[..., 0]).amin(-1, True).to(variance.dtype)
        return paper_weights(weights, on(table.degree, weights), self._space.L, self._P, variance)


def _pooled(sums: Sums) -> Sums | None:
    """The mean over minibatches, if there are any. Batches of different data stay as they are.

    Were each of B batches of n rows to whiten itself, the minimum of their mean loss would have a
    bias of 1 / n. Its error is 1 / sqrt(B n), which is the smaller of the two if B exceeds n.
    """
    batch = sums.packed.shape[:-1]
    axes = [axis for axis, B in enumerate(batch) if sums.count is not None and sums.count < B]
    if not axes:
        return None
    shape = signal_space_of(sums).pivot_shape
    pivot = sums.pivot.expand((*batch, *shape)).mean(axes, True)
    packed = sums.about(pivot)
    powers = sums.space.table.power(packed.detach())
    spreads = (powers / powers.mean(axes, True)).nan_to_num(1.0).var(axes, keepdim=True)
    alike = spreads.amax(-1, True) * (sums.count or 1) < _MOST_SPREAD
    return replace(
        sums,
        packed=packed.mean(axes, True).where(alike, sums.packed),
        pivot=pivot.where(alike if shape else alike.squeeze(-1), sums.pivot),
    )


def _target(sums: Sums, weighting: Weighting, reference: Sums | None) -> Target:
    if weighting == "paper":
        if reference is not None:
            raise ValueError("The paper's weighting does not whiten, so leave out whiten_by.")
        return plain_target(sums)
    if reference is None:
        return whitened_target(sums)
    _check_alike(reference, sums.space, "The moments of whiten_by")
    target = whitened_target(reference.to(sums.packed.device))
    values = _whitened(sums, target.offset, target.amplitude.reciprocal())
    return target._replace(values=values, bias=sums.space.table.noise_bias(values, target.noise))


def _whitened(sums: Sums, offset: Tensor, gains: Tensor) -> Tensor:
    """``(..., T)``: the moments of the coefficients ``(c - offset) * gains``."""
    space = signal_space_of(sums)
    level = offset[..., : space.table.means] * space.L**-0.5
    level = level if space.pivot_shape else level.squeeze(-1)
    batch = torch.broadcast_shapes(sums.packed.shape[:-1], offset.shape[:-1])
    centred = replace(sums, packed=sums.packed.expand(*batch, -1)).about(level)
    a, b, c = space.table.spread(gains)
    return centred * a * b * c


def _check_alike(sums: Sums, space: Space, subject: str) -> None:
    if sums.space.shape != space.shape or sums.space.table.entries != space.table.entries:
        raise ValueError(
            f"{subject} are of shape {sums.space.shape}, and the data's of {space.shape}. These "
            "must agree, and both must be real or both complex."
        )


# The paper's own weights for the cost, from Eq. (3.5).


def paper_weights(
    multiplicity: Tensor, degree: Tensor, L: int, P: float, variance: Tensor
) -> Tensor:
    """``(..., T)`` weights of the paper's cost, as published, for ``sigma^2`` ``(..., 1)``.

    Its published scale is ``(sigma^4 L^2 + 3 P^2) / (2 L^2)``; the paper's text omits the ``L^2``.
    """
    noise = variance * L
    third = (noise * noise + 3 * P**2) / 2
    first, second = third / L, third / (noise + 2 * P)
    factors = torch.cat([first, first, second, torch.full_like(first, L / 2)], -1)
    return multiplicity * factors.index_select(-1, degree)


def one_channel(sums: Sums) -> SignalSpace:
    if not isinstance(sums.space, SignalSpace):
        raise ValueError("The paper's weighting is for one channel; use the whitened one.")
    return sums.space


def paper_problem(sums: Sums, options: FitOptions) -> Problem:
    space, problem = one_channel(sums), make_problem(sums, options, target=plain_target(sums))
    multiplicity = space.multiplicity(problem.entry_weights)
    degree = on(space.table.degree, multiplicity)
    variance = multiplicity.new_tensor([problem.largest_variance()])
    weights = paper_weights(multiplicity, degree, space.L, space.L, variance)
    return replace(problem, entry_weights=weights, reweight=False)
