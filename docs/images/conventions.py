"""Draw conventions.png, beside this file."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Arc, Ellipse, Rectangle

Point = tuple[float, float]

_LIGHT, _ANGLE, _PLANE = "#d9730d", "#1f6fb2", 1.7


def _arrow(axes: Axes, start: Point, end: Point, colour: str = "black") -> None:
    line = {"arrowstyle": "->", "color": colour, "shrinkA": 0, "shrinkB": 0}
    axes.annotate("", end, start, arrowprops=line)


def _label(axes: Axes, place: Point, text: str, colour: str = "black") -> None:
    axes.text(*place, text, color=colour, ha="center", va="center")


def _polar(radius: float, degrees: float) -> Point:
    return radius * np.cos(np.radians(degrees)), radius * np.sin(np.radians(degrees))


def _stage(axes: Axes, title: str, upward: str, turn_deg: float = 0) -> None:
    """Draw the volume, the plane of the fields, and the camera's axes with z to the right."""
    axes.set(title=title, xlim=(-2.3, 2.4), ylim=(-2.1, 1.8), aspect="equal")
    axes.axis("off")
    box = Rectangle((-1, -1), 2, 2, angle=turn_deg, rotation_point="center", fill=False, ec="0.6")
    axes.add_patch(box)
    axes.add_patch(Ellipse((0, 0), 1.2, 0.8, angle=turn_deg, color="0.88"))
    axes.plot([-2.2, _PLANE], [0, 0], ":", color="0.5", lw=1)
    axes.plot([_PLANE, _PLANE], [-1.3, 1.3], color="black", lw=3)
    _label(axes, (_PLANE, 1.5), "field")
    _arrow(axes, (0, -1.6), (_PLANE, -1.6))
    _label(axes, (_PLANE / 2, -1.82), "focus_m")
    axes.plot([0, 0], [0, -1.6], ":", color="0.5", lw=1)
    _arrow(axes, (-2.1, -1.9), (-1.5, -1.9))
    _arrow(axes, (-2.1, -1.9), (-2.1, -1.3))
    _label(axes, (-1.37, -1.9), "z")
    _label(axes, (-2.1, -1.15), upward)


def _beam(axes: Axes, degrees: float, label: str) -> None:
    across = np.array(_polar(0.25, degrees + 90))
    for shift in (-across, 0 * across, across):
        start, end = (tuple(np.array(_polar(-r, degrees)) + shift) for r in (2.15, 1.5))
        _arrow(axes, start, end, _LIGHT)
    _label(axes, (-1.55, 0.55 if degrees == 0 else 1.45), label, _LIGHT)


def draw() -> Figure:
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    scanned, rotating, tilted = figure.subplots(1, 3)

    _stage(scanned, "Scanned illumination", "x")
    _beam(scanned, -25, "illumination (x < 0)")

    _stage(rotating, "Rotating sample, seen along y", "x", 25)
    _beam(rotating, 0, "light")
    for name, degrees in (("volume's z", 25), ("volume's x", 115)):
        _arrow(rotating, (0, 0), _polar(1.35, degrees), _ANGLE)
        place = _polar(1.35, degrees)
        _label(rotating, (place[0] - 0.2, place[1] + 0.25), name, _ANGLE)
    rotating.add_patch(Arc((0, 0), 1.5, 1.5, theta1=0, theta2=25, color=_ANGLE))
    _label(rotating, (0.65, -0.18), "rotation_rad", _ANGLE)

    _stage(tilted, "Tilted axis, seen along x", "y", -20)
    _beam(tilted, 0, "light")
    tilted.plot([0, 0], [0, 1.5], ":", color="0.5", lw=1)
    _arrow(tilted, _polar(-1.2, 70), _polar(1.5, 70), _ANGLE)
    _label(tilted, (0.3, 1.62), "axis, the volume's y", _ANGLE)
    tilted.add_patch(Arc((0, 0), 1.6, 1.6, theta1=70, theta2=90, color=_ANGLE))
    _label(tilted, (-0.4, 0.75), "tilt_rad", _ANGLE)
    return figure


if __name__ == "__main__":
    draw().savefig(Path(__file__).with_suffix(".png"), dpi=85)
