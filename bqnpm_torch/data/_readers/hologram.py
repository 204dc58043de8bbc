"""From off-axis holograms and their backgrounds to fields and illumination angles.

Frequencies are in cycles per pixel, as y, x.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from bqnpm_torch.data._readers import fringes, pairing, stored
from bqnpm_torch.data._readers.frames import Frame, read_frames
from bqnpm_torch.data._readers.report import Report
from bqnpm_torch.data._readers.sideband import Sideband
from bqnpm_torch.data._readers.stored import Stored
from bqnpm_torch.data.phase import complex_phase
from bqnpm_torch.errors import InputError

Values = Mapping[str, Any]


class Holograms:
    """All that the fringes of a stack show, and what turns each view into its field.

    Attributes:
        images: The stacks, with each view's own background.
        illumination: The directions of a scanned beam, as stated or as found.
        assumed_denser: Whether nothing but the sign of the phase chose the sideband.
    """

    def __init__(
        self, images: Mapping[str, Stored], values: Values, options: Values, report: Report
    ) -> None:
        self.images, self._report = dict(images), report
        self._shape = images["hologram"].shape[1:]
        pixel_in_wavelengths = values["pixel_size_m"] / values["wavelength_m"]
        self._per_sine = pixel_in_wavelengths * values["medium_index"]
        if not 0 < (pupil := values["na"] * pixel_in_wavelengths) < 0.5:
            raise InputError(
                f"pixel_size_m={values['pixel_size_m']:g} cannot sample a hologram with "
                f"na={values['na']:g} and wavelength_m={values['wavelength_m']:g}; check the units"
            )
        flat = fringes.flattening(next(pairing.each(images["background"])), pupil)
        peaks = [
            fringes.carrier(image, flat, pupil) for image in pairing.each(images["background"])
        ]
        carriers = fringes.of_one_sideband(np.array(peaks))
        scanned = bool((np.ptp(carriers, axis=0) * self._shape).max() > 1)
        if scanned and "rotation_rad" in values:
            raise InputError(
                "rotation angles are given, but the fringes show a scanned illumination"
            )
        if not scanned and "rotation_rad" not in values:
            raise InputError(
                "the backgrounds' fringes do not move: give rotation_rad or rotation_deg for a "
                "rotating sample, or one background per view for a scanned illumination"
            )
        self._check_linear(flat, carriers, options["gamma"] or 1)
        backgrounds = images["background"]
        pairs = pairing.pair(images["hologram"], backgrounds, carriers, flat, pupil, scanned)
        pairing.tell(pairs, len(carriers), report)
        if len(carriers) > 1 and list(pairs.order) != list(range(len(carriers))):
            parts = [backgrounds.sliced(0, range(index, index + 1)) for index in pairs.order]
            self.images["background"] = stored.joined(parts)
        self._background = carriers[pairs.order]
        beams = self._background + pairs.stray / self._shape
        self._own = beams + pairs.drift / self._shape
        self.illumination: Any = values.get("illumination")

        axis: Any
        axis, reversed_ = self._stated_axis(beams) if "illumination" in values else (None, None)
        if not scanned:
            axis = carriers.mean(axis=0)
        elif axis is None or options["normal_view"] is not None:
            axis = _optical_axis(
                carriers if options["normal_view"] is None else beams, options["normal_view"]
            )
        self._check_apart(axis, carriers, pupil, fringes.bending(flat))
        self._sideband = Sideband(axis, pupil, flat)
        self._is_twin = self._choose_twin(options["conjugate"], reversed_)
        self.assumed_denser = options["conjugate"] is None and reversed_ is None
        if self.assumed_denser:
            report.notes.append(
                "Of the two sidebands, the one with a sample denser than its medium is taken; "
                "for one that is less dense, set conjugate=true"
            )
        if scanned and self.illumination is None:
            self.illumination = _directions(
                (axis - beams if self._is_twin else beams - axis) / self._per_sine
            )

    def field(self, view: int, frame: Frame) -> np.ndarray:
        field = self._sideband.field(frame, self._own[view], self._background[view])
        return field.conj() if self._is_twin else field

    def _stated_axis(self, beams: np.ndarray) -> tuple[np.ndarray, bool | None]:
        """Return the optical axis, and whether the directions are the twin's, if they tell."""
        if (shape := self.illumination.shape) != (len(beams), 3):
            raise InputError(f"illumination has shape {shape}, for {len(beams)} holograms")
        offsets = self.illumination[:, 1:] * self._per_sine
        candidates = beams - offsets, beams + offsets
        spreads = [axes.var(axis=0).sum() for axes in candidates]
        best = int(np.argmin(spreads))
        tells = min(spreads) < 0.05 * max(spreads)
        return candidates[best].mean(axis=0), bool(best) if tells else None

    def _choose_twin(self, conjugate: bool | None, reversed_: bool | None) -> bool:
        """The twin shows the opposite contrast, mirrored in z, under reversed beams."""
        sample = range(len(self._own))[:: max(1, len(self._own) // 4)]
        fields = (
            self._sideband.field(frame, self._own[view], self._background[view])
            for view, frame in zip(sample, read_frames(self.images, sample), strict=True)
        )
        delays = [complex_phase(field[None]).imag.sum() for field in fields]
        is_twin = bool(np.median(delays) < 0) != bool(conjugate)
        if conjugate is None and reversed_ not in (None, is_twin):
            self._report.warnings.append(
                "under the stated illumination the sample is less dense than its medium; if it "
                "is, set conjugate=true and min_index, or else angle_scale=-1 and conjugate=false"
            )
        return is_twin

    def _check_linear(self, flat: np.ndarray | float, carriers: np.ndarray, gamma: float) -> None:
        """Several backgrounds are tried, as some carriers hide their harmonics."""
        for view in range(len(carriers))[:: max(1, len(carriers) // 4)]:
            background = self.images["background"].read(slice(view, view + 1))[0]
            if np.isfinite(background).all() and (
                power := fringes.missing_gamma(background, flat, carriers[view])
            ):
                self._report.warn_of_damage(
                    "the backgrounds' fringes are no sinusoids, so the counts are not in "
                    f"proportion to the light; try gamma={power * gamma:.2g}"
                )
                return

    def _check_apart(
        self, axis: np.ndarray, carriers: np.ndarray, pupil: float, bends: np.ndarray
    ) -> None:
        off_centre, to_twin = (np.linalg.norm(fringes.wrapped(k * axis)) for k in (1, 2))
        sideband = (
            f"the sideband, {pupil:.3g} cycles per pixel in radius and {off_centre:.3g} off centre"
        )
        if off_centre < 1.5 * pupil:
            raise InputError(
                f"{sideband}, overlaps the zero order; check na, wavelength_m and pixel_size_m"
            )
        if to_twin < 1.9 * pupil:
            words = (
                f"{sideband}, overlaps its twin across the Nyquist limit; tilt the reference less, "
                "or turn it towards the pixels' diagonal"
            )
            if np.linalg.norm(fringes.wrapped(carriers + axis), axis=1).min() < pupil:
                raise InputError(words)
            self._report.warn_of_damage(words)
        elif bends.any():
            twins = fringes.wrapped(carriers[:, None] + axis + 2 * bends)
            orders = np.concatenate([twins.reshape(-1, 2), fringes.wrapped(axis + bends)])
            if np.linalg.norm(orders, axis=1).min() < pupil:
                self._report.warn_of_damage(
                    "the reference is so curved that the sideband meets its twin or the zero "
                    "order towards the images' edges, where the fields are wrong; collimate it, "
                    "or set crop_px"
                )


def _directions(sines: np.ndarray) -> np.ndarray:
    if (steepest := np.linalg.norm(sines, axis=1).max()) >= 1:
        raise InputError(
            f"the fringes imply an illumination with a sine of {steepest:.3g}; "
            "check pixel_size_m, wavelength_m and medium_index"
        )
    return np.column_stack([np.sqrt(1 - (sines**2).sum(axis=1)), sines])


def _optical_axis(carriers: np.ndarray, normal_view: int | None) -> np.ndarray:
    """Return the carrier of normal incidence: a named view's, or the centre of a ring."""
    if normal_view is not None:
        if normal_view not in range(-len(carriers), len(carriers)):
            raise InputError(f"normal_view={normal_view!r} is not one of {len(carriers)} views")
        return carriers[int(normal_view)]
    try:
        outer = carriers[ConvexHull(carriers).vertices]
    except QhullError:  # A scan along a line.
        outer = carriers[:0]
    if len(outer) >= 5:
        system = np.column_stack([2 * outer, np.ones(len(outer))])
        centre = np.linalg.lstsq(system, (outer**2).sum(axis=1), rcond=None)[0][:2]
        radius = np.linalg.norm(outer - centre, axis=1)
        if np.ptp(radius) < 0.05 * radius.mean():
            return centre
    raise InputError(
        "the illuminations do not lie on a ring, so the optical axis is unknown; "
        "set normal_view to the view at normal incidence, counted from 0"
    )
