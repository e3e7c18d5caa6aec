"""How the compiled CPU kernels are built, chosen and spread over threads."""

import ctypes
import os
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import cache, partial
from itertools import pairwise
from typing import Any, TypeVar, cast

import numba
import torch

from ..._util.checks import Backend
from ..._util.hooks import library_path
from .cache import keep_on_disk

_Function = TypeVar("_Function", bound=Callable[..., object])

# Roughly the multiply-adds done in the time it takes to wake a thread and hear back from it.
_WORK_PER_THREAD = 4_000_000
# Sums may be reordered, but NaN and infinity keep their meaning: input checks rely on it.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc"}}

_Result = TypeVar("_Result")
_Member = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def kernel(function: _Function) -> _Function:
    """Compile on first use, without the GIL, cached on disk wherever a folder is writable."""
    compiled = numba.njit(**_OPTIONS)(function)
    keep_on_disk(compiled)
    return cast(_Function, compiled)


def inlined(function: _Function) -> _Function:
    """For a kernel's helper that is too long for LLVM to inline, yet too quick to be called."""
    return cast(_Function, numba.njit(forceinline=True, **_OPTIONS)(function))


def use_kernels(backend: Backend, device: torch.device) -> bool:
    return backend == "auto" and device.type == "cpu"


def split(
    task: Callable[[int, int], _Result],
    size: int,
    *,
    work: float,
    multiple: int = 1,
    amid_torch: bool = False,
) -> list[_Result]:
    """Run ``task(start, stop)`` over ``range(size)`` on up to ``torch.get_num_threads()`` threads.

    ``work`` is the whole job's count of multiply-adds, and every cut falls on a ``multiple``.
    Plain threads keep a second OpenMP runtime from competing with torch's. A short job
    ``amid_torch``'s operations runs on torch's own threads instead, where it can.
    """
    units = -(-size // multiple)
    parts = min(torch.get_num_threads(), units, int(work // _WORK_PER_THREAD))
    if parts <= 1:
        return [task(0, size)]
    first, *rest = pairwise(min(units * i // parts * multiple, size) for i in range(parts + 1))
    # Every member of the team queues for the GIL, so none may be idle.
    if amid_torch and parts == torch.get_num_threads():
        results = run_on_team([partial(task, *bounds) for bounds in (first, *rest)])
        if results is not None:
            return results
    futures = [_begun(partial(task, *bounds)) for bounds in rest]
    try:
        return [task(*first), *(future.result() for future in futures)]
    finally:
        wait(futures)


def _begun(job: Callable[[], _Result]) -> Future[_Result]:
    try:
        return _pool(os.getpid()).submit(job)
    except RuntimeError as error:
        # Pools refuse work once the main thread has ended, though other threads may go on.
        if "shutdown" not in str(error):
            raise
    done: Future[_Result] = Future()
    done.set_result(job())
    return done


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(max(os.cpu_count() or 1, torch.get_num_threads()), "torchmra")


# Running kernels on the OpenMP threads that torch already has. After each of torch's operations
# those spin for some milliseconds. A kernel that runs between two operations, on threads of its
# own, would have to share the cores with them.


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
