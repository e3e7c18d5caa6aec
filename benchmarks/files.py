"""Streaming from files: time and memory against size, and a 4 GB .npy against memory.

It needs 5 GB in the temporary folder. The files are read from the page cache, not from the disk.
"""

import tempfile
from pathlib import Path

import h5py
import mrcfile
import numpy as np
from _common import fastest, gaussian, in_new_process

import torchmra as mra

BLOCK = gaussian(100_000, 50).numpy()


def write(path, blocks):
    if path.suffix == ".csv":
        np.savetxt(path, BLOCK, "%.6f", ",")
        path.write_bytes(path.read_bytes() * blocks)
        return
    rows = np.tile(BLOCK, (blocks, 1))
    if path.suffix == ".npy":
        np.save(path, rows)
    elif path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file["y"] = rows
    else:
        mrcfile.write(path, rows.astype("f4"))


def measure(path, blocks):
    write(path, blocks)
    call = f"mra.compute_moments({str(path)!r})"
    [seconds] = fastest(lambda: mra.compute_moments(path), rounds=3)
    _, _, own = in_new_process(call)
    path.unlink()
    return seconds, own


with tempfile.TemporaryDirectory() as folder:
    for suffix, blocks in ((".npy", 5), (".h5", 5), (".mrc", 5), (".csv", 1)):
        (small, less), (large, more) = (
            measure(Path(folder, f"y{suffix}"), n * blocks) for n in (1, 10)
        )
        print(
            f"{suffix:5} N = {blocks * 10**5:,} and ten times that: {large / small:.1f}x the time, "
            f"{less:.0f} and {more:.0f} MiB, {blocks / large:.2f} million rows a second"
        )
    write(path := Path(folder, "large.npy"), 100)
    rows = np.load(path)
    streamed, held = fastest(lambda: mra.compute_moments(path), lambda: mra.compute_moments(rows))
    print(
        f"4 GB .npy: {streamed:.2f} s streamed, "
        f"{held:.2f} s in memory; {held / streamed:.2f} of the speed"
    )
