"""The pass over observations in memory, beside the dense formula and a bare FFT; peak memory."""

import torch
from _common import dense_moments, fastest, gaussian, in_new_process, machine

import torchmra as mra
from torchmra._util.face import inner


def compare(L, N, dense_rows):
    rows = gaussian(N, L)

    def dense(batch):
        return lambda: [dense_moments(part)[0] for part in rows[:dense_rows].split(batch)]

    batches = [2, 4, 8, 16, 32, 64, 128, 256, 512]
    _, batch = min(zip(fastest(*map(dense, batches), rounds=2), batches, strict=True))
    square = gaussian(2048, 2048)
    slow, compiled, plain, fft, product = fastest(
        dense(batch),
        lambda: mra.compute_moments(rows),
        lambda: mra.compute_moments(rows, backend="torch"),
        lambda: torch.fft.rfft(rows),
        lambda: square @ square,
    )
    slow *= N / dense_rows
    print(f"L = {L}, N = {N:,}, float64")
    print(
        f"  dense formula  {slow:7.3f} s  (batches of {batch}; scaled up from {dense_rows:,} rows)"
    )
    for name, seconds in (("compiled", compiled), ("torch path", plain), ("rfft alone", fft)):
        print(f"  {name:13}  {seconds:7.3f} s  {slow / seconds:6.1f}x dense")
    if L == 50:
        # Eight for each entry; the transform's matrix, folded in half, or as it is; the energy.
        entries = inner(mra.compute_moments(rows[:1])).space.table.entries
        for name, transform in (("folded", 52 * 26), ("plain", 52 * 50)):
            limit = N * (8 * entries + transform + L) * product / len(square) ** 3
            print(f"  limit, {name:6}  {limit:7.3f} s  the pass takes {compiled / limit:.2f}x")


print(machine())
compare(50, 1_000_000, 50_000)
compare(256, 200_000, 2_000)
for N in (10**6, 10**7):
    _, peak, _ = in_new_process(f"mra.compute_moments(mra.SyntheticDataset([range(50)], {N}, 1.0))")
    print(f"peak memory for N = {N:,}: {peak:.0f} MiB")
