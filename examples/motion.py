"""A molecule of Gaussian blobs learns its motion from the moments of its particles.

No particle's pose or conformation is ever estimated. The model makes volumes from values of its
latent variable, and the loss compares the moments of their projections with those of the data.
"""

import argparse
import itertools
from functools import partial

import torch
from scipy.spatial.transform import Rotation
from torch import nn

import torchmra as mra

SIDE, WIDTH = 29, 1.3
"""Of the box and of a blob, in voxels. Projections are most exact near the middle of the box."""
CENTRES = torch.tensor(
    [[-3.5, -1.0, 0.5], [-1.0, 3.0, -2.0], [0.5, -3.5, -2.0], [0.0, -0.5, 3.5], [4.0, 1.5, 0.0]]
)
MASSES = torch.tensor([1.3, 0.8, 1.0, 0.7, 1.1])
MOTION = torch.tensor([[0.0, 0.0, 0.0]] * 4 + [[-0.4, 0.9, 0.7]])
"""How far each blob moves for one standard deviation of the latent variable."""


class Blobs(nn.Module):
    def __init__(self, centres, masses, motion):
        super().__init__()
        self.centres, self.masses, self.motion = map(nn.Parameter, (centres, masses, motion))

    def forward(self, latents):
        """A volume for each value of the latent variable."""
        places = self.centres + latents[:, None, None] * self.motion
        distances = torch.arange(SIDE) - SIDE // 2 - places[..., None]
        x, y, z = (-distances.square() / (2 * WIDTH**2)).exp().unbind(2)
        return torch.einsum("b,nbz,nby,nbx->nzyx", self.masses, z, y, x)


@torch.no_grad()
def particles(model, count, sigma):
    """A hundred particles share each conformation, and each has its own view."""
    views = torch.from_numpy(Rotation.from_quat(torch.randn(count, 4).numpy()).as_matrix())
    groups = views.split(100)
    volumes = model(torch.special.ndtri((torch.arange(len(groups)) + 0.5) / len(groups)))
    clean = torch.cat([mra.project(*pair) for pair in zip(volumes, groups, strict=True)])
    return clean[torch.randperm(count)] + sigma * torch.randn_like(clean)


def by_quadrature(loss, model):
    """Nine weighted values stand for one Gaussian variable. The cost then has no random part."""
    latents = torch.linspace(-3.2, 3.2, 9)
    return loss(model(latents), (-latents.square() / 2).softmax(0))


def by_sampling(loss, model):
    """For a latent variable of any size. Without unbiased=True, the motion would shrink."""
    # Two draws from each of six equally likely ranges are far less noisy than twelve free ones.
    shares = (torch.arange(12) // 2 + torch.rand(12)) / 6
    return loss(model(torch.special.ndtri(shares.clamp(1e-6, 1 - 1e-6))), unbiased=True)


@torch.no_grad()
def compare(model, truth):
    """The moments show neither the blobs' order, nor the molecule's orientation and hand."""
    orders = torch.tensor(list(itertools.permutations(range(len(MASSES)))))
    left, overlaps, right = torch.linalg.svd(model.centres[orders].mT @ truth.centres)
    best = overlaps.sum(1).argmax()
    motions = torch.stack([model.motion[orders[best]] @ left[best] @ right[best], truth.motion], -1)
    # Nor do they show a motion that only turns the molecule, so that part is taken off both.
    turns = torch.linalg.cross(torch.eye(3)[:, None], truth.centres[None]).flatten(1).T
    motions = motions.flatten(0, 1)
    found, true = (motions - turns @ torch.linalg.lstsq(turns, motions).solution).T
    # The latent variable's sign is arbitrary too.
    return found.norm() / true.norm(), torch.cosine_similarity(found, true, 0).abs()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--particles", type=int, default=60_000)
    add("--sigma", type=float, default=0.5, help="of the noise in a pixel (%(default)s)")
    add("--sampled", action="store_true", help="draw the latent values, and train by Adam")
    add("--seed", type=int, default=0)
    options = parser.parse_args()
    torch.manual_seed(options.seed)
    truth = Blobs(CENTRES, MASSES, MOTION)
    moments = mra.compute_image_moments(particles(truth, options.particles, options.sigma))
    loss = mra.VolumeMomentLoss(moments, views=150).float().requires_grad_(False)
    rough = CENTRES + 0.6 * torch.randn(CENTRES.shape)

    def make_model():
        """Each blob is about a voxel off, all weigh the same, and all move a little at random."""
        return Blobs(rough.clone(), torch.ones(len(MASSES)), 0.1 * torch.randn(MOTION.shape))

    if options.sampled:
        best = mra.fit_model(make_model, partial(by_sampling, loss), 1, "adam", max_iter=1000)
    else:
        best = mra.fit_model(make_model, partial(by_quadrature, loss), 4, max_iter=130)
    cost = by_quadrature(loss, best.model).item()
    print(f"cost {cost:.3f}, where the noise leaves about {loss.noise_floor():.3f}")
    size, cosine = compare(best.model, truth)
    print(f"the motion has {size:.3f} of its true size, and a cosine of {cosine:.3f} with it")


if __name__ == "__main__":
    main()
