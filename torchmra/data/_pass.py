"""The single pass: from a source to its moments."""

from typing import Any

import torch

from .._checks import Backend
from ..moments import MixedMoments, Moments
from ..monitor import Monitor
from ._checkpoint import Checkpoint
from ._files import ObservationFiles, find_files, own_kind
from ._source import Source, SourceLike, is_paths


def compute_moments(
    source: SourceLike, *, device: torch.device | str | None = None, backend: Backend = "auto"
) -> Moments:
    """The moments of every observation in ``source``, in one pass and in bounded memory.

    Parameters
    ----------
    source
        A tensor or an array ``(N, L)``, a Dataset or DataLoader, an iterable of batches, a path or
        a list of paths. Moments files among the paths are merged, and must then be alone.
    device : torch.device, optional
        Where to compute; by default, wherever each batch is.
    backend : {"auto", "torch"}
        With ``"auto"``, batches on the CPU go through the compiled kernel.
    """
    return stored_moments(source) or sum_source(Source(source, device=device), Monitor(), backend)


def stored_moments(source: Any) -> Moments | None:
    """The moments that ``source`` is or names, merged; ``None`` if it holds observations."""
    if isinstance(source, ObservationFiles) or is_paths(source):
        paths = source._paths if isinstance(source, ObservationFiles) else find_files(source)
        if any(own_kind(path) != "moments" for path in paths):
            return None
        source = [Moments.load(path) for path in paths]
    if isinstance(source, list | tuple) and source and isinstance(source[0], Moments):
        return Moments.merge(source) if len(source) > 1 else source[0]
    return source if isinstance(source, Moments) else None


def sum_source(
    source: Source,
    monitor: Monitor,
    backend: Backend = "auto",
    checkpoint: Checkpoint | None = None,
) -> Moments:
    layer = None
    if source.files is not None:
        layer = MixedMoments(source.files._readers(1)[0].shape[0], backend=backend)
        if checkpoint is not None and checkpoint.moments is not None:
            layer.merge(checkpoint.moments)
    monitor.stage("moments", source.total)
    monitor.advance(layer._state.count or 0 if layer and layer._state else 0)
    for batch in source.batches(check=False, skip=checkpoint.batches if checkpoint else 0):
        layer = layer or MixedMoments(batch.values.shape[1], backend=backend)
        try:
            layer.update(batch.values)
        except ValueError:
            batch.check()  # It can say which file and line.
            raise
        monitor.advance(len(batch.values))
        if checkpoint is not None:
            checkpoint.advance(layer._state, batch.skipped)
    if checkpoint is not None:
        checkpoint.confirm_input()
    if layer is None or (layer._state is None and not source.sharded):
        raise ValueError("The source has no observations; give it at least one valid row.")
    return layer.all_reduce() if source.sharded else layer.compute()
