"""Time on ideal data beside another checkout, such as the last release, taken in turns."""

import argparse
import subprocess
import sys
from pathlib import Path

from _common import machine

WORKER = """
import sys, time, torch, torchmra as mra
made = None
for line in sys.stdin:
    (L, K, N), code = eval(line)
    if made != (L, K, N):
        made, random = (L, K, N), torch.Generator().manual_seed(L)
        x = torch.randn(K, L, dtype=torch.float64, generator=random)
        y = mra.simulate(x, N, 1.0, seed=0)
    began = time.perf_counter()
    eval(code)
    print(time.perf_counter() - began, flush=True)
"""
WORK = {
    "pass": "mra.compute_moments(y)",
    "fit": "mra.fit(y, K, seed=0)",
    "fit of a stream": "mra.fit(iter(y.split(20_000)), K, seed=0)",
    "refined fit": "mra.fit(y, K, refine=True, seed=0)",
    "K='auto'": "mra.fit(y, 'auto', seed=0)",
}


def ask(worker, question):
    print(repr(question), file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("checkout", type=Path)
folders = parser.parse_args().checkout.resolve(), Path(__file__).parents[1]
pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
workers = [
    subprocess.Popen([sys.executable, "-c", WORKER], cwd=folder, **pipes) for folder in folders
]
print(machine())
for size in ((50, 3, 10**6), (63, 3, 50_000), (256, 2, 200_000)):
    for name, code in WORK.items():
        rounds = [[ask(worker, (size, code)) for worker in workers] for _ in range(9)]
        old, new = (min(times) for times in zip(*rounds, strict=True))
        print(
            f"(L, K, N) = {size}, {name}: {new:.3f} s, {new / old:.2f} of the other's", flush=True
        )
for worker in workers:
    worker.communicate()
