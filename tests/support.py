"""What several test files share. Expected values come from ``torchmra.reference``."""

import numpy as np
import pytest
import scipy.ndimage
import torch
from marks import slow

from torchmra import reference
from torchmra._util.devices import whatever_the_default
from torchmra._util.monitor import Monitor
from torchmra.images import ImagePipeline, ImageSettings, images_or_moments
from torchmra.images.class2d import Lengths
from torchmra.optim import FitOptions
from torchmra.volumes import (
    AbInitioSettings,
    AlignmentSettings,
    EMStage,
    Guidance,
    VarianceSettings,
    VolumeMomentFitSettings,
    VolumePipeline,
    VolumeRefinementSettings,
    VolumeSettings,
    VolumeStartSettings,
)

BACKENDS = ["auto", "torch"]
# For tests of what surrounds the search for volumes: a few steps of each stage.
SHORT_VOLUMES = VolumeSettings(
    ab_initio=AbInitioSettings(
        shape=EMStage(7, 20, 2, 100, 0.3),
        detail=EMStage(7, 20, 1, 100, 0.3),
        settle=EMStage(7, 20, 1, 100, 0.7),
        halves=(EMStage(7, 20, 1, 100, 0.6, learns_all=True),),
        other_molecule=(EMStage(7, 20, 1, 100, 0.3),),
        screened_particles=50,
        scored_particles=200,
        scored_views=20,
    ),
    refinement=VolumeRefinementSettings(views=30, least_passes=2, most_passes=3),
    moment_fit=VolumeMomentFitSettings(
        finer=2,
        rough_views=0,
        fine_views=0,
        least_views=10,
        round_steps=2,
        most_rounds=1,
        random_steps=2,
        cost_draws=2,
    ),
    variance=VarianceSettings(half_steps=2, joint_steps=1, even_steps=1, mixture_steps=5),
    alignment=AlignmentSettings(views=20, turns=6, candidates=2, steps=2),
)


# Enough for the clear particles of the tests, in a fraction of the time.
BRISK_VOLUMES = VolumeSettings(
    ab_initio=AbInitioSettings(
        shape=EMStage(7, 40, 30, 60, 0.3),
        detail=EMStage(8, 60, 25, 70, 0.3),
        settle=EMStage(8, 60, 4, 150, 0.7),
        halves=(EMStage(10, 80, 4, 150, 0.3), EMStage(10, 100, 7, 200, 0.6, learns_all=True)),
        other_molecule=(EMStage(7, 40, 6, 60, 0.3),) * 2,
        screened_particles=300,
        scored_particles=300,
    ),
    refinement=VolumeRefinementSettings(views=120, least_passes=2, most_passes=3),
    moment_fit=VolumeMomentFitSettings(round_steps=20, most_rounds=3, finer=1.6),
    variance=VarianceSettings(half_steps=8, joint_steps=3),
    starts=VolumeStartSettings(least=2),
)
# The stand-in for a GPU is slow, so whole fits meet it in just one way outside the slow tests.
in_one_way = pytest.mark.parametrize(
    "gpu", ["single", slow("plain"), slow("default")], indirect=True
)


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


@whatever_the_default
def fit_with(settings, source, K, *, ctf=None, refine="auto", seed=0, restarts=8, **more):
    """``fit_images`` or ``fit_volumes``, whichever these settings are for."""
    kind = ImagePipeline if isinstance(settings, ImageSettings) else VolumePipeline
    options = FitOptions(K=K, refine=refine, seed=seed, restarts=restarts).checked()
    guidance = {name: more.pop(name) for name in vars(Guidance()) if name in more}
    guidance = {"guidance": Guidance(**guidance)} if guidance else {}
    pipeline = kind(options, Monitor(), Lengths(**more), settings=settings, **guidance)
    return pipeline.run(images_or_moments(source, ctf))
