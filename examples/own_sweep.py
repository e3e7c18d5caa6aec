"""A Hydra sweep over a model of one's own: here, over the strength of a smooth prior.

    python own_sweep.py --multirun strength=0,100
    tensorboard --logdir multirun

Add hydra/launcher=joblib to use all cores, or hydra/launcher=submitit_slurm for a cluster.
"""

import hydra
import torch
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig

import torchmra as mra

ConfigStore.instance().store("smooth", {"N": 2000, "sigma": 1.0, "strength": 0.0, "seed": 0})


@hydra.main(config_name="smooth", version_base="1.3")
def main(config):
    torch.manual_seed(config.seed)
    truth = torch.fft.irfft(16 * torch.randn(1, 6, dtype=torch.complex128), 40)
    moments = mra.compute_moments(mra.simulate(truth, config.N, config.sigma, seed=config.seed))
    loss = mra.MomentLoss(moments, config.sigma)

    def cost(model):
        bends = model.signals.roll(1, -1) - 2 * model.signals + model.signals.roll(-1, -1)
        return config.N * loss(model) + config.strength * bends.square().sum()

    logs = HydraConfig.get().runtime.output_dir
    best = mra.fit_model(lambda: mra.HeteroMRAModel.from_moments(moments, 1), cost, 4, log_dir=logs)
    error = mra.relative_error(truth, best.model.signals, subsample=True)
    print(f"strength {config.strength}: relative error {error:.3f}")


if __name__ == "__main__":
    main()
