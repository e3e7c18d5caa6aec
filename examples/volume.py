"""A 3-D map from the moments of its projections. No particle's pose is ever estimated."""

import argparse
from pathlib import Path

import mrcfile
import torch
from torch.utils.tensorboard import SummaryWriter

import torchmra as mra


def polish(moments, result, steps, device, generator, log):
    """A training loop to change as you like. Unlike the fit, it learns the viewing directions."""
    shift = result.shift_spread / (moments.pixel_size or 1.0)
    loss = mra.VolumeMomentLoss(moments, shift=shift).float().to(device)
    model = mra.HeteroVolumeModel(moments.side, K=1).to(device)
    with torch.no_grad():
        model.volumes.copy_(result.volumes)
    optimizer = torch.optim.Adam(
        [
            {"params": [model.volumes], "lr": 0.1 * float(result.volumes.std()) / steps},
            {"params": [model.direction_logits, *loss.parameters()], "lr": 0.01},
        ]
    )
    for step in range(steps):
        optimizer.zero_grad()
        (cost := loss(*model(), generator=generator)).backward()
        optimizer.step()
        log.add_scalar("cost", cost.item(), step)
    return model, loss


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("source", help="a stack, a STAR or .cs file, or their moments")
    add("--out", type=Path, required=True, help="the map; a picture and the logs go beside it")
    add("--project", help="where a STAR file's image names start from")
    add("--side", type=int, default=33, help="the most voxels along a side (%(default)s)")
    add("--starts", type=int, default=8, help="the most random starts (%(default)s)")
    add("--steps", type=int, default=50, help="of Adam, after the best start (%(default)s)")
    add("--seed", type=int, default=0)
    add("--device", default="cpu")
    options = parser.parse_args()
    out, logs = options.out, options.out.with_suffix(".logs")
    if options.starts < 1 or options.steps < 1:
        parser.error("it takes at least one start and one step")
    if taken := [path for path in (out, out.with_suffix(".png")) if path.exists()]:
        parser.error(f"{taken[0]} exists; choose another --out")
    try:
        files = mra.ObservationFiles(options.source, project=options.project)
        moments = mra.compute_image_moments(files, side=options.side, device=options.device)
        result = mra.fit_volumes(
            moments, 1, restarts=options.starts, seed=options.seed, log_dir=logs / "starts"
        )
    except (OSError, ValueError) as error:
        parser.error(str(error))

    generator = torch.Generator().manual_seed(options.seed)
    with SummaryWriter(logs / "best") as log:
        model, loss = polish(moments, result, options.steps, options.device, generator, log)
    mrcfile.write(out, model.volumes[0].numpy(force=True), voxel_size=moments.pixel_size or 1.0)
    loss.plot(*model()).savefig(out.with_suffix(".png"))
    print(result, f"Wrote {out}.", sep="\n")


if __name__ == "__main__":
    main()
