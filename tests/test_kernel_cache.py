"""Compiled code on disk, tried on a copy of ``_native`` with one small kernel beside it."""

import ast
import os
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

import torchmra
from torchmra._native.cache import kernel_sources

PACKAGE = Path(torchmra.__file__).parent
KERNEL = """
import numba
from ._native.cache import keep_on_disk

def kernel(function):
    keep_on_disk(compiled := numba.njit(function))
    return compiled
"""
MAIN = """
from .helper import helper, kernel

@kernel
def outer(x):
    return helper(x) + 1

print(outer(1), len(outer.stats.cache_hits))
"""


class Copy:
    def __init__(self, folder):
        self.folder, self.cache = folder, folder / "cache"
        (folder / "own/_native").mkdir(parents=True)
        shutil.copy(PACKAGE / "_native/cache.py", folder / "own/_native")
        (folder / "own/main.py").write_text(MAIN)
        self.install(factor=2)

    def install(self, factor):
        helper = f"{KERNEL}\n@kernel\ndef helper(x):\n    return {factor} * x\n"
        (self.folder / "own/helper.py").write_text(helper)

    def __call__(self, **variables):
        """The kernel's result, and whether its code came from the disk."""
        env = os.environ | {"NUMBA_CACHE_DIR": str(self.cache)} | variables
        command = [sys.executable, "-B", "-W", "error", "-m", "own.main"]
        return tuple(map(int, subprocess.check_output(command, cwd=self.folder, env=env).split()))

    def entries(self):
        return sorted(self.cache.rglob("*outer*"))


@pytest.fixture
def copy(tmp_path):
    copy = Copy(tmp_path)
    assert copy() == (3, False)
    return copy


def test_an_upgrade_of_a_helper_alone_is_noticed(copy):
    assert copy() == (3, True)
    copy.install(factor=5)
    assert copy() == (6, False)
    assert len(copy.entries()) == 1


def test_damage_and_a_refused_write_only_cost_time(copy):
    [entry] = copy.entries()
    content = bytearray(entry.read_bytes())
    content[content.index(b"\x7fELF" if sys.platform == "linux" else b"outer") + 200] ^= 1
    entry.write_bytes(content)
    assert copy() == (3, False)
    assert copy() == (3, True)
    entry.unlink()
    entry.mkdir()
    assert copy() == (3, False)
    assert copy.entries() == [entry]


def test_unlike_processors_never_load_each_others_code(copy):
    [ours] = copy.entries()
    assert copy(NUMBA_CPU_NAME="generic") == (3, False)
    [theirs] = set(copy.entries()) - {ours}
    assert copy() == (3, True)
    shutil.copy(theirs, ours)
    assert copy() == (3, False)


def test_kernels_are_cached_so_and_use_nothing_of_other_files():
    """A constant from a file without kernels would be compiled in, and its changes missed."""
    sources = kernel_sources()
    assert {PACKAGE / "moments/_kernels.py", PACKAGE / "_native/simd.py"} <= set(sources)
    for path, text in sources.items():
        tree = ast.parse(text)
        used = {
            name.id
            for node in tree.body
            if "kernel" in map(ast.unparse, getattr(node, "decorator_list", ()))
            for statement in node.body
            for name in ast.walk(statement)
            if isinstance(name, ast.Name)
        }
        for node in tree.body:
            if isinstance(node, ast.ImportFrom) and node.level and node.module != "_native":
                origin = path.parents[node.level - 1] / (node.module or "").replace(".", "/")
                module = import_module(".".join(origin.relative_to(PACKAGE.parent).parts))
                for name in used & {alias.name for alias in node.names}:
                    is_kernel = hasattr(getattr(module, name), "py_func")
                    assert is_kernel or origin.with_suffix(".py") in sources, (path, name)
    torchmra.compute_moments([[1.0, 2.0, 4.0]])
    folder = torchmra.signals._sums._add_by_band.stats.cache_path  # noqa: SLF001
    assert list(Path(folder).glob("*_add_by_band*.kernel"))
