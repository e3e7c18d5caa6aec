"""Opening an HDF5 file, and walking through it along its links."""

import errno
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ._faults import Unreadable

# What file systems without locks answer; the last is Linux's own ENOTSUPP.
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, 524)


def open_hdf5(path: Path) -> Any:
    import h5py

    try:
        return h5py.File(path, "r")
    except OSError as error:
        if error.errno in _NO_LOCKS:
            return h5py.File(path, "r", locking=False)
        if isinstance(error, BlockingIOError) or "already open for write" in str(error):
            raise Unreadable(
                f"{path} is locked by a program that has it open for writing. Close it there; "
                "if that program has crashed, run h5clear -s on the file."
            ) from error
        raise


@dataclass(frozen=True)
class Entry:
    name: str
    item: Any
    """A group or a dataset, or a link that leads nowhere."""
    alias: bool
    """Whether it has come up before, under another name."""


def walk(file: Any) -> Iterator[Entry]:
    """Everything in a file. Links come last, so that each item is first met by its own name."""
    import h5py

    seen = {file["/"].id}
    waiting = deque((file, name, name, False) for name in file if not name.startswith("#"))
    linked: deque[tuple[Any, str, str, bool]] = deque()
    while waiting or linked:
        was_put_off = not waiting
        group, key, name, in_alias = (waiting or linked).popleft()
        link = group.get(key, getlink=True)
        if not was_put_off and not isinstance(link, h5py.HardLink):
            linked.append((group, key, name, in_alias))
            continue
        try:
            item = group[key]
        except (KeyError, RuntimeError):
            if isinstance(link, h5py.HardLink):
                raise
            yield Entry(name, link, in_alias)
            continue
        alias = item.id in seen
        seen.add(item.id)
        yield Entry(name, item, alias)
        # Going only one level into groups that came up before ends every cycle.
        if isinstance(item, h5py.Group) and not (alias and in_alias):
            waiting.extend((item, key, f"{name}/{key}", alias) for key in item)
