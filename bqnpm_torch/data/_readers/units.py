"""Units of length, as files and tables spell them."""

import html
import re
import unicodedata

_PREFIXES = {"": 1.0, "c": 1e-2, "m": 1e-3, "u": 1e-6, "μ": 1e-6, "n": 1e-9, "p": 1e-12}
_PREFIXES |= {"centi": 1e-2, "milli": 1e-3, "micro": 1e-6, "nano": 1e-9}
_OTHERS = {"micron": 1e-6, "microns": 1e-6, "inch": 0.0254, "inches": 0.0254, "å": 1e-10}


def metres(unit: str) -> float | None:
    """Return the length of a unit, or ``None`` if it is no unit of length."""
    # ImageJ writes µ as \u00B5, and XML as &#181;. The normal form has one µ of Unicode's two.
    unit = re.sub(r"\\u([0-9a-fA-F]{4})", lambda code: chr(int(code[1], 16)), html.unescape(unit))
    unit = unicodedata.normalize("NFKC", unit).strip().lower()
    metric = re.fullmatch(r"(\w*?)m(et(er|re)s?)?", unit)
    return _OTHERS.get(unit) or (_PREFIXES.get(metric[1]) if metric else None)
