"""How much memory is left, so that work which cannot fit is refused before it starts."""

import math
import re
from contextlib import suppress
from pathlib import Path


def check_memory(needed: float, what: str, remedy: str) -> None:
    """``needed`` is in bytes."""
    if needed > (free := free_memory()):
        raise ValueError(
            f"{what} would take about {needed / 1e9:,.1f} GB of memory, but {free / 1e9:,.1f} GB "
            f"are free. {remedy}."
        )


def free_memory() -> float:
    """In bytes, within the limits of this process and of its job. Only Linux tells."""
    found = [math.inf]
    with suppress(OSError, KeyError):
        system = _numbers(Path("/proc/meminfo"))
        found.append(1024 * (system["MemAvailable"] + system["SwapFree"]))
        limit = re.search(r"Max address space +(\d+)", Path("/proc/self/limits").read_text())
        if limit:
            found.append(int(limit[1]) - 1024 * _numbers(Path("/proc/self/status"))["VmSize"])
        found += _left_in_groups(Path("/proc/self/cgroup").read_text(), Path("/sys/fs/cgroup"))
    return max(min(found), 0)


def _left_in_groups(memberships: str, root: Path) -> list[int]:
    """Containers and Slurm limit a control group, of version 2 or 1, or one above it."""
    versions = {
        "": ("memory.max", "anon"),
        "memory": ("memory.limit_in_bytes", "total_rss"),
    }
    found = []
    for _, kind, name in (line.split(":", 2) for line in memberships.splitlines()):
        for group in (Path(name), *Path(name).parents) if kind in versions else ():
            folder, (limit, used) = root / kind / group.relative_to("/"), versions[kind]
            with suppress(OSError, KeyError, ValueError):
                most = int((folder / limit).read_text())
                found.append(most - _numbers(folder / "memory.stat")[used])
    return found


def _numbers(path: Path) -> dict[str, int]:
    pairs = re.findall(r"^(\w+):?\s+(\d+)", path.read_text(), re.MULTILINE)
    return {name: int(number) for name, number in pairs}
