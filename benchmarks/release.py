"""Time on ideal data beside another checkout, such as the last release, taken in turns."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from _common import machine

WORKER = """
import sys, time, torch, torchmra as mra
folder, (L, K, N), setup, code = eval(sys.argv[1])
torch.manual_seed(L)
x = torch.randn(K, L, dtype=torch.float64)
y = mra.simulate(x, N, 1.0, seed=0)
exec(setup)
for _ in sys.stdin:
    began = time.perf_counter()
    eval(code)
    print(time.perf_counter() - began, flush=True)
"""
OTHER_SETUP = """
points = torch.randn(8, 128, requires_grad=True)
loss = mra.MomentLoss(mra.Moments.from_signals(torch.randn(8, 128)), 0.0)
exact = mra.Moments.from_signals(torch.randn(10, 100, dtype=torch.float64))
views = torch.nn.functional.interpolate(torch.randn(1, 4, 12, 12), 65, mode="bicubic")[0]
views *= (1 - torch.linspace(-1, 1, 65).hypot(torch.linspace(-1, 1, 65)[:, None])).clamp_min(0)
stack = mra.simulate_images(views, 10_000, 1.0, seed=0)
"""
WORK = {
    "pass": "mra.compute_moments(y)",
    "fit": "mra.fit(y, K, seed=0)",
    "fit of a stream": "mra.fit(iter(y.split(20_000)), K, seed=0)",
    "refined fit": "mra.fit(y, K, refine=True, seed=0)",
    "K='auto'": "mra.fit(y, 'auto', seed=0)",
}
OTHER_WORK = {
    "three steps of EM": "mra.em(y, K, accelerate=False, max_iter=3, seed=0)",
    "EM to its end": "mra.em(y, K, seed=0)",
    "fit of exact moments": "mra.fit(exact, 10, seed=0)",
    "the loss layer, 300 times": "[loss(points).backward() for _ in range(300)]",
    "pass over .npy": "mra.compute_moments(f'{folder}/y.npy')",
    "pass over CSV": "mra.compute_moments(f'{folder}/y.csv')",
    "fit of images": "mra.fit_images(stack, 4, seed=0)",
}


def ask(worker):
    print(file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


def compare(label, size, code, setup=""):
    """In new processes, since memory that earlier work has freed hides the cost of allocating."""
    command = [sys.executable, "-c", WORKER, repr((scratch, size, setup, code))]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    workers = [subprocess.Popen(command, cwd=folder, **pipes) for folder in folders]
    rounds = [[ask(worker) for worker in workers] for _ in range(9)]
    for worker in workers:
        worker.communicate()
    old, new = (min(times) for times in zip(*rounds, strict=True))
    print(f"{label}: {new:.3f} s, {new / old:.2f} of the other's", flush=True)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("checkout", type=Path)
folders = parser.parse_args().checkout.resolve(), Path(__file__).parents[1]
print(machine())
with tempfile.TemporaryDirectory() as scratch:
    rows = np.random.default_rng(0).standard_normal((10**6, 50))
    np.save(f"{scratch}/y.npy", rows)
    np.savetxt(f"{scratch}/y.csv", rows[:50_000], "%.6g", ",")
    for size in ((50, 3, 10**6), (63, 3, 50_000), (256, 2, 200_000)):
        for name, code in WORK.items():
            compare(f"(L, K, N) = {size}, {name}", size, code)
    for name, code in OTHER_WORK.items():
        compare(name, (50, 2, 200_000), code, OTHER_SETUP)
