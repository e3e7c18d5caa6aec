"""The typed configuration of a sweep, and the cells that it stands for."""

import hashlib
import json
import os
import random
import sys
from dataclasses import asdict, dataclass, field
from functools import cache, lru_cache
from itertools import product
from pathlib import Path
from typing import Any, cast

import torch
from hydra.core.config_store import ConfigStore
from hydra.utils import instantiate
from omegaconf import MISSING, DictConfig, OmegaConf
from torch import Tensor

from .._util.checks import (
    check_choice,
    check_classes,
    check_count,
    check_length,
    check_number,
    in_double,
)
from ..images.basis import check_side
from ..io import ObservationFiles, Source, own_kind
from ..optim import FitOptions
from ..orbits import Action, check_signals_of, orbit_shape
from ..signals import FitResult, max_identifiable
from ..volumes import LEAST_SIDE

AXES = ("L", "K", "sigma", "N", "repeat")
# Stored cells are found by a hash that predates these keys, so it holds them only if they are set.
LATER_KEYS: dict[str, object] = {
    "data.kind": "signals",
    "data.signals": None,
    "data.same_signals": False,
    "data.distribution": "given",
    "model.order": 3,
}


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
    signals: str | None = None
    """A file of signals. A cell takes its first ``K``, in place of Gaussian ones."""
    same_signals: bool | None = None
    """Whether they stay the same along sigma and N. By default they do with an action or axis N."""
    distribution: str = "given"
    """Of an action's elements. Or "random": the softmax of Gaussian numbers."""


@dataclass
class ModelConfig:
    known_weights: bool = True
    known_sigma: bool = True
    simplex: str = "sphere"
    order: int = 3
    """How many moments a fit under an action uses."""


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
    N: int | None = None
    """Only if it is an axis."""

    @property
    def name(self) -> str:
        count = "" if self.N is None else f"_N{self.N}"
        return f"L{self.L}_K{self.K}_sigma{self.sigma!r}{count}_repeat{self.repeat}"

    def axes(self) -> dict[str, Any]:
        return {axis: value for axis in AXES if (value := getattr(self, axis)) is not None}


@dataclass
class Config:
    experiment: Experiment = field(default_factory=Experiment)
    data: Data = field(default_factory=Data)
    model: ModelConfig = field(default_factory=ModelConfig)
    optimizer: Optimizer = field(default_factory=Optimizer)
    action: dict[str, Any] = field(default_factory=dict)
    """Hydra builds its ``_target_``, with ``L`` as the first argument."""
    seed: int = 0
    L: list[int] = field(default_factory=lambda: [50])
    K: list[int] = field(default_factory=lambda: [2])
    sigma: list[float] = field(default_factory=lambda: [0.0])
    snr: list[float] = field(default_factory=list)
    """If given, it replaces ``sigma``: the truth has unit variance, so ``snr = 1 / sigma^2``."""
    N: list[float] = field(default_factory=list)
    """If given, it replaces ``data.N``. Its whole numbers may be written as ``1e5``."""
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
        everything["data"]["same_signals"] = self.has_same_signals
        if self.N:
            everything["data"]["N"] = None
        if self.data.signals is not None:
            everything["data"]["signals_hash"] = digest(repr(self.given_signals().tolist()))[:12]
        for name, default in LATER_KEYS.items():
            group, key = name.split(".")
            if everything[group][key] == default:
                del everything[group][key]
        keys = ["experiment", "data", "model", "optimizer", "seed"]
        if self.has_action:
            keys.append("action")
        if self.device != "cpu":
            keys.append("device")
        return {key: everything[key] for key in keys}

    @property
    def has_action(self) -> bool:
        return self.action.get("_target_") is not None

    @property
    def has_same_signals(self) -> bool:
        same = self.data.same_signals
        return self.has_action or bool(self.N) if same is None else same

    def count(self, cell: Cell) -> int | None:
        """Of the observations; ``None`` for exact moments."""
        return cell.N or self.data.N

    def action_for(self, L: int) -> Action | None:
        return _built(json.dumps(self.action), L) if self.has_action else None

    def bound(self, L: int) -> int:
        """On K."""
        if not self.has_action:
            return max_identifiable(L, self.model.known_weights)
        return _bound(json.dumps(self.action), L, self.model.known_weights, self.model.order)

    def given_signals(self) -> Tensor:
        assert self.data.signals is not None
        action, path = self.action_for(self.L[0]), Path(self.data.signals)
        return _read(path, 1 if action is None else len(action.shape), path.stat().st_mtime_ns)

    def key(self) -> str:
        """Names the folder of these settings' cells."""
        return digest(self.settings())[:12]

    def cells(self) -> list[Cell]:
        sigmas = [snr**-0.5 for snr in self.snr] or self.sigma
        counts: list[Any] = [int(N) for N in self.N] or [None]
        lists: tuple[list[Any], ...] = self.L, self.K, list(map(float, sigmas)), self.repeat, counts
        cells = [Cell(*values) for values in product(*map(dict.fromkeys, lists))]
        if not self.experiment.within_bound:
            return cells
        return [c for c in cells if self.bound(c.L) >= c.K]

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


def _built(settings: str, L: int) -> Action:
    if (folder := str(Path.cwd())) not in sys.path:
        sys.path.append(folder)  # A user's own class is most often there.
    action: Action = instantiate(json.loads(settings), L, _convert_="all")
    orbit_shape(action)
    return action


@cache
def _bound(settings: str, L: int, known_weights: bool, order: int) -> int:
    return max_identifiable(_built(settings, L), known_weights, order=order)


@lru_cache(1)
def _read(path: Path, ndim: int, changed: int) -> Tensor:
    if own_kind(path) == "result":
        return FitResult.load(path).signals
    source = Source(ObservationFiles(path, layout="rows") if ndim == 1 else path, ndim)
    return in_double(torch.cat([batch.values for batch in source.batches()]))


def digest(facts: object) -> str:
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()


def validated(composed: DictConfig) -> Config:
    config = cast(Config, OmegaConf.to_object(composed))
    for N in config.N:
        check_count(int(N) if N % 1 == 0 else N, "N")
    _check_signals(config)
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
    elif not config.N and config.experiment.methods != ["moments"]:
        raise ValueError("EM needs observations, not exact moments; set data.N.")
    if not config.cells():
        raise ValueError(
            "The grid has no cells; give L, K, sigma and repeat, with K within the bound."
        )
    return config


def _check_signals(config: Config) -> None:
    """The action and the file. A file of rows sets ``L``."""
    data, options = config.data, (config.data.distribution, config.model.order)
    check_choice(data.distribution, "data.distribution", "given", "random")
    check_choice(config.model.order, "model.order", 2, 3)  # type: ignore[arg-type]
    if data.kind != "signals" and (config.has_action or data.signals):
        raise ValueError("An action and data.signals are for data.kind=signals.")
    if not config.has_action and (options != ("given", 3) or len(config.action) > 1):
        raise ValueError("data.distribution, model.order and action's keys need action._target_.")
    if config.has_action and config.optimizer.weighting != "whitened":
        raise ValueError("An action has only one weighting; set optimizer.weighting=whitened.")
    signals = None if data.signals is None else config.given_signals()
    if signals is not None and max(config.K, default=0) > len(signals):
        raise ValueError(f"{data.signals} holds {len(signals)} signals; give no larger K.")
    if signals is not None and signals.ndim == 2:
        config.L = [signals.shape[1]]
    for L in config.L:
        if (action := config.action_for(L)) is None:
            check_length(L)
        elif signals is not None:
            check_signals_of(action, signals, data.signals or "")


def _check_images(config: Config) -> None:
    if not (config.N or config.data.N) or config.experiment.methods != ["moments"]:
        raise ValueError("Images take sampled data and the method 'moments' alone; set data.N.")
    if config.optimizer.weighting != "whitened":
        raise ValueError("The paper's weighting is for signals; set optimizer.weighting=whitened.")
    for L in config.L:
        check_side((L, L))


def _check_volumes(config: Config) -> None:
    if not (config.N or config.data.N) or not set(config.experiment.methods) <= {"em", "moments"}:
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
