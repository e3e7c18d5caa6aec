"""Compiled code on disk, tried on a copy of the cache with one small kernel beside it."""

import ast
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import torchmra
from torchmra._kernels.native.cache import kernel_sources
from torchmra._kernels.sums import add_by_band

PACKAGE = Path(torchmra.__file__).parent
KERNELS = PACKAGE / "_kernels"
KERNEL = """
import numba
from .native.cache import keep_on_disk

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
        (folder / "own/native").mkdir(parents=True)
        shutil.copy(KERNELS / "native/cache.py", folder / "own/native")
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


@pytest.mark.slow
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


@pytest.mark.slow
def test_unlike_processors_never_load_each_others_code(copy):
    [ours] = copy.entries()
    assert copy(NUMBA_CPU_NAME="generic") == (3, False)
    [theirs] = set(copy.entries()) - {ours}
    assert copy() == (3, True)
    shutil.copy(theirs, ours)
    assert copy() == (3, False)


def test_kernels_are_cached_so_and_use_nothing_of_other_folders():
    """A constant from another folder would be compiled in, and its changes missed."""
    sources = kernel_sources()
    compiled = {p for p in PACKAGE.rglob("*.py") if re.search(rb"@kernel|numba", p.read_bytes())}
    assert KERNELS / "residual.py" in compiled <= set(sources)
    for path, text in sources.items():
        outside = len(path.relative_to(PACKAGE).parts)
        imports = [node for node in ast.walk(ast.parse(text)) if isinstance(node, ast.ImportFrom)]
        names = {alias.name for node in imports if node.level >= outside for alias in node.names}
        assert names <= {"Array", "Backend", "library_path"}, path
    torchmra.compute_moments([[1.0, 2.0, 4.0]])
    assert list(Path(add_by_band.stats.cache_path).glob("*add_by_band*.kernel"))
