"""Costs under DistributedDataParallel, which averages the ranks' gradients but not their costs."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook


@dataclass(eq=False)
class Ranks:
    """Those whose gradients are averaged. Without a ``group``, this process is alone."""

    device: torch.device
    group: "dist.ProcessGroup | None" = None

    def mean(self, cost: Tensor | float) -> float:
        """The same on every rank, so that all make the same decisions."""
        value = float(cost.detach() if isinstance(cost, Tensor) else cost)
        if self.group is None:
            return value
        total = torch.tensor(value, dtype=torch.float64, device=self.device)
        dist.all_reduce(total, group=self.group)
        return float(total) / self.group.size()


@contextmanager
def ranks_that_share(parameters: list[Tensor]) -> Iterator[Ranks]:
    """Finds them from the modules that are called inside the block.

    A job's ranks may also fit models of their own, so it is not enough that there is a job.
    """
    ranks = Ranks(parameters[0].device)
    if not (dist.is_available() and dist.is_initialized()):
        yield ranks
        return

    def watch(module: nn.Module, inputs: object) -> None:
        if (
            isinstance(module, nn.parallel.DistributedDataParallel)
            and module.require_backward_grad_sync
            and not set(module.parameters()).isdisjoint(parameters)
        ):
            ranks.group = module.process_group

    with register_module_forward_pre_hook(watch):
        yield ranks
