"""The command line's configs, for benchmarks that run them in one process."""

import itertools
from typing import Any

from hydra import compose, initialize_config_module
from omegaconf import DictConfig, OmegaConf


def _compose(overrides: list[str], with_hydra: bool = False) -> DictConfig:
    with initialize_config_module("bqnpm_torch.configs", version_base="1.3"):
        return compose("config", overrides, return_hydra_config=with_hydra)


def config(*overrides: str) -> dict[str, Any]:
    """Return what ``bqnpm-reconstruct`` would run with these arguments."""
    values = OmegaConf.to_container(_compose(list(overrides)), resolve=True)
    assert isinstance(values, dict)
    return {str(key): value for key, value in values.items()}


def sweep(study: str) -> list[dict[str, str]]:
    """Return the overrides of every run of ``+study=…``."""
    params = _compose([f"+study={study}"], with_hydra=True).hydra.sweeper.params
    choices = [str(values).split(",") for values in params.values()]
    return [dict(zip(params, run, strict=True)) for run in itertools.product(*choices)]
