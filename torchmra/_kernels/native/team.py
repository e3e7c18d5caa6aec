"""Running kernels on the OpenMP threads that torch already has.

After each of torch's operations they spin for some milliseconds. A kernel that runs between two
operations, on threads of its own, would have to share the cores with them.
"""

import ctypes
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, TypeVar

from ..._util.hooks import library_path

_Result = TypeVar("_Result")
_Member = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def run_on_team(jobs: Sequence[Callable[[], _Result]]) -> list[_Result] | None:
    """The jobs' results, or ``None`` if this build of torch has no such threads."""
    if (parallel := _parallel()) is None:
        return None
    waiting, results = list(enumerate(jobs)), {}
    errors: list[BaseException] = []

    def member(data: object) -> None:
        try:
            while (job := _take(waiting)) is not None:
                results[job[0]] = job[1]()
        except BaseException as error:  # It cannot pass through OpenMP's own frames.
            errors.append(error)

    # Zero threads asks for the team as it is; another size would have it rebuilt.
    parallel(_Member(member), None, 0, 0)
    if errors:
        raise errors[0]
    if len(results) < len(jobs):
        raise KeyboardInterrupt  # Nothing else can end a member outside its try.
    return [results[place] for place in range(len(jobs))]


def _take(waiting: list[_Result]) -> _Result | None:
    try:
        return waiting.pop()
    except IndexError:
        return None


@cache
def _parallel() -> Any:
    """Looked up through torch's own library, so that it is the runtime which torch uses."""
    try:
        parallel = ctypes.CDLL(library_path()).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes = [_Member, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    parallel.restype = None
    return parallel
