"""The typed configuration of a sweep, and the cells that it stands for."""

import hashlib
import json
import os
import random
from dataclasses import asdict, dataclass, field
from itertools import product
from typing import Any, cast

import torch
from hydra.core.config_store import ConfigStore
from omegaconf import MISSING, DictConfig, OmegaConf

from .._util.checks import check_choice, check_classes, check_count, check_length, check_number
from ..images.basis import check_side
from ..optim import FitOptions
from ..signals import max_identifiable
from ..volumes import LEAST_SIDE

AXES = ("L", "K", "sigma", "repeat")


@dataclass
class Experiment:
    name: str = MISSING
    methods: list[str] = field(default_factory=lambda: ["moments"])
    """Any of "moments", "one_pass" (the default fit), "refined" and "em" (from a random start)."""
    em_passes: int = 10_000
    within_bound: bool = False
    """Leave out the cells whose K is above ``max_identifiable``."""


@dataclass
class Data:
    N: int | None = None
    weights: str = "uniform"
    """Or "random": uniform draws from [0, 1], normalised."""
    kind: str = "signals"
    """Or "images": smooth random ones, ``L`` pixels on a side, under rotation. Or "volumes"."""


@dataclass
class ModelConfig:
    known_weights: bool = True
    known_sigma: bool = True
    simplex: str = "sphere"


@dataclass
class Optimizer:
    name: str = "lbfgs"
    weighting: str = "whitened"
    restarts: int = 8
    temper: bool = True
    max_seconds: float | None = None


@dataclass(frozen=True)
class Cell:
    L: int
    K: int
    sigma: float
    repeat: int

    @property
    def name(self) -> str:
        return f"L{self.L}_K{self.K}_sigma{self.sigma!r}_repeat{self.repeat}"


@dataclass
class Config:
    experiment: Experiment = field(default_factory=Experiment)
    data: Data = field(default_factory=Data)
    model: ModelConfig = field(default_factory=ModelConfig)
    optimizer: Optimizer = field(default_factory=Optimizer)
    seed: int = 0
    L: list[int] = field(default_factory=lambda: [50])
    K: list[int] = field(default_factory=lambda: [2])
    sigma: list[float] = field(default_factory=lambda: [0.0])
    snr: list[float] = field(default_factory=list)
    """If given, it replaces ``sigma``: the truth has unit variance, so ``snr = 1 / sigma^2``."""
    repeat: list[int] = field(default_factory=lambda: [0])
    out: str = MISSING
    tensorboard: bool = False
    threads: int = 1
    """For each job, under every launcher alike."""
    device: str = "cpu"
    """Where each job makes its passes over sampled data, and its large searches."""
    shards: int = 16
    """The most Hydra jobs that the cells are dealt to."""
    shard: int = 0

    def settings(self) -> dict[str, Any]:
        """All that a cell's result depends on, beside the cell itself."""
        everything = asdict(self)
        del everything["experiment"]["within_bound"]
        if self.data.kind == "signals":
            del everything["data"]["kind"]  # Stored cells are found by a hash that predates it.
        keys = ["experiment", "data", "model", "optimizer", "seed"]
        if self.device != "cpu":
            keys.append("device")
        return {key: everything[key] for key in keys}

    def key(self) -> str:
        """Names the folder of these settings' cells."""
        return digest(self.settings())[:12]

    def cells(self) -> list[Cell]:
        sigmas = [snr**-0.5 for snr in self.snr] or self.sigma
        lists: tuple[list[Any], ...] = self.L, self.K, sigmas, self.repeat
        axes = map(dict.fromkeys, lists)
        cells = [Cell(L, K, float(sigma), repeat) for L, K, sigma, repeat in product(*axes)]
        if not self.experiment.within_bound:
            return cells
        return [c for c in cells if max_identifiable(c.L, self.model.known_weights) >= c.K]

    def shard_count(self) -> int:
        return min(self.shards, len(self.cells()))

    def share(self) -> list[Cell]:
        """The cells of this ``shard``."""
        cells, count = self.cells(), self.shard_count()
        # The hard cells of a grid lie in a pattern; a fixed shuffle spreads them over the jobs.
        random.Random(0).shuffle(cells)
        return cells[self.shard :: count] if self.shard < count else []

    def fit_options(self, K: int, **known: Any) -> FitOptions:
        optimizer = asdict(self.optimizer)
        optimizer["optimizer"] = optimizer.pop("name")
        return FitOptions(
            K=K, simplex=cast(Any, self.model.simplex), **optimizer, **known
        ).checked()


def digest(facts: object) -> str:
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()


def validated(composed: DictConfig) -> Config:
    config = cast(Config, OmegaConf.to_object(composed))
    for L in config.L:
        check_length(L)
    for K in config.K:
        config.fit_options(check_classes(K))
    for sigma in config.sigma:
        check_number(sigma, "sigma")
    for snr in config.snr:
        check_number(snr, "snr", positive=True)
    check_choice(config.data.kind, "data.kind", "signals", "images", "volumes")
    if config.data.kind == "volumes":
        _check_volumes(config)
    if config.data.kind == "images":
        _check_images(config)
    for method in config.experiment.methods or [""]:
        check_choice(method, "Each of experiment.methods", "moments", "one_pass", "em", "refined")
    check_choice(config.data.weights, "data.weights", "uniform", "random")
    check_count(config.experiment.em_passes, "experiment.em_passes")
    try:
        torch.device(config.device)  # Only the jobs' machines need have it.
    except RuntimeError:
        raise ValueError(f"device is {config.device!r}; give one such as cpu or cuda.") from None
    check_count(config.threads, "threads")
    check_count(config.shards, "shards")
    check_count(config.shard, "shard", 0)
    if config.data.N is not None:
        check_count(config.data.N, "data.N")
    elif config.experiment.methods != ["moments"]:
        raise ValueError("EM needs observations, not exact moments; set data.N.")
    if not config.cells():
        raise ValueError(
            "The grid has no cells; give L, K, sigma and repeat, with K within the bound."
        )
    return config


def _check_images(config: Config) -> None:
    if config.data.N is None or config.experiment.methods != ["moments"]:
        raise ValueError("Images take sampled data and the method 'moments' alone; set data.N.")
    if config.optimizer.weighting != "whitened":
        raise ValueError("The paper's weighting is for signals; set optimizer.weighting=whitened.")
    for L in config.L:
        check_side((L, L))


def _check_volumes(config: Config) -> None:
    if config.data.N is None or not set(config.experiment.methods) <= {"em", "moments"}:
        raise ValueError(
            "Volumes take sampled data, and the methods 'em' and 'moments'; set data.N."
        )
    if config.model.known_weights or config.model.known_sigma:
        raise ValueError("The weights and the noise of volumes are estimated; set model=blind.")
    for L in config.L:
        check_count(L, "L", LEAST_SIDE)


def register() -> None:
    """Make the schema and the resolvers of ``conf/`` known in this process."""
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    ConfigStore.instance().store("schema", Config)
    resolvers: dict[str, Any] = {
        "range": lambda *bounds: list(range(*bounds)),
        "worker_count": lambda threads: max(cores // max(threads, 1), 1),
    }
    for name, resolver in resolvers.items():
        OmegaConf.register_new_resolver(name, resolver, replace=True)
