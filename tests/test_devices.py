"""Runs ``devices/``, whose stand-in for a GPU needs a process of its own."""

import subprocess
import sys
from pathlib import Path

import pytest
from marks import slow

import torchmra as mra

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
