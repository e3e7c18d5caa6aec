"""Particles of several structures, simulated with no help from torchmra, and scores for maps."""

import itertools

import mrcfile
import numpy as np
import starfile
from _particles import D2, ctfs, half_slices, image_names, write_star
from _volumes import cropped
from scipy import ndimage, optimize
from scipy.spatial.transform import Rotation

DEGREES = 15


def conformations(volume, kind):
    """The volume, and a copy in which a third is ``"missing"``, or ``"turned"`` by 35 degrees."""
    part = volume / (1 + np.exp((2 - np.linspace(-16, 16, len(volume))) / 0.7))
    moved = 0 if kind == "missing" else ndimage.rotate(part, 35, (0, 1), reshape=False)
    return np.stack([volume, volume - part + moved]).astype("f4")


def of_points(molecule, side=65):
    """The density of a file of ``molecules/``, across 0.7 of the box."""
    points = molecule["points"]
    voxel = 2 * np.percentile(np.linalg.norm(points, axis=1), 99.5) / (0.7 * side)
    edges = [np.arange(side + 1) - side / 2] * 3
    masses = np.histogramdd(points[:, ::-1] / voxel, edges, weights=molecule["masses"])[0]
    volume = ndimage.gaussian_filter(masses, 0.8)
    return (volume / np.linalg.norm(volume)).astype("f4")


def write_particles(
    folder, volumes, weights, N, snr, *, pixel=5.0, shift=0.04, optics=True, preferred=0.0, seed=0
):
    """Write ``particles.mrcs``, and with ``optics`` ``particles.star``. Give classes and rotations.

    Volumes have an odd side. ``shift`` is a deviation in boxes. Without ``optics`` there is no CTF
    and the noise is white. A share ``preferred`` is seen from within some 20 degrees of one side.
    """
    random, side = np.random.default_rng(seed), volumes.shape[-1]
    classes = random.choice(len(volumes), N, p=weights)
    angles = Rotation.random(N, random).as_euler("ZYZ")
    crowded = random.random(N) < preferred
    angles[crowded, 1] = random.rayleigh(0.25, crowded.sum())
    rotations = Rotation.from_euler("ZYZ", angles).as_matrix()
    spectra = np.empty((N, side, side // 2 + 1), "c8")
    for k, volume in enumerate(volumes):
        spectra[classes == k] = half_slices(volume, rotations[classes == k], side)
    y, x = np.meshgrid(np.fft.fftfreq(side), np.fft.rfftfreq(side), indexing="ij")
    dx, dy = random.normal(0, shift * side, (2, N, 1, 1))
    spectra *= np.exp(-2j * np.pi * (x * dx + y * dy))
    noise, defocus = random.standard_normal((N, side, side), "f4"), random.uniform(1, 3, N)
    if optics:
        spectra *= ctfs(defocus, 300, 2.7, pixel, side)
        colour = np.sqrt(1 + 3 * np.exp(-8 * np.hypot(x, y)))
        noise = np.fft.irfft2(np.fft.rfft2(noise) * colour, (side, side))
    clean = np.fft.fftshift(np.fft.irfft2(spectra, (side, side)), (1, 2))
    with mrcfile.new(folder / "particles.mrcs", overwrite=True) as stack:
        stack.set_data((snr**0.5 * clean / clean.std() + noise / noise.std()).astype("f4"))
        stack.set_image_stack()
        stack.voxel_size = pixel
    if optics:
        rows = (
            f"{j + 1}@particles.mrcs {1e4 * d:.1f} {1e4 * d:.1f} 0 1" for j, d in enumerate(defocus)
        )
        write_star(folder, f"300 2.7 0.1 {pixel} {side}", rows)
    return classes, rotations


def map_correlation(truth, estimate):
    """Of two maps of one box, in 33 voxels, at the best rotation, shift and hand."""
    truth, estimate = cropped(truth, 33), cropped(estimate, 33)
    centre, turns, best = _centre(truth), Rotation.random(1500, 0), 0.0
    coarse = ndimage.gaussian_filter(truth, 1)[::2, ::2, ::2].ravel()
    for volume in (estimate, estimate[::-1]):
        smooth, middle = ndimage.gaussian_filter(volume, 1), _centre(volume)
        overlaps = [
            ndimage.affine_transform(smooth, 2 * R, middle - R @ centre, (17,) * 3, order=1).ravel()
            @ coarse
            for R in turns.as_matrix()
        ]

        def cost(pose, volume=volume, middle=middle):
            R = Rotation.from_rotvec(pose[:3]).as_matrix()
            moved = ndimage.affine_transform(volume, R, middle - R @ centre + pose[3:], order=1)
            return -np.corrcoef(moved.ravel(), truth.ravel())[0, 1]

        for i in np.argsort(overlaps)[-3:]:
            start = np.r_[turns[int(i)].as_rotvec(), 0, 0, 0]
            best = max(
                best, -optimize.minimize(cost, start, method="Powell", options={"maxfev": 400}).fun
            )
    return float(best)


def best_match(classes, numbers, K):
    """Which volume stands for each true class, and the share of the particles that are in it."""
    shares = {
        order: np.mean(np.array(order)[classes] + 1 == numbers)
        for order in itertools.permutations(range(K))
    }
    return max(shares.items(), key=lambda item: item[1])


def rotations_of(rows):
    angles = rows[["rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"]].to_numpy(copy=True)
    return Rotation.from_euler("ZYZ", angles, degrees=True).as_matrix()


def close_poses(found, reference, symmetries=((1, 1, 1),)):
    """How many rotations are within 15 degrees, in the frame and the hand where most are."""
    least, best, mirror = 1 + 2 * np.cos(np.radians(DEGREES)), 0, np.diag([1.0, 1.0, -1.0])
    turned = np.array(symmetries)[:, None, :, None] * reference
    for hand in (found, mirror @ found @ mirror):
        frames = (turned @ hand.transpose(0, 2, 1)).reshape(len(symmetries), -1, 9)
        frame = frames[0, ((frames @ frames[0, :300].T).max(0) > least).sum(0).argmax()]
        for _ in range(3):
            traces = frames @ frame
            agree, nearest = traces.max(0) > least, frames[traces.argmax(0), np.arange(len(hand))]
            frame = (
                Rotation.from_matrix(nearest[agree].reshape(-1, 3, 3)).mean().as_matrix().ravel()
            )
        best = max(best, int(agree.sum()))
    return best


def pose_accuracy(star, poses):
    """The share of beta-galactosidase's refined ``poses`` that class 1 has right."""
    rows = starfile.read(star)["particles"]
    rows = rows.set_axis(image_names(rows)).reindex(image_names(poses))
    kept = (rows.rlnClassNumber == 1).to_numpy()
    return close_poses(rotations_of(rows[kept]), rotations_of(poses[kept]), D2) / len(poses)


def _centre(volume):
    return np.array(ndimage.center_of_mass(volume.clip(0) ** 2))
