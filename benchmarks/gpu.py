"""The device tests on a real device, and the main calls there beside the CPU: ten minutes at most.

It simulates its data, and needs no network. Each part runs in a process of its own under a time
limit, and is appended to the JSON file as soon as it ends, with whatever it had measured.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import scipy.ndimage
import torch
from _common import gaussian, machine
from torch.utils.data import DataLoader, TensorDataset

import torchmra as mra

TESTS = Path(__file__).parents[1] / "tests" / "devices"
SECONDS = {"tests": 220, "pass": 90, "search": 60, "images": 90, "volumes": 120}


def measure(name, device, work, score=None, rounds=1):
    """Print a line of JSON for ``work(device)``, and then one for the CPU."""
    for place in dict.fromkeys([device, torch.device("cpu")]):
        times = []
        for _ in range(rounds):
            began, result = time.perf_counter(), work(place)
            if place.type != "cpu":
                torch.accelerator.synchronize(place)
            times.append(time.perf_counter() - began)
        line = {"what": name, "on": str(place), "seconds": round(min(times), 4)}
        print(json.dumps(line | ({"error": score(result)} if score else {})), flush=True)


def the_pass(device, scale):
    def measure_moments(name, source):
        measure(name, device, lambda d: mra.compute_moments(source(d), device=d), rounds=3)

    for L, N in ((50, 4_000_000), (256, 400_000), (1024, 40_000)):
        rows, name = gaussian(int(N * scale), L, dtype=torch.float32), f"L = {L}, N = {N * scale:g}"
        copies = {"cpu": rows, device.type: rows.to(device)}
        measure_moments(f"moments of rows that are there, {name}", lambda d, c=copies: c[d.type])
        measure_moments(f"moments of rows in the host's memory, {name}", lambda d, rows=rows: rows)

    truth, N = gaussian(2, 50), int(4_000_000 * scale)
    rows = mra.simulate(truth.float(), N, 2.0, seed=0)
    loader = DataLoader(TensorDataset(rows), 256, shuffle=True)
    measure_moments(f"moments from a shuffling DataLoader, N = {N:g}", lambda d: loader)

    shifted = rows[:100_000] + 1e4
    exact = mra.compute_moments(shifted.double() - 1e4).bispectrum[1:, 1:].triu(1)

    def loss_of_digits(moments):
        found = moments.bispectrum.cpu()[1:, 1:].triu(1)
        return float((found - exact).norm() / exact.norm())

    def at_an_offset(place):
        return mra.compute_moments(shifted, device=place)

    measure("bispectrum of float32 rows at an offset of 1e4", device, at_an_offset, loss_of_digits)
    for refine in (False, "auto", True):
        measure(
            f"fit with refine={refine!r}, N = {N:g}",
            device,
            lambda d, refine=refine: mra.fit(rows, 2, refine=refine, seed=0, device=d),
            lambda result: mra.relative_error(truth, result.signals),
            rounds=2,
        )


def the_search(device, scale):
    """The first would run on the CPU if torch were not asked for; the second is large enough."""
    for L, K, backend in ((100, 6, "torch"), (int(1280 * scale**0.5), 4, "auto")):
        truth = gaussian(K, L)
        moments = mra.Moments.from_signals(truth)

        def search(place, K=K, moments=moments, backend=backend):
            backend = "auto" if place.type == "cpu" else backend
            return mra.fit(moments, K, 0.0, max_seconds=10, seed=0, backend=backend, device=place)

        def error(result, truth=truth):
            return mra.relative_error(truth, result.signals)

        measure(f"search of at most 10 s, L = {L}, K = {K}", device, search, error)


def molecules(K, side):
    """Round spots at random places."""
    spots = np.zeros((K, side, side, side), np.float32)
    places = np.random.default_rng(0).uniform(0.3 * side, 0.7 * side, (3, K, 14)).astype(int)
    spots[(np.arange(K)[:, None], *places)] = 1
    volumes = scipy.ndimage.gaussian_filter(spots, 0.045 * side, axes=(1, 2, 3))
    return torch.from_numpy(volumes / volumes.sum(1).std())


def images(device, scale):
    side, N = (48, 8000) if scale == 1 else (20, 400)
    truth, ctf = molecules(4, side).sum(1), mra.CTF(4.0, np.linspace(8000, 20000, N))
    stack = mra.simulate_images(truth, N, 1.0, seed=0, shift=1.0, ctf=ctf)
    name = f"N = {N}, {side} pixels"
    measure(
        f"image moments, {name}",
        device,
        lambda d: mra.compute_image_moments(stack, ctf=ctf, device=d),
        rounds=2,
    )
    measure(
        f"2-D classes by EM, {name}",
        device,
        lambda d: mra.fit_images(stack, 4, seed=0, ctf=ctf, device=d),
        lambda result: mra.tv_distance([0.25] * 4, result.weights),
    )


def volumes(device, scale):
    side, N = (32, 4000) if scale == 1 else (16, 200)
    truth = molecules(1, side)
    stack = mra.simulate_particles(truth, N, 1.0, seed=0)

    def error(result):
        found = mra.align_volumes(truth, result.volumes.cpu().float()).signals
        return float((found - truth).norm() / truth.norm())

    def fit(place):
        return mra.fit_volumes(stack, 1, seed=0, restarts=3 if scale == 1 else 1, device=place)

    measure(f"a 3-D map by EM, N = {N}, {side} pixels", device, fit, error)


PARTS = {"pass": the_pass, "search": the_search, "images": images, "volumes": volumes}


def run(part, options):
    """The record of one part."""
    command = [sys.executable, __file__, "--device", options.device, "--inside", part]
    command += ["--small"] * options.small
    if part == "tests":
        files = sorted(TESTS.glob("of_*.py"), reverse=True)
        command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider"]
        command += [*files, *["-m", "not slow"] * options.small]
    began, environment = time.perf_counter(), os.environ | {"TEST_DEVICE": options.device}
    limit = SECONDS[part] * options.patience
    try:
        done = subprocess.run(command, capture_output=True, timeout=limit, env=environment)
        status = "failed" if done.returncode else "passed"
    except subprocess.TimeoutExpired as error:
        done, status = error, "out of time"
    lines = ((done.stdout or b"") + (done.stderr or b"")).decode(errors="replace").splitlines()
    return {
        "part": part,
        "status": status,
        "seconds": round(time.perf_counter() - began, 1),
        "measured": [json.loads(line) for line in lines if line.startswith('{"what"')],
        "output": [line for line in lines if not line.startswith('{"what"')][-200:],
    }


def show(record):
    print(f"{record['part']}: {record['status']} in {record['seconds']:.0f} s")
    on_cpu = {line["what"]: line["seconds"] for line in record["measured"] if line["on"] == "cpu"}
    for line in record["measured"]:
        words = f"  {line['what']:62} {line['on']:7} {line['seconds']:8.3f} s"
        if line["on"] != "cpu" and line["what"] in on_cpu:
            words += f", {on_cpu[line['what']] / line['seconds']:.1f} times the CPU's speed"
        print(words + (f", error {line['error']:.2g}" if "error" in line else ""))
    for line in record["output"][-(1 if record["status"] == "passed" else 30) :]:
        print(f"  {line}")
    sys.stdout.flush()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda", help="such as cuda, cuda:1, mps or cpu")
    parser.add_argument("--out", type=Path, default=Path("gpu.json"), help="the file to append to")
    parser.add_argument("--parts", nargs="+", choices=SECONDS, default=list(SECONDS))
    parser.add_argument("--patience", type=float, default=1, help="a factor on the time limits")
    parser.add_argument("--small", action="store_true", help="little data, to try the script")
    parser.add_argument("--inside", choices=PARTS, help=argparse.SUPPRESS)
    options = parser.parse_args()
    try:
        device = torch.zeros(1, device=options.device).device
    except (RuntimeError, AssertionError, ImportError):
        parser.error(f"this machine's torch has no device {options.device!r}; try --device cpu")
    if options.inside:
        return PARTS[options.inside](device, 0.04 if options.small else 1)
    try:
        records = json.loads(options.out.read_text()) if options.out.exists() else []
        options.out.write_text(json.dumps([*records], indent=1))
    except (OSError, ValueError, TypeError) as error:
        parser.error(f"cannot append to {options.out} ({error}); give another --out")
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else str(device)
    facts = {"version": 1, "device": name, "cpu": machine(), "torch": torch.__version__}
    print(f"{name}, beside {machine()}")
    for part in options.parts:
        records.append(facts | {"small": options.small} | run(part, options))
        partial = options.out.with_name(f"{options.out.name}.partial")
        partial.write_text(json.dumps(records, indent=1))
        partial.replace(options.out)
        show(records[-1])
    print(f"Appended to {options.out}")
    return int(any(record["status"] != "passed" for record in records[-len(options.parts) :]))


if __name__ == "__main__":
    sys.exit(main())
