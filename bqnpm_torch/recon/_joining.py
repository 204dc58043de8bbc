"""One result from those of a frame's tiles."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from bqnpm_torch.calibrate._groups import OF_BACKGROUND
from bqnpm_torch.data import FieldStack
from bqnpm_torch.recon._mass import weigh
from bqnpm_torch.run._result import Result

_WORST_LAST = "converged", "limit", "diverged"
_ADDED = (
    *("iteration", "seconds", "view_gradients", "optimizer_seconds", "monitor_seconds"),
    *("unconverged_proxes", "unconverged_solves"),
)
# A tile with less than this many times the noise's power is empty, and its poor fit is no fault.
_HOLDS_SAMPLE = 10.0


class Part(NamedTuple):
    """What is kept of a tile: its ``place`` in words, and the mean ``power`` in each view."""

    number: int
    place: str
    summary: dict[str, Any]
    misfits: np.ndarray
    power: np.ndarray


def part_of(number: int, place: str, stack: FieldStack, result: Result) -> Part:
    power = np.array([np.square(np.abs(field - 1)).mean() for field in stack.field], float)
    return Part(number, place, result.summary, result.misfit_per_view, power)


def joined(
    reference: Result,
    background: dict[str, list[Any]],
    index: np.ndarray,
    extinction: np.ndarray | None,
    parts: list[Part],
    increment: float,
) -> Result:
    """Take the result that was calibrated on, the whole frame's background, and the volumes."""
    summaries, powers = [p.summary for p in parts], np.array([p.power for p in parts])
    summary = {k: v for k, v in reference.summary.items() if k not in ("objects", "no_dry_mass")}
    summary |= {name: sum(s.get(name, 0) for s in summaries) for name in _ADDED if name in summary}
    for name in {"misfit", "holdout_misfit", "noise"} & summary.keys():
        squares = [s[name] ** 2 for s in summaries]
        summary[name] = float(np.sqrt(np.average(squares, weights=powers.sum(1) + 1e-30)))
    summary |= {
        "status": max((s["status"] for s in summaries), key=_WORST_LAST.index),
        "cost": float(np.mean([s["cost"] for s in summaries])),
        "tiles": len(parts),
        "calibration": _with_background(reference, background),
        "warnings": _warnings(reference, parts),
    }
    totals = np.cumsum([[s[name] for name in _ADDED[:3]] for s in summaries], 0).tolist()
    history = [
        dict(zip(_ADDED, total, strict=False))
        | {"stage": part.number, "cost": part.summary["cost"]}
        for total, part in zip(totals, parts, strict=True)
    ]
    per_view = np.average([p.misfits**2 for p in parts], 0, powers + 1e-30)
    result = dataclasses.replace(
        reference,
        refractive_index=index,
        extinction=extinction,
        misfit_per_view=np.sqrt(per_view),
        summary=summary,
        history=history,
    )
    summary |= weigh(result, increment)
    return result


def _with_background(reference: Result, background: dict[str, list[Any]]) -> dict[str, Any]:
    found = reference.summary["calibration"]
    if not background:
        return found
    used = np.isin(reference.view_numbers, found["per_view"]["view"])
    per_view = found["per_view"] | {
        name: np.array(v)[used].tolist() for name, v in background.items()
    }
    corrected = list(dict.fromkeys([*found["corrected"], *OF_BACKGROUND]))
    return found | {"corrected": corrected, "per_view": per_view}


def _warnings(reference: Result, parts: list[Part]) -> list[str]:
    """Say each kind of warning once, with the first tile that has it."""
    said = list(reference.summary["warnings"])
    noise = np.median([p.summary["noise"] ** 2 * p.power.mean() for p in parts])
    places: dict[str, list[tuple[str, str]]] = {}
    for part in parts:
        if part.power.mean() > _HOLDS_SAMPLE * noise or part.summary["status"] == "diverged":
            for message in part.summary["warnings"]:
                places.setdefault(_kind(message), []).append((part.place, message))
    for kind, ((place, message), *more) in places.items():
        if kind not in map(_kind, reference.summary["warnings"]):
            said.append(f"in the tile at {place}{f' and {len(more)} more' * bool(more)}, {message}")
    return said


def _kind(message: str) -> str:
    return "".join(letter for letter in message if letter.isalpha())
