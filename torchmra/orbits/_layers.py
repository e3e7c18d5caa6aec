"""What each of the three layers does under an action."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import torch
import torch.distributed as dist
from torch import Tensor, nn

from .._util.checks import TensorLike, as_tensor, check_not_empty, check_number, in_double, widen
from .._util.devices import Portable, whatever_the_default
from .._util.storage import FORMAT_VERSIONS
from ..optim import FitOptions
from ._action import Action, Atoms, orbit_shape
from ._cost import PlainCost
from ._flat import FlatModel
from ._moments import Central, MomentPlan, PlainMoments, accumulated, central_of, flattened


class PlainStream:
    """The state of ``MixedMoments``."""

    def __init__(self, action: Action, L: object, order: int, components: Any) -> None:
        self.shape = orbit_shape(action)[1:]
        if L not in (None, self.shape, self.shape[-1], action.shape[-1]):
            raise ValueError(f"L is {L}, but the action's observations have shape {self.shape}.")
        self._plan = MomentPlan.checked(order, components, self.shape)
        self.total: Central | None = None

    def of_batch(self, batch: TensorLike) -> PlainMoments:
        check_not_empty(rows := flattened(batch, self.shape), "The batch")
        return PlainMoments(Central.of_rows(rows, None, self._plan))

    def update(self, batch: Tensor, weights: Tensor | None) -> None:
        self.total = accumulated(
            self.total, widen(flattened(batch, self.shape)), self._plan, weights
        )

    def merge(self, other: object) -> None:
        if isinstance(other, PlainStream):
            if other.total is None:
                return
            other = PlainMoments(other.total)
        part = central_of(other, self.shape).mapped(Tensor.detach).of_order(self._plan.order)
        self.total = part if self.total is None else self.total + part

    def all_reduce(self, group: "dist.ProcessGroup | None") -> PlainMoments:
        totals: list[Any] = [None] * dist.get_world_size(group)
        dist.all_gather_object(totals, self.total and self.total.to("cpu"), group)
        merged = PlainMoments.merge(PlainMoments(own) for own in totals if own is not None)
        return merged if self.total is None else merged.to(self.total.mean.device)

    def state(self) -> dict[str, Tensor]:
        fields = {"plain_version": FORMAT_VERSIONS["plain_moments"]}
        fields |= {} if self.total is None else self.total.to("cpu").fields()
        return {
            name: torch.as_tensor(own, dtype=torch.float64, device="cpu").clone()
            for name, own in fields.items()
        }

    def load(self, state: Mapping[str, Tensor]) -> None:
        if state["plain_version"] > FORMAT_VERSIONS["plain_moments"]:
            raise ValueError("The moments have a newer format; upgrade torchmra.")
        total = Central.from_fields(state, "The state") if "mean" in state else None
        self.total = total and central_of(PlainMoments(total), self.shape).mapped(Tensor.clone)


class Frame(Portable):
    """Makes signals on the data's scale from parameters of unit size, as ``FlatModel`` does."""

    axes: Tensor
    centre: Tensor

    def __init__(self, axes: Tensor, centre: Tensor) -> None:
        super().__init__()
        self.register_buffer("axes", axes.clone())
        self.register_buffer("centre", centre.clone())

    @classmethod
    def of_moments(cls, moments: object, action: Action) -> Self:
        return cls(*_frame(central_of(moments, orbit_shape(action)[1:]), action))

    def forward(self, white: Tensor) -> Tensor:
        return (self.centre + white.flatten(1) @ self.axes.T).view_as(white)

    def whiten(self, signals: Tensor) -> Tensor:
        axes, centre, flat = (
            in_double(own).cpu() for own in (self.axes, self.centre, signals.flatten(1))
        )
        white: Tensor = torch.linalg.solve(axes, (flat - centre).T).T
        return white.reshape(signals.shape)


@whatever_the_default
def _frame(moments: Central, action: Action) -> tuple[Tensor, Tensor]:
    with torch.inference_mode(False), torch.no_grad():
        flat = FlatModel(action, 1, PlainCost(moments.for_search(2)), FitOptions(K=1))
    # A standard Gaussian start then holds a third of the data's variance, as a fit's starts do.
    return flat.axes * (min(flat.D / flat.d, 1) / 3) ** 0.5, flat.centre


class PlainLoss(nn.Module):
    """``MomentLoss``."""

    def __init__(
        self, moments: object, whiten_by: object, action: Action | None, order: int
    ) -> None:
        super().__init__()
        shape = None if action is None else orbit_shape(action)[1:]
        MomentPlan.checked(order, None, ())
        reference = None if whiten_by is None else central_of(whiten_by, shape).of_order(order)
        self.cost = PlainCost(central_of(moments, shape).of_order(order), reference)
        self.action = action

    def forward(
        self, given: Any, weights: TensorLike | None, sigma: float | Tensor | None
    ) -> Tensor:
        clean, noise = self.features(given, weights)
        if isinstance(given, PlainMoments) and not central_of(given).is_clean:
            sigma = 0.0  # They hold their own.
        if isinstance(sigma, Tensor):
            variance: Any = sigma.to(clean.dtype).to(clean.device).square().unsqueeze(-1)
        else:
            variance = None if sigma is None else check_number(sigma, "sigma") ** 2
        return self.cost.residual(clean, noise, variance).square().sum(-1)

    def features(self, given: Any, weights: TensorLike | None) -> tuple[Tensor, Tensor]:
        like = self.cost.like
        if isinstance(given, PlainMoments):
            if weights is not None:
                raise ValueError("Moments hold their weights already; give no others.")
            modelled = central_of(given).of_order(like.plan.order)
            modelled.check_alike(like if modelled.basis is not None else replace(like, basis=None))
            return self.cost.of_moments(modelled)
        action = getattr(given, "action", None)
        if (action := action if isinstance(action, Action) else self.action) is None:
            raise ValueError("Plain moments need an action. Give one to the loss or to the model.")
        weights = getattr(given, "weights", None) if weights is None else weights
        signals = as_tensor(getattr(given, "signals", given), "signals")
        atoms = Atoms.of(
            action, signals, None if weights is None else as_tensor(weights, "weights")
        )
        if atoms.values.shape[-1] != (D := like.mean.shape[-1]):
            raise ValueError(
                f"The moments are of observations of {D} numbers, but the action makes "
                f"{atoms.values.shape[-1]}. Compute them with this action."
            )
        return self.cost.of_atoms(atoms)
