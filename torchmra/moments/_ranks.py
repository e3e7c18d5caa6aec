"""Moments over the ranks of a ``torch.distributed`` job."""

from typing import Any

import torch
import torch.distributed as dist

from ._space import Space
from ._sums import Sums, Tally, from_bands


def reduce_sums(local: Sums | None, space: Space, group: "dist.ProcessGroup | None" = None) -> Sums:
    """The moments in ``space`` of every rank's observations; all ranks must call it."""
    parts: dict[int | None, Sums] = {}
    header = None
    if local is not None:
        on_cpu = local.to("cpu").widened(space)
        parts = dict([(None, on_cpu), *on_cpu.bands.items()])
        header = on_cpu.pivot, {key: band.tally for key, band in on_cpu.bands.items()}, on_cpu.tally
    headers: list[Any] = [None] * dist.get_world_size(group)
    dist.all_gather_object(headers, header, group)
    if not any(headers):
        raise ValueError("No rank has any observations; call update(batch) first.")
    pivots, bands, tallies = zip(*filter(None, headers), strict=True)
    device = _device_of(group)

    def reduce(key: int | None, tally: Tally) -> Sums:
        share = torch.zeros(space.table.entries, dtype=torch.cdouble)
        if (part := parts.get(key)) is not None and part.tally is not None:
            share = part.about(pivots[0]) * (part.tally.mass / tally.mass)
        share = share.to(device)
        dist.all_reduce(torch.view_as_real(share), group=group)
        return Sums(space, share.cpu(), pivots[0], tally)

    home = device if local is None else local.packed.device
    if not all(bands):
        return reduce(None, sum(tallies, Tally())).to(home)
    keys = sorted({key for band in bands for key in band})
    reduced = {k: reduce(k, sum((b[k] for b in bands if k in b), Tally())) for k in keys}
    return from_bands(reduced).to(home)


def _device_of(group: "dist.ProcessGroup | None") -> str:
    """The CPU if the group can send from there, and else the current device of its kind."""
    kinds = [pair.partition(":")[0] for pair in dist.get_backend_config(group).split(",")]
    return "cpu" if "cpu" in kinds else kinds[0]
