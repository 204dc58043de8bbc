"""The ``bqnpm-reconstruct`` command."""

import contextlib
import logging
import os
import signal
import sys
import warnings
from collections import Counter
from pathlib import Path
from typing import Any, cast

import hydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from bqnpm_torch._memory import spare_page_faults
from bqnpm_torch.cli._config import CONFIG_VERSION, absolute_paths, run_config, run_series
from bqnpm_torch.cli._keys import check_keys, pasteable
from bqnpm_torch.cli._paths import for_shell, uninterpolated, with_plain_paths
from bqnpm_torch.errors import ConvergenceWarning, DataWarning, InputError
from bqnpm_torch.recon.settings import resolve_device
from bqnpm_torch.run._checkpoint import CHECKPOINT
from bqnpm_torch.run._folder import CONFIG
from bqnpm_torch.run._ranks import Ranks, launched_group
from bqnpm_torch.run._result import Result
from bqnpm_torch.run._saving import newest
from bqnpm_torch.run._signals import collecting_signals

_log = logging.getLogger("bqnpm_torch")

_MOST_LINES = 5


class _Advice(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        text = super().format(record)
        return pasteable(text) if record.name.startswith(_log.name) else text


@with_plain_paths
@hydra.main(config_path="pkg://bqnpm_torch.configs", config_name="config", version_base="1.3")
def main(config: DictConfig) -> None:
    """Run a reconstruction or a series. Bad input ends it with one line and exit code 1."""
    spare_page_faults()
    leads = os.environ.get("RANK", "0") == "0"
    handler = logging.StreamHandler()
    handler.setFormatter(_Advice())
    logging.basicConfig(handlers=[handler])
    _log.setLevel(logging.INFO if leads else logging.ERROR)
    offered = Path(HydraConfig.get().runtime.output_dir)
    try:
        with (
            collecting_signals() as signals,
            warnings.catch_warnings(action="ignore", category=ConvergenceWarning),
        ):
            warnings.simplefilter("ignore", DataWarning)  # The log has them.
            folder, result = _run(config, offered)
    except (InputError, OSError, MemoryError, OmegaConfBaseException) as error:
        sys.exit(f"error: {pasteable((str(error) or 'out of memory').splitlines()[0])}")
    except KeyboardInterrupt:
        sys.exit(128 + (signals[0] if signals else signal.SIGINT))
    finally:
        with contextlib.suppress(OSError):
            offered.rmdir()  # Hydra makes it even if nothing is to go there.
    if isinstance(result, Result):
        report, failed = _report(result, folder), result.summary["status"] == "diverged"
    else:  # torchrun ends all ranks once one has failed, and the first has yet to report.
        report = _series_report(result, folder)
        failed = leads and any(row["status"] == "failed" for row in result)
    if leads:
        print(report)
    if signals or failed:
        sys.exit(128 + signals[0] if signals else 1)


def _run(config: DictConfig, folder: Path) -> tuple[Path, Result | list[dict[str, Any]]]:
    overrides = HydraConfig.get().overrides
    # Only what is given now is checked, as a release saved the stray keys that it ignored.
    given = cast(dict[str, Any], OmegaConf.to_container(config))
    check_keys(given, f"{given} {OmegaConf.to_container(cast(DictConfig, HydraConfig.get()))}")
    resume = None if config.resume is None else Path(str(config.resume)).expanduser().absolute()
    if resume is not None:
        config = _resumed(resume, config, list(overrides.task))
        if not any(override.startswith("hydra.run.dir") for override in overrides.hydra):
            folder = resume
        if config.data.kind != "series" and not (resume / CHECKPOINT).exists():
            _log.info("%s has no checkpoint yet, so the run starts again", resume)
            resume = None
    elif not any(o.startswith("optimizer.tol=") for o in overrides.task):
        _upgrade(config)  # It may be a saved one, named with --config-path.
    values = cast(dict[str, Any], OmegaConf.to_container(config, resolve=True))
    values = absolute_paths(values) | {"data": absolute_paths(values["data"]), "resume": None}
    values.pop("version", None)
    text = OmegaConf.to_yaml(uninterpolated({"version": CONFIG_VERSION} | values))
    with launched_group(resolve_device(values["device"])) as device:
        folder = Ranks().from_leader(lambda: folder)  # Its default name is each rank's own time.
        run = run_series if values["data"].get("kind") == "series" else run_config
        return folder, run(values, device=device, output=folder, resume=resume, config=text)


def _resumed(folder: Path, given: DictConfig, overrides: list[str]) -> DictConfig:
    """Return the run's saved config, with whatever this command sets explicitly."""
    if not (folder / CONFIG).is_file():
        raise InputError(f"cannot resume: {folder} is not a run's folder, as it has no {CONFIG}")
    saved = OmegaConf.load(newest(folder / CONFIG))
    if not isinstance(saved, DictConfig) or saved.get("version") not in (1, CONFIG_VERSION):
        raise InputError(f"cannot resume: {folder / CONFIG} is damaged or from a newer release")
    _upgrade(saved)
    for override in overrides:
        key = override.partition("=")[0].lstrip("+")
        if key != "experiment" and not key.startswith("~"):
            OmegaConf.update(saved, key, OmegaConf.select(given, key), merge=False)
    return saved


def _upgrade(saved: DictConfig) -> None:
    """Version 1 wrote the default tolerance as 1e-3, and loosened that value on measured data."""
    if saved.get("version") == 1 and OmegaConf.select(saved, "optimizer.tol") == 1e-3:
        saved.optimizer.tol = None


def _report(result: Result, folder: Path) -> str:
    summary = result.summary
    verdict = {
        "converged": "Converged",
        "limit": "Stopped at its limit, not converged,",
        "interrupted": "Interrupted",
        "diverged": "error: the run diverged (its steps are too long)",
    }[summary["status"]]
    lines = [
        f"{verdict} after {summary['iteration']} iterations and {summary['seconds']:.1f} s: "
        f"cost {summary['cost']:.4g}"
    ]
    if "snr_db" in summary:
        lines[0] += (
            f", SNR {summary['snr_db']:.2f} dB, contrast error {summary['contrast_error']:.3f}"
        )
    lines.append(f"Misfit {summary['misfit']:.1%}")
    if "noise" in summary:
        lines[-1] += f", of which noise is about {summary['noise']:.1%}"
    if "holdout_misfit" in summary:
        lines[-1] += f"; {summary['holdout_misfit']:.1%} on the withheld views"
    lines += _masses(summary)
    lines += [f"warning: {pasteable(message)}" for message in summary["warnings"]]
    if summary["status"] == "interrupted":
        lines.append("Go on with " + for_shell(f"resume={folder}"))
    return "\n".join([*lines, f"Results are in {folder}"])


def _series_report(rows: list[dict[str, Any]], folder: Path) -> str:
    counts = Counter(row["status"] for row in rows)
    ends = ", ".join(f"{n} {status}" for status, n in counts.items())
    lines = [f"{len(rows)} item{'s' * (len(rows) > 1)}: {ends}"]
    if masses := [row["dry_mass_pg"] for row in rows if row["dry_mass_pg"] is not None]:
        least = f"from {min(masses):.4g} to " * (len(masses) > 1)
        lines.append(f"Dry mass {least}{max(masses):.4g} pg")
    elif causes := [row["cause"] for row in rows if row["cause"] and row["status"] != "failed"]:
        lines.append(f"No dry mass: {causes[0]}")
    for word, said in {
        "warning": [(row["item"], message) for row in rows for message in row["warnings"]],
        "error": [(row["item"], row["cause"]) for row in rows if row["status"] == "failed"],
    }.items():
        lines += [f"{word}: {item}: {pasteable(text)}" for item, text in said[:_MOST_LINES]]
        if len(said) > _MOST_LINES:
            lines.append(f"{word}: series.csv has {len(said) - _MOST_LINES} more")
    if counts["pending"]:
        lines.append("Go on with " + for_shell(f"resume={folder}"))
    return "\n".join([*lines, f"Results are in {folder}"])


def _masses(summary: dict[str, Any]) -> list[str]:
    if summary["dry_mass_pg"] is None:
        return [f"No dry mass: {summary['no_dry_mass']}"]
    line, objects = f"Dry mass {summary['dry_mass_pg']:.4g} pg", summary["objects"]
    if objects:
        line += f", volume {summary['volume_um3']:.4g} µm³, mean index {summary['mean_index']:.4f}"
        line += f", in {len(objects)} object{'s' * (len(objects) > 1)}"
    if cut := sum(each["cut"] for each in objects):
        line += f" ({cut} cut by the frame)"
    return [line]
