"""The ways in which users meet a GPU, as fixtures."""

from contextlib import nullcontext

import pytest
import stand_in
import torch
from stand_in import GPU
from support import assert_near

from torchmra._util import devices as _devices


class Device:
    def __init__(self, has_double):
        self.has_double = has_double
        self.home = "gpu" if has_double else "cpu"

    def __call__(self, values):
        return (values if self.has_double else values.float()).to(GPU)

    def agrees(self, found, expected, double=1e-9, single=1e-3):
        assert_near(found.cpu(), expected, double if self.has_double else single)


@pytest.fixture(params=["plain", "default", "single"])
def gpu(request, monkeypatch):
    """The data is on it; it is also torch's default device; it has no double precision."""
    monkeypatch.setattr(stand_in, "has_double", request.param != "single")
    _devices._takes_double.cache_clear()  # noqa: SLF001
    with stand_in.Mode(), torch.device(GPU) if request.param == "default" else nullcontext():
        yield Device(stand_in.has_double)


only_plain = pytest.mark.parametrize("gpu", ["plain"], indirect=True)
