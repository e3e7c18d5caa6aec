"""What several test files share. Expected values come from ``torchmra.reference``."""

import numpy as np
import scipy.ndimage
import torch

from torchmra import reference

BACKENDS = ["auto", "torch"]


def gaussian(*shape, seed=0, dtype=torch.float64):
    return torch.randn(*shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def blobs(K, side):
    """Smooth random images that fade out toward the rim."""
    axis = np.linspace(-1, 1, side)
    window = np.cos(np.minimum(np.hypot(axis, axis[:, None]) / 0.9, 1) * np.pi / 2) ** 2
    images = scipy.ndimage.gaussian_filter(gaussian(K, side, side).numpy(), (0, 2, 2)) * window
    return images / images.std()


def centred(images):
    """With each centre of energy in the middle: EM may leave a class at any small shift."""
    middle = (images.shape[-1] - 1) / 2
    return np.stack(
        [
            scipy.ndimage.shift(image, middle - np.array(scipy.ndimage.center_of_mass(image**2)))
            for image in np.asarray(images)
        ]
    )


def load_csv(path):
    return torch.from_numpy(np.loadtxt(path, delimiter=","))


def dense_moments(rows, weights=None):
    return reference.moments(rows, None if weights is None else weights / weights.sum())


def arrays(moments):
    return moments.mean, moments.power_spectrum, moments.bispectrum


def assert_near(found, expected, tolerance=1e-10):
    """Relative to the largest expected entry; tuples are compared part by part."""
    if isinstance(found, tuple):
        for own, other in zip(found, expected, strict=True):
            assert_near(own, other, tolerance)
        return
    found, expected = (torch.as_tensor(v, dtype=torch.cdouble).detach() for v in (found, expected))
    assert found.shape == expected.shape
    assert (found - expected).abs().max() <= tolerance * expected.abs().max()


def molecule(side, seed=0, spots=12):
    """A volume of round spots, with no symmetry, across about 0.7 of the box."""
    random = np.random.default_rng(seed)
    places = random.normal(size=(spots, 3))
    places *= random.uniform(0.1, 0.27, (spots, 1)) / np.linalg.norm(places, axis=1, keepdims=True)
    grid = (np.moveaxis(np.indices((side,) * 3), 0, -1) - side // 2) / side
    squares = ((grid[..., None, :] - places) ** 2).sum(-1)
    return (np.exp(-squares / (2 * 0.05**2)) @ random.uniform(0.5, 1.5, spots)).astype("f4")


def shorten_volume_fits(monkeypatch):
    """For tests of what surrounds the search: a few steps of each stage."""
    from torchmra.volumes import _descent, _moment_fit
    from torchmra.volumes.em import _pose_refinement, _search

    for name in ("_SHAPE", "_DETAIL", "_SETTLE"):
        monkeypatch.setattr(_search, name, getattr(_search, name)._replace(steps=2, views=20))
    halves = tuple(own._replace(steps=1, views=20) for own in _search._HALVES)  # noqa: SLF001
    monkeypatch.setattr(_search, "_HALVES", halves)
    monkeypatch.setattr(_pose_refinement, "_VIEWS", 40)
    for name, value in {
        "_ROUGH_VIEWS": 0,
        "_FINE_VIEWS": 0,
        "_LEAST_VIEWS": 10,
        "_FINER": 2,
    }.items():
        monkeypatch.setattr(_moment_fit, name, value)
    for name, value in {"_STEPS": 2, "_MOST_ROUNDS": 1, "_RANDOM_STEPS": 2, "_DRAWS": 2}.items():
        monkeypatch.setattr(_descent, name, value)
