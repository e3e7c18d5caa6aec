"""Particles of conformations that differ little, simulated with no help from torchmra."""

import mrcfile
import numpy as np
import starfile
from _particles import ctfs, half_slices, write_star
from scipy import fft, optimize
from scipy.spatial.transform import Rotation

SIDE = 48
# Those of the real beta-galactosidase: its optics, its signal, and its noise by waves in 227 A.
VOLTAGE, ABERRATION, SIGNAL_PER_DALTON = 200, 1.4, 0.04614
NOISE_POWER = [
    68.9, 68.9, 55.57, 40.82, 33.83, 33.0, 34.11, 31.95, 30.68, 28.17, 25.03, 20.63, 16.71, 13.54,
    11.65, 11.45, 12.5, 13.52, 13.22, 12.12, 11.4, 11.21, 11.42, 11.14, 10.78, 10.6, 10.48, 10.22,
    10.06, 10.13, 10.0,
]  # fmt: skip
_UP = np.array([0.6, 0.8, 0])


def density(points, masses, pixel, side=SIDE, B=60.0):
    """A map of point masses, which are in angstrom about the voxel ``side // 2``."""
    edges = (np.arange(3 * side + 1) - 3 * side // 2 - 0.5) * pixel / 3
    masses = np.broadcast_to(masses, len(points))
    fine = np.histogramdd(points[:, ::-1], [edges] * 3, weights=masses)[0]
    spectrum = fft.fftshift(fft.fftn(fft.ifftshift(fine)))[(slice(side, 2 * side),) * 3]
    spectrum *= np.exp(-B / 4 * (_radii(side) / side / pixel) ** 2)
    return fft.fftshift(fft.ifftn(fft.ifftshift(spectrum))).real.astype("f4")


def without_and_with(molecule, share, pixel):
    """The molecule less a compact ``share`` of its mass at one tip, and whole."""
    points, masses = molecule["points"].astype(float), molecule["masses"].astype(float)
    order = np.linalg.norm(points - points[np.argmax(points @ _UP)], axis=1).argsort()
    rest = order[np.searchsorted(masses[order].cumsum(), share * masses.sum()) :]
    return np.stack([density(points[rest], masses[rest], pixel), density(points, masses, pixel)])


def hinge(molecule, pixel, steps=13):
    """A quarter of the molecule, turned about its base by 0 to 30 degrees."""
    points, masses = molecule["points"].astype(float), molecule["masses"].astype(float)
    base = np.quantile(points @ _UP, 0.75) * _UP
    moves = (points @ _UP > base @ _UP)[:, None]
    turns = Rotation.from_rotvec(np.radians(np.linspace(0, 30, steps))[:, None] * [0, 0, 1])
    moved = (np.where(moves, turn.apply(points - base) + base, points) for turn in turns)
    return np.stack([density(own, masses, pixel) for own in moved])


def write_states(folder, volumes, N, pixel, *, weights=None, snr=None, tilt=None, seed=0):
    """Write ``particles.star`` and its stack, and give the classes. ``volumes`` are in daltons.

    With a ``tilt``, all views are within about so many degrees of one.
    """
    random, side, K = np.random.default_rng(seed), volumes.shape[-1], len(volumes)
    classes = random.choice(K, N, p=weights or [1 / K] * K)
    rotations = Rotation.random(N, random).as_matrix()
    if tilt is not None:
        angles = Rotation.from_matrix(rotations).as_euler("ZYZ")
        angles[:, 1] = random.rayleigh(np.radians(tilt), N)
        rotations = Rotation.from_euler("ZYZ", angles).as_matrix()
    spectra = np.empty((N, side, side // 2 + 1), "c8")
    for k in set(classes):
        spectra[classes == k] = half_slices(volumes[k], rotations[classes == k], side)
    y, x = np.meshgrid(fft.fftfreq(side), fft.rfftfreq(side), indexing="ij")
    dx, dy = random.normal(0, 0.03 * side, (2, N, 1, 1))
    defocus = np.repeat(random.uniform(0.8, 2.0, N // 50), 50)
    spectra *= np.exp(-2j * np.pi * (x * dx + y * dy))
    spectra *= ctfs(defocus, VOLTAGE, ABERRATION, pixel, side)
    clean = fft.fftshift(fft.irfft2(spectra), (1, 2)) * random.uniform(0.8, 1.2, (N, 1, 1))
    clean *= SIGNAL_PER_DALTON / pixel**2
    power = np.interp(np.hypot(x, y) / pixel * 64 * 3.54, range(len(NOISE_POWER)), NOISE_POWER)
    noise = fft.rfft2(random.standard_normal((N, side, side), "f4")) * np.sqrt(power) / pixel
    noise = fft.irfft2(noise)
    images = noise + clean * ((snr * noise.var() / clean.var()) ** 0.5 if snr else 1)
    rim = images[:, np.hypot(*np.mgrid[:side, :side] - side // 2) > 0.375 * side]
    images = (images - rim.mean(1)[:, None, None]) / rim.std(1)[:, None, None]
    mrcfile.write(folder / "particles.mrcs", images.astype("f4"), overwrite=True)
    rows = (f"{j}@particles.mrcs {1e4 * d:.1f} {1e4 * d:.1f} 0 1" for j, d in enumerate(defocus, 1))
    write_star(folder, f"{VOLTAGE} {ABERRATION} 0.1 {pixel} {side}", rows)
    return classes


def share_right(classes, star):
    """At the best matching of classes. A rejected particle counts as wrong."""
    numbers = starfile.read(star)["particles"].rlnClassNumber.to_numpy()
    table = np.zeros((numbers.max() + 1, classes.max() + 1))
    np.add.at(table, (numbers, classes), 1)
    return table[1:][optimize.linear_sum_assignment(-table[1:])].sum() / len(classes)


def ferritin_correlations(volume, subunit):
    """By shell, with the atomic model, and without what any hollow sphere has.

    It is the better, from 64 to 11 angstrom, of both hands and of pixels of 3.0 and 3.1 angstrom.
    """
    atoms = np.concatenate(subunit @ Rotation.create_group("O").as_matrix().transpose(0, 2, 1))
    radii, side = fft.ifftshift(_radii(len(volume))), len(volume)

    def detail(values):
        spectrum, bins = fft.fftn(fft.ifftshift(values)), (4 * radii).round().astype(int)
        sums = np.bincount(bins.ravel(), spectrum.real.ravel())
        return spectrum - (sums / np.bincount(bins.ravel()).clip(1))[bins]

    def dot(a, b):
        return np.bincount(radii.round().astype(int).ravel(), (a * b.conj()).real.ravel())[1:32]

    ours = detail(volume.astype(float))
    models = (
        detail(density(hand * atoms, 1.0, pixel, side, 0)) for hand in (1, -1) for pixel in (3, 3.1)
    )
    curves = (np.r_[0, dot(ours, m) / np.sqrt(dot(ours, ours) * dot(m, m))] for m in models)
    return max(curves, key=lambda curve: curve[3:18].mean())


def _radii(side):
    return np.sqrt(((np.indices((side,) * 3) - side // 2) ** 2).sum(0))
