"""What an instrument recorded, in SI units and the ``exp(−iωt)`` convention."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, kw_only=True)
class FieldStack:
    """Camera fields of one sample, one per view.

    Exactly one of ``rotation_rad`` and ``illumination`` says how the views differ.

    Attributes:
        field: Total field divided by the background; complex, ``(views, y, x)`` for a 3D sample
            and ``(views, x)`` for a 2D one. Pixel ``(n − 1) / 2`` lies on the optical axis, z.
        wavelength_m: Vacuum wavelength.
        pixel_size_m: Pixel pitch, at the sample.
        medium_index: Refractive index of the immersion medium.
        rotation_rad: Angle of the sample in each view, in ODTbrain's convention: light travels
            along ``(z, x) = (cos φ, −sin φ)`` in the sample's frame.
        tilt_rad: Tilt of the rotation axis from the image's y axis towards z.
        illumination: Unit wave vectors, ``(views, 3)`` as z, y, x or ``(views, 2)`` as z, x.
        focus_m: Distance along z from the volume's centre to the plane of the fields.
        na: Numerical aperture of the objective; ``None`` keeps every propagating wave.
        mask: ``True`` where a pixel is valid; the shape of ``field``.
        phase_only: Whether the amplitude is to be ignored.
    """

    field: np.ndarray
    wavelength_m: float
    pixel_size_m: float
    medium_index: float
    rotation_rad: np.ndarray | None = None
    tilt_rad: float = 0.0
    illumination: np.ndarray | None = None
    focus_m: float = 0.0
    na: float | None = None
    mask: np.ndarray | None = None
    phase_only: bool = False


@dataclass(frozen=True, kw_only=True)
class AntennaScan:
    """Scattered fields between point sources and point receivers, at several frequencies.

    Attributes:
        scattered: Complex, ``(frequencies, sources, receivers)``, calibrated to a unit source,
            whose incident field in 2D is ``(i/4) H₀⁽¹⁾(kr)``. Zero where nothing was measured.
        measured: ``True`` for the ``(sources, receivers)`` pairs that were measured.
        frequencies_hz: In rising order.
        sources_m: Positions, ``(sources, 2)`` as y, x.
        receivers_m: Positions, ``(receivers, 2)`` as y, x.
    """

    scattered: np.ndarray
    measured: np.ndarray
    frequencies_hz: np.ndarray
    sources_m: np.ndarray
    receivers_m: np.ndarray
