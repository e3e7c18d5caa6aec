"""Simulated particles with known poses, as a RELION project, and a score for their classes."""

from pathlib import Path

import mrcfile
import numpy as np
import starfile
import torch
from scipy.spatial.transform import Rotation
from torch_ctf import calculate_ctf_2d

DEGREES = 20
# The symmetries of a molecule, as the signs of its axes.
C1, D2 = [[1, 1, 1]], [[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]
_TOGETHER = 500


def slices(volume, rotations):
    """Central slices of the volume's Fourier transform, centred, by RELION's conventions."""
    side = len(volume)
    size = 3 * side
    padded = np.roll(np.pad(volume, (0, size - side)), -(side // 2), (0, 1, 2))
    spectrum = torch.view_as_real(torch.fft.fftshift(torch.fft.fftn(torch.from_numpy(padded))))
    spectrum = spectrum.permute(3, 0, 1, 2)[None].float().contiguous()
    axis = torch.fft.fftshift(torch.fft.fftfreq(side))
    plane = torch.stack(torch.meshgrid(axis, axis, indexing="xy"), -1)
    for own in torch.from_numpy(rotations).float().split(_TOGETHER):
        points = torch.einsum("yxi,nji->nyxj", plane, own[:, :, :2]) * size + size // 2
        grid = points[None] * (2 / (size - 1)) - 1
        yield torch.complex(*torch.nn.functional.grid_sample(spectrum, grid, align_corners=True)[0])


def half_slices(volume, rotations, side):
    """The same in ``rfft2``'s layout, for images of this side."""
    return torch.cat([_on_grid(own, side) for own in slices(volume, rotations)])


def projections(volume, N, side, seed):
    """In all directions, about the pixel ``side // 2``."""
    spectra = half_slices(volume, Rotation.random(N, seed).as_matrix(), side)
    return torch.fft.fftshift(torch.fft.irfft2(spectra, (side, side)), (1, 2))


def write_project(
    folder, volume, N, side, *, snr=0.05, shift=0.05, defocus=(1, 3), empty=0.0, box=325.0, seed=0
):
    """Projections in all directions, with CTFs, shifts and coloured noise.

    SNR is the variance of an image after its CTF over that of the noise, ``shift`` a deviation
    as a share of the box, and ``defocus`` a range in micrometres. The last ``empty * N`` images
    are noise alone. It returns the STAR file and the particles' rotations.
    """
    random, total = np.random.default_rng(seed), round(N * (1 + empty))
    generator = torch.Generator().manual_seed(seed)
    rotations = Rotation.random(total, random).as_matrix()
    defocus, astigmatism = random.uniform(*defocus, total), random.uniform(0, 0.05, total)
    angle, shifts = random.uniform(0, 180, total), random.normal(0, shift * side, (total, 2))
    y, x = torch.meshgrid(torch.fft.fftfreq(side), torch.fft.rfftfreq(side), indexing="ij")
    # The noise's power falls fivefold, most of the way by 20 ångström.
    colour = (1 + 4 * (-((x.hypot(y) * side / box * 30) ** 2)).exp()).sqrt()
    sigma, first = None, 0
    with mrcfile.new_mmap(Path(folder, "stack.mrcs"), (total, side, side), mrc_mode=12) as stack:
        for spectra in slices(volume, rotations):
            own, first = slice(first, first + len(spectra)), first + len(spectra)
            optics = (torch.from_numpy(v[own]).float() for v in (defocus, astigmatism, angle))
            transfer = calculate_ctf_2d(
                *optics, 300, 2.7, 0.1, 0, box / side, (side, side), True, False
            )
            moves = torch.from_numpy(shifts[own] + side // 2).float()[..., None, None]
            phases = torch.exp(-2j * torch.pi * (moves[:, 0] * x + moves[:, 1] * y))
            clean = torch.fft.irfft2(_on_grid(spectra, side) * transfer * phases, (side, side))
            noise = torch.fft.rfft2(torch.randn(clean.shape, generator=generator)) * colour
            noise = torch.fft.irfft2(noise, (side, side))
            sigma = sigma or (clean.var() / snr).sqrt()
            clean[max(N - own.start, 0) :] = 0
            stack.data[own] = (clean / sigma + noise / noise.std()).numpy()
    rows = (
        f"{j + 1:06d}@stack.mrcs {1e4 * (d + a):.1f} {1e4 * (d - a):.1f} {t:.2f} 1"
        for j, (d, a, t) in enumerate(zip(defocus, astigmatism, angle, strict=True))
    )
    return write_star(folder, f"300 2.7 0.1 {box / side:.6f} {side}", rows), rotations[:N]


def write_star(folder, optics, rows):
    """``optics`` has the voltage, aberration, amplitude contrast, pixel size and side."""
    star = Path(folder, "particles.star")
    star.write_text(
        _loop(
            "optics",
            "OpticsGroup OpticsGroupName Voltage SphericalAberration AmplitudeContrast "
            "ImagePixelSize ImageSize ImageDimensionality",
            [f"1 opticsGroup1 {optics} 2"],
        )
        + _loop("particles", "ImageName DefocusU DefocusV DefocusAngle OpticsGroup", rows)
    )
    return star


def image_names(table):
    """Without their folders and leading zeros."""
    parts = (name.split("@") for name in table.rlnImageName)
    return [f"{int(number)}@{Path(stack).name}" for number, stack in parts]


def ctfs(defocus, voltage, aberration, pixel, side, contrast=0.1):
    """For ``defocus`` in micrometres, in ``rfft2``'s layout."""
    settings = voltage, aberration, contrast, 0, pixel, (side, side), True, False
    return calculate_ctf_2d(torch.tensor(defocus).float(), 0, 0, *settings).numpy()


def mean_ctf(defocus, optics, side):
    """``optics`` is a row of a STAR file's table of optics groups."""
    settings = optics[["rlnVoltage", "rlnSphericalAberration", "rlnAmplitudeContrast"]].tolist()
    voltage, aberration, contrast = settings
    pixel = float(optics.rlnImagePixelSize)
    return ctfs(defocus / 1e4, voltage, aberration, pixel, side, contrast).mean(0)


def agreement(rotations, classes, psi, symmetries=C1):
    """The share within 20 degrees of their class's most popular pose, once turned by ``psi``.

    Class 0 holds the outliers, which all count as wrong.
    """
    turned = rotations @ Rotation.from_euler("z", -psi[:, None], degrees=True).as_matrix()
    agreeing = 0
    for k in set(classes[classes > 0]):
        own = turned[classes == k]
        traces = np.einsum("ga,iab,jab->gij", symmetries, own[:2000], own, optimize=True).max(0)
        agreeing += (traces > 1 + 2 * np.cos(np.radians(DEGREES))).sum(1).max()
    return agreeing / len(classes)


def pose_agreement(star, poses):
    """The :func:`agreement` of beta-galactosidase's classes in ``star`` with refined ``poses``."""
    rows = starfile.read(star)["particles"]
    rows = rows.set_axis(image_names(rows)).loc[image_names(poses)]
    angles = poses[["rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"]].to_numpy()
    rotations = Rotation.from_euler("ZYZ", angles, degrees=True).as_matrix()
    return agreement(rotations, rows.rlnClassNumber.to_numpy(), rows.rlnAnglePsi.to_numpy(), D2)


def _on_grid(spectra, side):
    """Centred spectra in ``rfft2``'s layout for ``side``, cropped or padded with zeros."""
    size = spectra.shape[-1]
    half, middle = (min(size, side) - 1) // 2, size // 2
    grid = spectra.new_zeros(len(spectra), side, side // 2 + 1)
    kept = spectra[:, middle - half : middle + half + 1, middle : middle + half + 1]
    grid[:, torch.arange(-half, half + 1), : half + 1] = kept
    return grid


def _loop(name, labels, rows):
    heads = "".join(f"_rln{label}\n" for label in labels.split())
    return f"# version 30001\ndata_{name}\nloop_\n{heads}" + "\n".join(rows) + "\n\n"
