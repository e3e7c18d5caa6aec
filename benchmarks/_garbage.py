"""Rows that are no heartbeats, on the scale of some that are. The tests use them too."""

import numpy as np


def garbage(rows, count=40, seed=0):
    """``count`` rows of each kind, by name, each on the baseline of one of the ``rows``."""
    random, L = np.random.default_rng(seed), rows.shape[1]
    t, size, height = np.arange(L), np.median(rows.std(1)), np.median(np.ptp(rows, axis=1))

    def between(low, high):
        return random.uniform(low, high, (count, 1))

    def noise():
        return random.standard_normal((count, L))

    def beats():
        some = rows[random.integers(len(rows), size=count)]
        return some - np.median(some, 1, keepdims=True)

    def sized(shapes):
        shapes = shapes - shapes.mean(1, keepdims=True)
        return shapes / shapes.std(1, keepdims=True) * size * between(0.5, 2)

    def wave(fewest, most):
        return np.sin(2 * np.pi * (between(fewest, most) * t / L + between(0, 1)))

    def moved(some):
        lags = random.integers(L // 10, L // 3, count) * random.choice([-1, 1], count)
        return np.take_along_axis(some, (t - lags[:, None]) % L, 1)

    smooth = np.fft.irfft(np.fft.rfft(noise()) * np.exp(-((t[: L // 2 + 1] / 8) ** 2)), L)
    kinds = {
        "flat": 0 * noise(),
        "faint noise": 0.05 * size * noise(),
        "white noise": sized(noise()),
        "smooth noise": sized(smooth),
        "random walk": sized(noise().cumsum(1)),
        "sine": sized(wave(1, 8)),
        "hum": sized(wave(0.3 * L, 0.49 * L)),
        "square wave": sized(np.sign(wave(1.5, 6))),
        "step": height * (t > between(0.2, 0.8) * L) * between(0.3, 1) * np.sign(between(-1, 1)),
        "spike": height * (t == between(0, L).astype(int)) * between(1, 3),
        "ramp": sized(t + 0.5 * noise()),
        "shuffled beat": random.permuted(beats(), axis=1),
        "two beats": beats() + moved(beats()),
        "inverted beat": -beats(),
        "huge beat": beats() * between(4, 10),
    }
    baselines = np.median(rows[random.integers(len(rows), size=count)], 1, keepdims=True)
    return {name: kind + baselines for name, kind in kinds.items()}
