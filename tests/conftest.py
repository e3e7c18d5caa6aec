import signal
from pathlib import Path

import pytest
from hypothesis import settings

from torchmra.cli import main

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def ctrl_c_interrupts():
    """A shell's background jobs start with it ignored."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture
def shared():
    """Reference values and real data, which lie beside the checkout and are not part of it."""
    folder = Path(__file__).parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the reference values and real data in ../shared are absent")
    return folder


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs the command line in a scratch folder; gives its status, output and errors."""
    monkeypatch.chdir(tmp_path)

    def run(*words, settings=None):
        return main([str(word) for word in words], settings=settings), *capsys.readouterr()

    return run
