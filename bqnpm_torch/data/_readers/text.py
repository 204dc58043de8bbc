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

    @property
    def headings(self) -> list[str]:
        """The cells of the header's last line, which may or may not name the columns."""
        line = self.header.strip().rpartition("\n")[2].lower().lstrip("#%/ ")
        cells = re.split(r"[,;|\t]" if re.search(r"[,;|\t]", line) else r"\s+", line)
        return [cell.strip() for cell in cells if cell.strip()]


def read_table(path: Path) -> Table:
    """Read rows of numbers below any title lines. Comments and empty rows are skipped."""
    text = _decode(path)
    header, lines = _separate(text.splitlines())
    if not lines:
        header, lines = _separate(_without_text_columns(text.splitlines()))
    if not lines:
        raise InputError(f"{path} holds no rows of numbers")

    decimal_comma = _has_decimal_commas(path, list(lines.values()))
    rows = [_split(line.replace(",", ".") if decimal_comma else line) for line in lines.values()]
    if not text[-1].isspace():
        _check_last_number(path, rows)
    last = max(lines)
    for number, row in zip(lines, rows, strict=True):
        if number == last and len(row) < len(rows[0]) and _is_data(row):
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


def _separate(text: list[str]) -> tuple[list[str], dict[int, str]]:
    """Return the lines above the data, and the data by line number, without comments."""
    contents = [_COMMENT.split(line, maxsplit=1)[0].strip() for line in text]
    rows = {index: cells for index, line in enumerate(contents) if (cells := _split(line))}
    first = next((index for index, cells in rows.items() if _is_data(cells)), len(text))
    # A first row with a word in it must not pass for a heading.
    if first - 1 in rows and first in rows:
        above, width = rows[first - 1], len(rows[first])
        numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in above)
        if width > 1 and numbers == len(above) - 1 >= width - 1:
            first -= 1
    return text[:first], {index + 1: contents[index] for index in rows if index >= first}


def _without_text_columns(text: list[str]) -> list[str]:
    """Drop the columns, such as file names and notes, in which the last row has no number."""
    last = next((line for line in reversed(text) if _split(line)), "")
    delimiter = next((mark for mark in "\t;," if mark in last), None)
    cells = [cell.strip().replace(",", ".") for cell in last.split(delimiter)]
    kept = [index for index, cell in enumerate(cells) if _NUMBER.fullmatch(cell)]
    rows = [line.split(delimiter) for line in text]
    return [
        ";".join(row[index] for index in kept) if kept and len(row) > kept[-1] else line
        for line, row in zip(text, rows, strict=True)
    ]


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
