"""Particles as a picker leaves them, with neighbours, preferred views and junk; and their scores.

The signal per dalton and the noise's spectrum are those of the real beta-galactosidase particles.
"""

from pathlib import Path
from typing import NamedTuple

import mrcfile
import numpy as np
import pandas as pd
import starfile
import torch
from scipy import fft, ndimage

N, SIDE, FIELD = 4000, 64, 96
SIGNAL_PER_DALTON, AMPLITUDE_CONTRAST, KILOVOLTS, ABERRATION = 0.04614, 0.1, 200.0, 1.4
NOISE_FREQUENCIES = np.arange(31) / (64 * 3.54)
NOISE_POWER = [
    68.9, 68.9, 55.57, 40.82, 33.83, 33.0, 34.11, 31.95, 30.68, 28.17, 25.03, 20.63, 16.71, 13.54,
    11.65, 11.45, 12.5, 13.52, 13.22, 12.12, 11.4, 11.21, 11.42, 11.14, 10.78, 10.6, 10.48, 10.22,
    10.06, 10.13, 10.0,
]  # fmt: skip
KINDS = ("particle", "ice", "carbon", "empty")


class Truth(NamedTuple):
    directions: np.ndarray
    is_rare: np.ndarray
    is_particle: np.ndarray
    clean: np.ndarray
    """Each particle alone, in the middle of a larger field; zero for junk."""
    shifts: np.ndarray
    diameter: float
    pixel: float
    symmetry: np.ndarray


def write_project(folder, molecule, seed):
    """``molecule`` has point masses, a symmetry, preferred views, a pixel size and a junk share."""
    rng, pixel = np.random.default_rng(seed), float(molecule["pixel"])
    points, masses = molecule["points"], molecule["masses"]
    diameter = 2 * np.percentile(np.linalg.norm(points, axis=1), 99.5)

    views = rng.choice(len(molecule["shares"]), N, p=molecule["shares"])
    directions = _unit(molecule["views"][views] + rng.normal(size=(N, 3)) * np.radians(6))
    is_rare = rng.random(N) < 0.15
    directions[is_rare] = _unit(rng.normal(size=(is_rare.sum(), 3)))
    across = _unit(np.cross(directions, rng.normal(size=(N, 3))))
    planes = np.stack([across, np.cross(directions, across)], 1)
    alone = np.array([_project(points @ p.T / pixel, masses) / pixel**2 for p in planes], "f4")

    kinds = np.where(rng.random(N) < molecule["junk"], rng.integers(1, 4, N), 0)
    fields = alone.copy()
    for field, kind in zip(fields, kinds, strict=True):
        if kind:
            field[:] = _junk(KINDS[kind], diameter, pixel, rng)
        field += _neighbours(alone, diameter / pixel, rng)

    defocus = np.repeat(rng.uniform(8_000, 20_000, N // 100), 100)
    shifts = rng.normal(size=(N, 2)) * 0.05 * diameter
    parts = zip(*(np.split(array, N // 200) for array in (fields, defocus, shifts)), strict=True)
    _write(Path(folder), np.concatenate([_recorded(*p, pixel, rng) for p in parts]), pixel, defocus)
    clean, symmetry = alone * (kinds == 0)[:, None, None], molecule["symmetry"]
    return Truth(directions, is_rare, kinds == 0, clean, shifts / pixel, diameter, pixel, symmetry)


def normalised(images):
    """By the mean and the deviation outside a disc, as RELION's extraction does."""
    rim = images[:, np.hypot(*np.mgrid[:SIDE, :SIDE] - SIDE // 2) > 0.375 * SIDE]
    return ((images - rim.mean(1)[:, None, None]) / rim.std(1)[:, None, None]).astype("f4")


def scores(truth, rows, summary):
    """Purity is the share of all particles that are kept, within 20 degrees of their class's
    commonest direction. An image is rejected if it is in class 0 or in a junk class."""
    classes, real = rows.rlnClassNumber.to_numpy(), truth.is_particle
    rejected, pure = np.array([True, *summary["junk"]])[classes], 0
    for k in set(classes[real & ~rejected]):
        directions = truth.directions[real & (classes == k)]
        cosines = (directions @ truth.symmetry @ directions.T).max(0)
        pure += (cosines > np.cos(np.radians(20))).sum(1).max()
    return {
        "purity": pure / real.sum(),
        "rare views lost": rejected[real & truth.is_rare].mean(),
        "junk rejected": np.nan if real.all() else rejected[~real].mean(),
        "diameter": summary["diameter"] / truth.diameter,
    }


def true_resolution(truth, rows, average):
    """Where ``average`` stops correlating at 0.5 with the clean images of ``rows``, as aligned."""
    y, x = np.mgrid[:SIDE, :SIDE] - SIDE // 2
    angles = -np.radians(rows.rlnAnglePsi.to_numpy())[:, None, None]
    origins = rows[["rlnOriginXAngst", "rlnOriginYAngst"]].to_numpy() / truth.pixel
    cos, sin = np.cos(angles), np.sin(angles)
    places = np.stack([cos * x - sin * y, sin * x + cos * y], -1)
    places -= (origins + truth.shifts[rows.index])[:, None, None]
    grid = torch.from_numpy((places + FIELD // 2) * 2 / (FIELD - 1) - 1).float()
    clean = torch.from_numpy(truth.clean[rows.index, None])
    aligned = torch.nn.functional.grid_sample(clean, grid, "bicubic", align_corners=True)
    first, second = fft.fft2(aligned.mean(0)[0].numpy()), fft.fft2(average)
    shells = fft.ifftshift(np.hypot(x, y)).round().astype(int).ravel()
    shared, *powers = (
        np.bincount(shells, (a * b.conj()).real.ravel())[1 : SIDE // 2 + 1]
        for a, b in ((first, second), (first, first), (second, second))
    )
    # A single low shell may be a zero of the CTF.
    is_low = np.append(shared / np.sqrt(powers[0] * powers[1]) < 0.5, [True, True])
    shell = np.flatnonzero(is_low[:-1] & is_low[1:])[0] + 0.5
    return SIDE * truth.pixel / min(shell, SIDE // 2)


def _unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _project(places, masses):
    places = places + FIELD // 2
    corners = np.floor(places).astype(int)
    (x, y), first = (places - corners).T, corners.clip(0, FIELD - 2) @ [1, FIELD]
    shares = {0: (1 - x) * (1 - y), 1: x * (1 - y), FIELD: (1 - x) * y, FIELD + 1: x * y}
    parts = (np.bincount(first + step, masses * own, FIELD**2) for step, own in shares.items())
    return sum(parts).reshape(FIELD, FIELD)


def _junk(kind, diameter, pixel, rng):
    y, x = (np.mgrid[:FIELD, :FIELD] - FIELD // 2) * pixel
    total = 0
    if kind == "ice":
        for a, b in rng.normal(size=(rng.integers(1, 4), 2)) * 0.17 * diameter:
            density, radius = 1.6 * rng.uniform(0.3, 0.7), rng.uniform(0.2, 0.45) * diameter
            total = total + density * np.sqrt((radius**2 - (x - a) ** 2 - (y - b) ** 2).clip(0))
    if kind == "carbon":
        angle = rng.uniform(0, 7)
        depth = x * np.cos(angle) + y * np.sin(angle) + 15 * rng.normal()
        depth += 100 * ndimage.gaussian_filter(rng.normal(size=x.shape), 4)
        level = rng.uniform(40, 90)
        grain = 1 + 0.6 * ndimage.gaussian_filter(rng.normal(size=x.shape), 1)
        total = level * grain / (1 + np.exp(-depth / 5))
    return total


def _neighbours(alone, diameter, rng):
    total, first = 0, rng.uniform(0, 7)
    for place in range(5):
        if rng.random() < 0.3:
            distance = diameter * rng.uniform(0.85, 1.3)
            angle = first + place * 2 * np.pi / 5 + 0.1 * rng.normal()
            top, left = FIELD - int(distance * np.sin(angle)), FIELD - int(distance * np.cos(angle))
            other = np.pad(alone[rng.integers(len(alone))], FIELD)
            total = total + other[top : top + FIELD, left : left + FIELD]
    return total


def _ctf(frequencies, defocus):
    wavelength = 12.2643 / np.sqrt(1e3 * KILOVOLTS * (1 + 0.978466e-3 * KILOVOLTS))
    angles = wavelength * frequencies**2
    phases = np.pi * angles * (defocus[:, None, None] - 5e6 * ABERRATION * wavelength * angles)
    return np.sin(phases + np.arcsin(AMPLITUDE_CONTRAST))


def _recorded(fields, defocus, shifts, pixel, rng):
    ky, kx = np.meshgrid(fft.fftfreq(FIELD, pixel), fft.rfftfreq(FIELD, pixel), indexing="ij")
    spectra = SIGNAL_PER_DALTON * fft.rfft2(fields) * _ctf(np.hypot(kx, ky), defocus)
    spectra *= np.exp(-2j * np.pi * np.tensordot(shifts, [kx, ky], 1))
    spectra *= rng.uniform(0.8, 1.2, (len(fields), 1, 1))
    noise = np.sqrt(np.interp(np.hypot(kx, ky), NOISE_FREQUENCIES, NOISE_POWER)) / pixel
    spectra += noise * fft.rfft2(rng.standard_normal(fields.shape, "f4"))
    middle = slice((FIELD - SIDE) // 2, (FIELD + SIDE) // 2)
    return fft.irfft2(spectra)[:, middle, middle]


def _write(folder, images, pixel, defocus):
    mrcfile.write(folder / "particles.mrcs", normalised(images), overwrite=True)
    optics = {"OpticsGroup": 1, "Voltage": KILOVOLTS, "SphericalAberration": ABERRATION}
    optics |= {"AmplitudeContrast": AMPLITUDE_CONTRAST, "ImagePixelSize": pixel}
    rows = {"ImageName": [f"{j + 1}@particles.mrcs" for j in range(N)], "OpticsGroup": 1}
    rows |= {"DefocusU": defocus.round(1), "DefocusV": defocus.round(1), "DefocusAngle": 0}
    tables = {"optics": pd.DataFrame([optics]), "particles": pd.DataFrame(rows)}
    tables = {name: own.add_prefix("rln") for name, own in tables.items()}
    starfile.write(tables, folder / "particles.star")
