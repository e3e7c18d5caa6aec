"""The ways in which users meet a GPU, as fixtures.

They use the stand-in, unless ``TEST_DEVICE`` names a real device, such as ``cuda`` or ``mps``.
"""

import os
from contextlib import nullcontext

import pytest
import torch
from support import assert_near

from torchmra._util import devices as _devices

if "TEST_DEVICE" in os.environ:
    GPU, stand_in = torch.zeros(1, device=os.environ["TEST_DEVICE"]).device, None
else:
    import stand_in
    from stand_in import GPU


class Device:
    def __init__(self, has_double):
        self.has_double = has_double
        self.home = GPU.type if has_double else "cpu"

    def __call__(self, values):
        return (values if self.has_double else values.float()).to(GPU, copy=True)

    def agrees(self, found, expected, double=1e-9, single=1e-3):
        assert_near(found.cpu(), expected, double if self.has_double else single)


@pytest.fixture(params=["plain", "default", "single"])
def gpu(request, monkeypatch):
    """The data is on it; it is also torch's default device; it has no double precision."""
    if stand_in is not None:
        monkeypatch.setattr(stand_in, "has_double", request.param != "single")
        _devices._takes_double.cache_clear()  # noqa: SLF001
    elif request.param == "single":
        pytest.skip("a real device has the precision that it has")
    mode = nullcontext() if stand_in is None else stand_in.Mode()
    with mode, torch.device(GPU) if request.param == "default" else nullcontext():
        yield Device(_devices.widest(GPU) == torch.float64)


only_plain = pytest.mark.parametrize("gpu", ["plain"], indirect=True)
only_stand_in = pytest.mark.parametrize("gpu", ["plain"] if stand_in else [], indirect=True)
