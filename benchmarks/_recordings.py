"""Simulated recordings, in NumPy alone. The tests use them too.

The signals have zero mean and unit variance, and the weights are 0.5, 0.3 and 0.2.
"""

import numpy as np
from scipy.signal import lfilter

import torchmra as mra

# Each kind of recording, and the nuisances that it has.
MODELLED = {
    "ideal": set(),
    **{
        n: {n}
        for n in ("subsample", "gain", "baseline", "coloured", "heavy_tails", "junk", "spike")
    },
    "all": {"subsample", "gain", "baseline", "coloured", "junk"},
}
UNMODELLED = ("stretch", "clipping", "saturation", "missing_class", "noise", "red_noise")


def draw_signals(random, L, K=3):
    spectra = np.fft.rfft(random.standard_normal((K, L))) / np.hypot(1, np.arange(L // 2 + 1) / 8)
    spectra[:, 0] = 0
    signals = np.fft.irfft(spectra, L)
    return signals / signals.std()


def draw_bumps(random, L, K=3):
    """Smooth signals, whose few strong frequencies give the moments little to go on."""
    centres, widths = random.normal(L / 2, L / 8, (K, 3, 1)), random.uniform(1.5, 4, (K, 3, 1))
    bumps = random.standard_normal((K, 3, 1)) * np.exp(
        -(((np.arange(L) - centres) / widths) ** 2) / 2
    )
    signals = bumps.sum(1) - bumps.sum(1).mean(1, keepdims=True)
    return signals / signals.std()


def shift(signals, shifts):
    L = signals.shape[-1]
    phases = np.exp(-2j * np.pi * np.arange(L // 2 + 1) * shifts[..., None] / L)
    return np.fft.irfft(np.fft.rfft(signals) * phases, L)


def record(kinds, L=63, N=50_000, sigma=1.0, seed=0, draw=draw_signals):
    """The true signals and their observations. ``kinds`` is one name, or a set of them."""
    kinds = MODELLED.get(kinds, {kinds}) if isinstance(kinds, str) else kinds
    random = np.random.default_rng(seed)
    truth, weights = draw(random, L), np.array([0.5, 0.3, 0.2])
    if "large_class" in kinds:
        truth, weights = np.vstack([truth, 5 * draw_signals(random, L, 1)]), [*weights * 0.97, 0.03]
    signals = truth
    if "missing_class" in kinds:
        signals, weights = np.vstack([truth, draw_signals(random, L, 1)]), [*weights * 0.9, 0.1]
    rows = signals[random.choice(len(signals), N, p=weights)]
    if "stretch" in kinds:
        times = L / 2 + (np.arange(L) - L / 2) * random.normal(1, 0.02, (N, 1))
        fine = 16 * np.fft.irfft(np.fft.rfft(rows), 16 * L)
        rows = np.take_along_axis(fine, np.round(16 * times).astype(int) % (16 * L), 1)
    shifts = random.normal(0, 3, N) if "uneven_shifts" in kinds else random.uniform(0, L, N)
    rows = shift(rows, shifts if "subsample" in kinds else shifts.round())
    if "gain" in kinds:
        rows *= random.lognormal(-0.045, 0.3, (N, 1))
    if kinds & {"noise", "red_noise"}:
        rows *= 0
    return truth, _spoil(rows + sigma * _noise(kinds, random, N, L), kinds, random)


def error(truth, estimate):
    """The relative error at the best order and real shifts, without each signal's mean."""
    truth, estimate = (
        np.asarray(x) - np.asarray(x).mean(1, keepdims=True) for x in (truth, estimate)
    )
    return mra.relative_error(truth, estimate, subsample=True)


def _noise(kinds, random, N, L):
    if kinds & {"coloured", "red_noise"}:
        return lfilter([0.51**0.5], [1, -0.7], random.standard_normal((N, L + 50)))[:, 50:]
    if "heavy_tails" in kinds:
        return random.standard_t(3, (N, L)) / 3**0.5
    return random.standard_normal((N, L))


def _spoil(rows, kinds, random):
    N, L = rows.shape
    if "baseline" in kinds:
        rows += random.normal(0, 2, (N, 1))
    if "ramp" in kinds:
        rows += random.normal(0, 3, (N, 1)) * np.linspace(-0.5, 0.5, L)
    if "junk" in kinds:
        junk = random.random(N) < 0.02
        rows[junk] = 1.25 * random.standard_normal((junk.sum(), L)).cumsum(1)
    if "spike" in kinds:
        rows[17, 5] = 1e4
    if "clipping" in kinds:
        rows = rows.clip(-2 * rows.std(), 2 * rows.std())
    if "saturation" in kinds:
        rows = 3 * rows.std() * np.tanh(rows / (3 * rows.std()))
    return rows
