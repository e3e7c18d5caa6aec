"""The speed of the images' loss: by the number of images behind it, and beside another checkout.

DATA holds ribosome_volume.npy.
"""

import argparse
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import torch
from _common import fastest, machine
from _particles import projections

import torchmra as mra

ROOT, SIDE, SNR = Path(__file__).parents[1], 33, 1 / 3
WORKER = """
import sys, time, numpy as np, torch, torchmra as mra
stack = torch.from_numpy(np.load(sys.argv[1]))
loss, images = mra.ImageMomentLoss(stack, 128), stack[:256].to(getattr(torch, sys.argv[2]))
loss, images = loss.to(images.dtype), images.requires_grad_()
for _ in sys.stdin:
    began = time.perf_counter()
    for _ in range(20):
        (cost := loss(images)).backward()
    print((time.perf_counter() - began) / 20, cost.item(), flush=True)
"""


def noisy_stack(volume, N, seed):
    clean = projections(volume, N, SIDE, seed)
    noise = torch.randn(clean.shape, generator=torch.Generator().manual_seed(seed))
    return clean + noise * (clean.var() / SNR).sqrt()


def steps_by_count(volume):
    """In a basis of their own, which grows with the images, and in one and the same."""
    clean = projections(volume, 10_000, SIDE, 0)

    class Stream(torch.utils.data.IterableDataset):
        def __iter__(self):
            generator = torch.Generator().manual_seed(0)
            for _ in range(100):
                noise = torch.randn(clean.shape, generator=generator)
                yield clean + noise * (clean.var() / SNR).sqrt()

    few = mra.compute_image_moments(next(iter(Stream())))
    sets = few, mra.compute_image_moments(Stream()), mra.compute_image_moments(Stream(), basis=few)

    def steps(loss):
        for _ in range(20):
            loss(clean[:256].clone().requires_grad_(), unbiased=True).backward()

    losses = [mra.ImageMomentLoss(own).float() for own in sets]
    works = (partial(steps, loss) for loss in losses)
    names = "", "", ", in the first basis"
    for own, name, seconds in zip(sets, names, fastest(*works, rounds=9), strict=True):
        count = len(own.debiased().first)
        print(f"N = {own.count:,}{name}: {count} eigenimages, {50 * seconds:.1f} ms a step")


def loss_beside(volume, other):
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "stack.npy"), noisy_stack(volume, 20_000, 0))
        for dtype in ("float32", "float64"):
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            command = [sys.executable, "-c", WORKER, path, dtype]
            workers = [subprocess.Popen(command, cwd=own, **pipes) for own in (other, ROOT)]
            rounds = [[ask(worker) for worker in workers] for _ in range(9)]
            for worker in workers:
                worker.communicate()
            (before, old), (now, new) = np.min(rounds, 0)
            print(
                f"loss of 256 images, {dtype}: {1e3 * now:.1f} ms against {1e3 * before:.1f}, "
                f"{before / now:.1f} times as fast; costs {new:.5g} and {old:.5g}"
            )


def ask(worker):
    print(file=worker.stdin, flush=True)
    return [float(word) for word in worker.stdout.readline().split()]


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", type=Path, metavar="DATA")
parser.add_argument("--other", type=Path, help="another checkout")
options = parser.parse_args()
ribosome = np.load(options.data / "ribosome_volume.npy")
print(machine())
steps_by_count(ribosome)
if options.other is not None:
    loss_beside(ribosome, options.other)
