"""Tables of numbers in text files, as instruments, editors and spreadsheets save them."""

import codecs
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bqnpm_torch.errors import InputError

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?")
_STARTS_WITH_DIGIT = re.compile(r"[+-]?[.,]?\d")
_COMMENT = re.compile(r"#|%|//")
_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?")
_PLAIN = str.maketrans("−–\"'[]", "--    ", "\ufeff\u200b\x1a")


@dataclass(frozen=True)
class Table:
    """The numbers of a file, ``(rows, columns)``, and the words around them."""

    values: np.ndarray
    header: str


def read_table(path: Path) -> Table:
    """Read rows of numbers below any title lines. Comments and empty rows are skipped."""
    text = _decode(path)
    header: list[str] = []
    lines: dict[int, str] = {}
    for number, line in enumerate(text.splitlines(), start=1):
        content = _COMMENT.split(line, maxsplit=1)[0].strip()
        cells = _split(content)
        if cells and (lines or _is_data(cells)):
            lines[number] = content
        else:
            header.append(line)
    if not lines:
        raise InputError(f"{path} holds no rows of numbers")

    decimal_comma = _has_decimal_commas(path, list(lines.values()))
    rows = [_split(line.replace(",", ".") if decimal_comma else line) for line in lines.values()]
    if not text[-1].isspace():
        _check_last_number(path, rows)
    last = max(lines)
    for number, row in zip(lines, rows, strict=True):
        if number == last and len(row) < len(rows[0]):
            raise InputError(f"{path} is cut short: line {number}, its last, is incomplete")
        for cell in row:
            if not _NUMBER.fullmatch(cell):
                raise InputError(f"{path}, line {number}: {cell[:30]!r} is not a number")
        if len(row) != len(rows[0]):
            raise InputError(
                f"{path}, line {number}: {len(row)} numbers, but the first row has {len(rows[0])}"
            )
    values = [[float(cell.lower().replace("d", "e")) for cell in row] for row in rows]
    return Table(np.array(values), "\n".join(header))


def _decode(path: Path) -> str:
    raw = path.read_bytes()
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8"
    # Digits are the same in every code page, so a wrong guess can only garble a comment.
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("cp1252" if encoding == "utf-8" else encoding, errors="replace")
    if "\0" in text:
        raise InputError(f"{path} is not a text file")
    return unicodedata.normalize("NFKC", text).translate(_PLAIN)


def _split(line: str) -> list[str]:
    return line.replace(",", " ").replace(";", " ").replace("|", " ").split()


def _is_data(cells: list[str]) -> bool:
    """Tell a first row of numbers, even a spoilt one, from a title."""
    return bool(_STARTS_WITH_DIGIT.match(cells[0])) and not any(
        cell[0].isalpha() and cell.lower() not in ("nan", "inf") for cell in cells
    )


def _has_decimal_commas(path: Path, lines: list[str]) -> bool:
    cells = [cell for line in lines for cell in re.split(r"[\s;|]+", line) if cell]
    if not any("," in cell for cell in cells):
        return False
    if not all(_DECIMAL_COMMA.fullmatch(cell) for cell in cells):
        return False
    before = [int(cell.partition(",")[0]) for cell in cells if "," in cell]
    if len(before) == len(lines) > 1 and (np.diff(before) == 1).all():
        raise InputError(
            f"{path}: {cells[1]!r} could be one number or a row number and a value; "
            "write decimal points"
        )
    return True


def _check_last_number(path: Path, rows: list[list[str]]) -> None:
    """Catch a cut inside the last number, which would turn 7.6E-003 into 7.6."""
    *others, last = (re.sub(r"[\d+-]", "0", row[-1].partition(".")[2]) for row in rows)
    fixed_format = len(others) > 1 and len(set(others)) == 1 and "e" in others[0].lower()
    if fixed_format and len(last) < len(others[0]):
        raise InputError(f"{path} is cut short inside its last number, {rows[-1][-1]!r}")
