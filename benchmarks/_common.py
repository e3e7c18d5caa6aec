"""What the benchmarks share: timing, peak memory, and the dense formulas that they compete with."""

import platform
import re
import subprocess
import sys
import time
from pathlib import Path

import torch


def machine():
    """The processor, for a line beside the figures."""
    facts = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    name = re.search(r"model name\s*: (.*)", facts)
    vectors = torch.backends.cpu.get_cpu_capability()
    return (
        f"{name[1] if name else platform.processor()}, {vectors}, {torch.get_num_threads()} threads"
    )


def gaussian(*shape, seed=0, dtype=torch.float64):
    return torch.randn(*shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def timed(work):
    began = time.perf_counter()
    result = work()
    return time.perf_counter() - began, result


def fastest(*works, rounds=5):
    """The best time of each, taken in turns so that a busy moment hurts all alike."""
    times = [[timed(work)[0] for work in works] for _ in range(rounds)]
    return [min(own) for own in zip(*times, strict=True)]


_WATCHED = """
import re, threading, time
import torchmra as mra
from torchmra import *
def status(name):
    return int(re.search(name + r":\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1024
own = [0]
def watch():
    while True:
        own[0] = max(own[0], status("RssAnon"))
        time.sleep(0.005)
threading.Thread(target=watch, daemon=True).start()
{setup}
began = time.perf_counter()
{code}
print(time.perf_counter() - began, status("VmHWM"), own[0])
"""


def in_new_process(code, setup=""):
    """Seconds, peak MiB, and peak MiB without mapped pages, of ``code``. Needs Linux."""
    script = _WATCHED.format(setup=setup, code=code)
    output = subprocess.check_output([sys.executable, "-c", script], text=True)
    return tuple(map(float, output.splitlines()[-1].split()))


def dense_moments(rows, weights=None):
    """Weighted sums of y^[0], |y^|^2 and the bispectrum, through a (batch, L, L) tensor."""
    spectra, k = torch.fft.fft(rows), torch.arange(rows.shape[1])
    first = spectra if weights is None else spectra * weights[:, None]
    triples = first[:, :, None] * spectra[:, None].conj() * spectra[:, (k - k[:, None]) % len(k)]
    return first[:, 0].real.sum(), (first * spectra.conj()).real.sum(0), triples.sum(0)


def dense_cost(signals, weights, target):
    """The paper's cost at sigma = 0 and P = L, against ``target`` from ``dense_moments``."""
    L = signals.shape[1]
    mean, power, triples = (
        a - b for a, b in zip(dense_moments(signals, weights), target, strict=True)
    )
    return (
        1.5 * mean**2
        + 0.75 / L * power.square().sum()
        + torch.view_as_real(triples).square().sum() / (2 * L**2)
    )


def torch_lbfgs(parameters, cost, goal):
    """Where ``torch.optim.LBFGS`` takes ``cost()``: under the ``goal``, or to where it stalls."""
    optimizer = torch.optim.LBFGS(
        parameters,
        max_iter=25,
        history_size=10,
        line_search_fn="strong_wolfe",
        tolerance_grad=0,
        tolerance_change=0,
    )

    def closure():
        optimizer.zero_grad()
        # Scaled up, since torch ignores curvature pairs under an absolute 1e-10.
        (scaled := 1e12 * cost()).backward()
        return scaled

    previous = float("inf")
    while True:
        optimizer.step(closure)
        with torch.no_grad():
            reached = cost().item()
        if reached < goal or not reached < previous * (1 - 2e-4):
            return reached
        previous = reached
