"""Whole commands, from a new process, beside ``import torch``."""

import compileall
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from _common import fastest, gaussian, machine

import torchmra as mra

COMMAND = Path(sys.executable).with_name("torchmra")

# An installation has this done, as it has for torch.
compileall.compile_dir(Path(mra.__file__).parent, quiet=1)
with tempfile.TemporaryDirectory() as folder:
    np.save(f"{folder}/small.npy", mra.simulate(gaussian(2, 32), 5000, 0.5, seed=0))
    commands = {
        "import torch": [sys.executable, "-c", "import torch"],
        "--help": [COMMAND, "--help"],
        "--version": [COMMAND, "--version"],
        "a wrong flag": [COMMAND, "fit", "small.npy", "-K", "2", "--wrong"],
        "a small fit": [COMMAND, "fit", "small.npy", "-K", "2", "--overwrite"],
    }

    def run(name):
        done = subprocess.run(commands[name], cwd=folder, capture_output=True, check=False)
        assert done.returncode == (2 if name == "a wrong flag" else 0), done.stderr

    times = fastest(*(lambda name=name: run(name) for name in commands), rounds=7)
print(machine())
for name, seconds in zip(commands, times, strict=True):
    print(f"{name:13} {seconds:.3f} s  {seconds / times[0]:.2f} of import torch")
