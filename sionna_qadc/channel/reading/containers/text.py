"""Text and tables of numbers, as people and spreadsheets save them."""

import codecs
import csv
import re
import unicodedata
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np

MAX_TEXT_BYTES = 2**26

_DELIMITERS = ("\t", ";", "|", ",", " ")
_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "-", "--"}
_LOOK_ALIKES = str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u2019", "--   '", "\u200b\ufeff\x1a")
_NUMBER = re.compile(r"[(+-]*(\d|[.,]\d|inf|nan)([\d.,' ()+\-eEij]|inf|nan|inity)*", re.IGNORECASE)
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{others}]\d{{3}})+([{mark}]\d*)?")
            for mark, others in ((".", ", '"), (",", ". '"))}  # fmt: skip
_UNIT = re.compile(
    r"[(\[]?([nμupm]?s|[kmg]?hz|db[mw]?|m?w|m|deg(rees?)?|rad(ians?)?|°|-|)[)\]]?", re.IGNORECASE
)
_FAILED_FORMULA = re.compile(r"#(N/A|NV\b|NAME\?|[A-Z/0]+!)")
_SUMMARY = re.compile(r"(grand )?total|sum|mean|average", re.IGNORECASE)
_LINES_TO_SNIFF = 200


class Table(NamedTuple):
    """The cells of a table as text. ``header`` is empty if the file has none."""

    header: list[str]
    cells: list[list[str]]
    lines: list[int]  # of each row in the file
    decimal_mark: str | None  # unless the file leaves it open

    def column(self, at: int) -> np.ndarray:
        """One column as real or complex numbers, NaN where a cell is empty."""
        values = np.empty(len(self.cells), complex)
        for index, row in enumerate(self.cells):
            try:
                values[index] = _number(row[at], self.decimal_mark)
            except ValueError as error:
                name = f"{self.header[at]!r}" if self.header else at + 1
                raise ValueError(
                    f"Line {self.lines[index]}, column {name}: {row[at][:40]!r} {error}."
                ) from None
        return values if values.imag.any() else values.real

    def matrix(self) -> np.ndarray:
        """All columns, [rows, columns]."""
        return np.stack([self.column(at) for at in range(len(self.cells[0]))], 1)


def read_text(path: Path) -> str | None:
    """The text of a file in any common encoding, or ``None`` if it is binary."""
    with path.open("rb") as file:
        start = file.read(512)
    encoding = "utf-8-sig"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif len(start) > 8 and all(start[0::2]) and not any(start[1::2]):
        encoding = "utf-16-le"
    elif start.startswith(b"MATLAB ") or not start or re.search(rb"[\0-\x08]", start):
        return None
    if (size := path.stat().st_size) > MAX_TEXT_BYTES:
        raise ValueError(
            f"{path} has {size:,} bytes, above the limit of {MAX_TEXT_BYTES:,} for text. Save "
            "fewer frames, or a .mat or .npz file."
        )
    data = path.read_bytes()
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    text = unicodedata.normalize("NFKC", text)
    return re.sub(r"\r+\n?" if "\r\r\n" in text else r"\r\n?", "\n", text).translate(_LOOK_ALIKES)


def read_table(text: str) -> Table | None:
    """The rows of numbers in ``text`` and the header above them; ``None`` if there are none."""
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    # The delimiter is the one that finds most numbers; of equals, the least likely inside one.
    sample = [line for _, line in lines[:_LINES_TO_SNIFF] if not _is_comment(line)]
    found = {d: [sum(map(_is_number, _split(line, d))) for line in sample] for d in _DELIMITERS}
    plain = [
        d
        for d in _DELIMITERS[:3]
        if 2 * sum(n > 1 for n in found[d]) >= sum(map(bool, found[d])) > 0
    ]
    delimiter = plain[0] if plain else max((",", " "), key=lambda d: sum(found[d]))
    rows = [(number, _split(line, delimiter), _is_comment(line)) for number, line in lines]
    rows = [row for row in rows if any(row[1])]
    counts = [0 if comment else sum(map(_is_number, cells)) for _, cells, comment in rows]
    if not any(counts):
        return None
    first = _first_data_row([cells for _, cells, _ in rows], counts)
    above = [cells for _, cells, _ in rows[:first]]
    data = [(n, cells) for n, cells, comment in rows[first:] if not comment and cells not in above]
    while data and not any(map(_is_number, data[-1][1])):  # a note below the table
        data.pop()
    if len(data) > 1 and _SUMMARY.fullmatch(data[-1][1][0]):
        raise ValueError(f"Line {data[-1][0]} sums up the table. Remove it.")
    width = max(len(cells) for _, cells in data)
    header = _header(above, max(map(_filled, (cells for _, cells in data[:_LINES_TO_SNIFF]))))
    for number, cells in data if header else ():
        if _filled(cells) > len(header) and delimiter in ", ":
            raise ValueError(
                f"Line {number} has {_filled(cells)} values, but the header names {len(header)}."
            )
    if not header and all(re.match(r"[^\W\d]{3}", c[0]) and not _is_number(c[0]) for _, c in data):
        raise ValueError("The table has its names at the left. Give each a column, with a header.")
    width = max(width, len(header))
    table = [cells + [""] * (width - len(cells)) for _, cells in data]
    header += [""] * (width - len(header)) if header else []
    used = [at for at in range(width) if any(row[at] for row in [*table, header or table[0]])]
    table = [[row[at] for at in used] for row in table]
    header = header and [header[at] for at in used]
    return Table(header, table, [number for number, _ in data], _decimal_mark(table, delimiter))


def _first_data_row(rows: list[list[str]], counts: list[int]) -> int:
    """``counts`` are the numbers in each row. A title may hold one too, such as "Run;3"."""
    least = min(2, int(np.median([count for count in counts if count])))
    first = next(
        at
        for at, (cells, count) in enumerate(zip(rows, counts, strict=True))
        if count >= least or (count and _is_number(cells[0]) and _filled(cells) > 1)
    )
    # Rows with a gap or a slip have few numbers too, but must not be lost as titles.
    width, start = len(rows[first]), first
    while start and counts[start - 1] and len(rows[start - 1]) == width:
        start -= 1
    if start and len(rows[start - 1]) == width and all(rows[start - 1]):  # a header
        return start
    while first > start and all(_is_number(c) or c.lower() in _MISSING for c in rows[first - 1]):
        first -= 1
    return first


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "%", "!", "//")) and not _FAILED_FORMULA.match(line)


def _is_number(cell: str) -> bool:
    return len(cell) < 100 and _NUMBER.fullmatch(cell) is not None


def _filled(cells: list[str]) -> int:
    return max(at + 1 for at, cell in enumerate(cells) if cell)


def _split(line: str, delimiter: str) -> list[str]:
    line = line.strip(" ").lstrip("#%!/ ") if _is_comment(line) else line
    if delimiter == " ":
        # A unit in brackets belongs to the word before it.
        cells = re.findall(r'"[^"]*"|\S+(?: [(\[][^\d()\[\]]{1,12}[)\]])?', line)
    elif '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return [cell.strip().lstrip("=").strip("\"' ") for cell in cells]


def _header(above: list[list[str]], width: int) -> list[str]:
    """The last row that names several columns, joined with a row of units below it."""
    rows = [row for row in above if any(map(str.isalpha, "".join(row)))]
    units = rows.pop() if len(rows) > 1 and all(map(_UNIT.fullmatch, rows[-1])) else []
    rows = [row for row in rows if sum(map(bool, row)) >= min(2, width)]
    pairs = zip_longest(rows[-1], units, fillvalue="") if rows else ()
    return [f"{name} {unit}".strip() for name, unit in pairs]


def _decimal_mark(table: list[list[str]], delimiter: str) -> str | None:
    """The mark that some number proves, as 0,5 does and 1,234 does not."""
    marked = [cell for row in table for cell in row if ("," in cell or "." in cell)]
    marked = list(filter(_is_number, marked[: 2**16]))
    for mark, other in (".,", ",."):
        if any(mark in cell and not _GROUPED[other].fullmatch(cell) for cell in marked):
            return mark
    if any("," in cell for cell in marked) or (delimiter == ";" and marked):
        return None
    return "."


def _number(cell: str, mark: str | None) -> complex:
    if mark == ".":
        try:
            return float(cell)
        except ValueError:
            pass
    if cell.lower() in _MISSING:
        return np.nan
    if mark is None and ("," in cell or "." in cell):
        raise ValueError("may have a decimal or a thousands mark. Add a decimal, as in 1.2340")
    plain = cell
    if _GROUPED[mark or "."].fullmatch(cell):
        plain = re.sub(rf"[^\d+\-{mark or '.'}]", "", cell)
    if mark == ",":
        plain = plain.replace(",", ".") if "." not in plain else "?"
    try:
        if re.fullmatch(r"\([\d.]+\)", plain):  # an accountant's minus, or a bracket?
            raise ValueError
        return complex(re.sub(r"i(?=\)?$)", "j", re.sub(r" *([+-]) *", r"\1", plain)))
    except ValueError:
        raise ValueError("is not a number. Correct it, or remove the line") from None
