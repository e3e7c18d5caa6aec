"""Runs ``devices/``, whose stand-in for a GPU needs a process of its own."""

import subprocess
import sys
from pathlib import Path
from unittest.mock import MagicMock

import pytest
import torch
from marks import slow

import torchmra as mra
from torchmra._util import devices

FOLDER = Path(__file__).with_name("devices")


@pytest.mark.parametrize("marked", ["not slow", slow("slow")])
def test_on_a_stand_in_device(marked, tmp_path):
    options = "-m", marked, "-q", "--tb=short", f"--basetemp={tmp_path}", "-p", "no:cacheprovider"
    command = [sys.executable, "-m", "pytest", *options, *sorted(FOLDER.glob("of_*.py"))]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr


def test_every_public_call_and_command_is_tried_there():
    text = "".join(path.read_text() for path in FOLDER.glob("of_*.py"))
    no_calls = {"__version__", "FitInterrupted", "max_identifiable"}
    assert [name for name in set(mra.__all__) - no_calls if f"mra.{name}" not in text] == []
    commands = "demo", "fit", "moments", "images", "volumes", "sweep", "report"
    assert [name for name in commands if f'run("{name}"' not in text] == []


@pytest.mark.parametrize("is_pinned", [False, True])
def test_a_batch_goes_to_cuda_through_pinned_memory_on_a_stream_of_its_own(monkeypatch, is_pinned):
    """Mocks can show only the order of the calls."""
    calls = MagicMock()
    calls.batch.is_pinned.return_value = is_pinned
    monkeypatch.setattr(torch.cuda, "current_stream", lambda device: calls.working)
    monkeypatch.setattr(torch.cuda, "stream", lambda stream: stream)
    monkeypatch.setattr(devices, "_copying_stream", lambda device: calls.copying)
    there = devices.upload(calls.batch, "cuda")
    calls.batch.contiguous().pin_memory().to.assert_called_with(
        calls.working.device, non_blocking=True
    )
    steps = [name.rpartition(".")[2] for name, _, _ in calls.mock_calls[:-2]]
    steps = [step for step in steps if step not in ("__bool__", "contiguous", "is_pinned")]
    copy = ["__enter__", "pin_memory", "to", "__exit__", *["synchronize"] * is_pinned]
    assert steps == [*copy, "wait_stream", "record_stream"]
    calls.working.wait_stream.assert_called_with(calls.copying)
    there.record_stream.assert_called_with(calls.working)


@pytest.mark.parametrize(
    "error",
    [
        torch.OutOfMemoryError("CUDA out of memory. Tried"),
        RuntimeError("MPS backend out of memory"),
    ],
)
def test_a_full_device_gives_an_error_with_a_remedy(monkeypatch, run, error):
    monkeypatch.setattr("torchmra.io._source.upload", MagicMock(side_effect=error))
    with pytest.raises(torch.OutOfMemoryError, match="keep the observations on the CPU"):
        mra.fit(torch.ones(5, 4), 1)
    status, _, message = run("demo", "-N", 10)
    assert (status, message.count("\n"), "out of memory. Free" in message) == (1, 1, True)


@pytest.mark.parametrize("source", [torch.ones(5, 4), mra.Moments.from_signals(torch.ones(1, 4))])
def test_a_device_that_is_not_there_is_refused(source):
    with pytest.raises(ValueError, match="no device 'cuda:99'; use device='cpu'"):
        mra.fit(source, 1, device="cuda:99")
