"""A molecule of Gaussian blobs learns its motion from the moments of its particles.

No particle's pose or conformation is ever estimated. In each step the model draws volumes from its
latent variable, and the loss compares their projections' moments with those of the data.
"""

import argparse

import torch
from scipy.spatial.transform import Rotation
from torch import nn

import torchmra as mra

SIDE, WIDTH = 21, 1.3
"""Of the box and of a blob, in voxels."""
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
    """Each has its own conformation and its own view."""
    views = torch.from_numpy(Rotation.from_quat(torch.randn(count, 4).numpy()).as_matrix())
    clean = [mra.project(model(torch.randn(len(own))), own[:, None]) for own in views.split(100)]
    return torch.cat(clean)[:, 0] + sigma * torch.randn(count, SIDE, SIDE)


def train(model, loss, steps, unbiased):
    optimizer = torch.optim.Adam(model.parameters(), 0.05, betas=(0.9, 0.99))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    costs = []
    for step in range(1, steps + 1):
        optimizer.zero_grad()
        (cost := loss(model(torch.randn(8)), unbiased=unbiased)).backward()
        optimizer.step()
        schedule.step()
        costs.append(cost.item())
        if step % 100 == 0:
            print(f"step {step}: cost {sum(costs[-100:]) / 100:.3f}, floor {loss.noise_floor():.3f}")


@torch.no_grad()
def compare(model, truth):
    """The moments do not fix the molecule's orientation, nor the latent variable's sign."""
    left, _, right = torch.linalg.svd(model.centres.T @ truth.centres)
    found, true = (model.motion @ left @ right).flatten(), truth.motion.flatten()
    return found.norm() / true.norm(), torch.cosine_similarity(found, true, 0).abs()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--particles", type=int, default=20_000)
    add("--sigma", type=float, default=1.0, help="of the noise in a pixel (%(default)s)")
    add("--steps", type=int, default=500)
    add("--views", type=int, default=100)
    add("--seed", type=int, default=0)
    add("--plain", action="store_true", help="without unbiased=True, to see the motion shrink")
    options = parser.parse_args()
    torch.manual_seed(options.seed)
    truth = Blobs(CENTRES, MASSES, MOTION)
    moments = mra.compute_image_moments(particles(truth, options.particles, options.sigma))
    loss = mra.VolumeMomentLoss(moments, options.views).float().requires_grad_(False)
    # The start is rough: each blob is about a voxel off, all weigh the same, and all move a little.
    rough = CENTRES + 0.6 * torch.randn(CENTRES.shape)
    model = Blobs(rough, torch.ones(len(MASSES)), 0.1 * torch.randn(MOTION.shape))
    train(model, loss, options.steps, unbiased=not options.plain)
    size, cosine = compare(model, truth)
    print(f"the motion has {size:.3f} of its true size, and a cosine of {cosine:.3f} with it")


if __name__ == "__main__":
    main()
