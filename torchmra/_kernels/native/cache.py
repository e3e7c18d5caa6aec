"""The kernels' cache on disk. Whatever is wrong with it only costs the time to compile.

Numba's own looks at a kernel's file alone, not at the helpers that are compiled into it. It trusts
what it reads, and its index can be made to point at another processor's code when two machines
write at once. Here each entry is one file, named for all that it depends on, with a checksum.
"""

import pickle
import secrets
from contextlib import suppress
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

_KERNELS = Path(__file__).parents[1]
_SUFFIX = ".kernel"


def kernel_sources() -> dict[Path, bytes]:
    """The files that compiled code can depend on."""
    return {path: path.read_bytes() for path in sorted(_KERNELS.rglob("*.py"))}


@cache
def _edition() -> str:
    if not (sources := kernel_sources()):
        raise FileNotFoundError("The kernels' sources cannot be read.")
    return sha256(b"\0".join(sources.values())).hexdigest()[:16]


def keep_on_disk(dispatcher: Any) -> None:
    """Cache a kernel's code, if any folder is writable."""
    with suppress(Exception):
        dispatcher._cache = _Cache(dispatcher.py_func)  # noqa: SLF001


class _Cache(FunctionCache):  # type: ignore[misc]
    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file = _Entries(Path(self.cache_path), self._impl.filename_base, _edition())

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):
            return super().load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, compiled)


class _Entries:
    """One kernel's files. Numba's ``key`` holds the signature, the processor and its features."""

    def __init__(self, folder: Path, name: str, edition: str) -> None:
        self._folder, self._name, self._edition = folder, name, edition

    def load(self, key: Any) -> Any:
        path = self._path(key)
        content = path.read_bytes()
        checksum, data = content[:32], content[32:]
        return pickle.loads(data) if checksum == _checksum(path, data) else None

    def save(self, key: Any, compiled: Any) -> None:
        path, data = self._path(key), dumps(compiled)
        partial = path.with_suffix(f".{secrets.token_hex(4)}.partial")
        try:
            partial.write_bytes(_checksum(path, data) + data)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
        for other in self._folder.glob(f"*{_SUFFIX}"):
            if self._edition not in other.name:
                other.unlink(missing_ok=True)

    def _path(self, key: Any) -> Path:
        versions = numba.__version__, llvmlite.__version__, np.__version__
        digest = sha256(repr((key, versions)).encode()).hexdigest()[:16]
        return self._folder / f"{self._name}.{self._edition}.{digest}{_SUFFIX}"


def _checksum(path: Path, data: bytes) -> bytes:
    return sha256(path.name.encode() + data).digest()
