"""From the bytes of a text file to rows of cells."""

import codecs
import csv
import io
import re
import warnings
from itertools import islice

from jaxswing.desk.files import cells
from jaxswing.desk.files.cells import Line
from jaxswing.errors import InputError

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# The comma loses ties, since it may be a decimal mark.
_DELIMITERS = "\t;|,"


def decode(name: str, data: bytes, encoding: str | None) -> str:
    """The text in `data`. Having to guess a code page is a warning: it can only spoil labels."""
    encoding = encoding or _encoding(name, data)
    try:
        text = data.decode(encoding)
    except (LookupError, TypeError):
        raise InputError(f"encoding: unknown encoding {encoding!r}") from None
    except UnicodeError as error:
        raise InputError(f"{name}: not valid {encoding} ({error}); set encoding") from None
    text = text.lstrip("\ufeff").rstrip("\0")
    if "\0" in text:
        row = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{name}, row {row}: a NUL byte is not text; save as CSV, xlsx or JSON")
    # Text pasted from a chat or a wiki may still be in its code fence.
    return re.sub(r"\A```\w*|```\s*\Z", "", text) if text.startswith("```") else text


def _encoding(name: str, data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:400:2], data[1:400:2]
    if max(even.count(0), odd.count(0)) > len(even) / 2:
        return "utf-16-le" if odd.count(0) > even.count(0) else "utf-16-be"
    try:
        data.decode("utf-8")
        return "utf-8"
    except UnicodeDecodeError as error:
        if b"\0" in data:
            raise InputError(f"{name}: not a text file; save it as CSV, xlsx or JSON") from None
        lenient = data.decode("utf-8", "replace")
        broken = lenient.count("\ufffd")
        if len(lenient) - len(lenient.encode("ascii", "ignore")) > 3 * broken:
            row = data.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{name}, row {row}: a byte is not UTF-8, as the rest is; retype it or set encoding"
            ) from None

    from charset_normalizer import from_bytes

    # A few accents among digits fit dozens of code pages, so try the commonest alone first.
    western = from_bytes(data, cp_isolation=["cp1252"], threshold=0.1).best()
    match = western or from_bytes(data).best()
    encoding = match.encoding if match else "latin-1"
    warnings.warn(
        f"{name}: not UTF-8, so read as {encoding}; set encoding if names look wrong", stacklevel=2
    )
    return encoding


def csv_lines(name: str, text: str, delimiter: str | None) -> tuple[list[Line], str]:
    """The rows of `text`, numbered by the line they start on, and its delimiter."""
    if declared := re.match(r'"?sep=(.)"?[^\w\r\n]*(?=[\r\n])', text, re.IGNORECASE):
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    if delimiter is None:
        delimiter = max(_DELIMITERS, key=lambda candidate: _fit(text[:20_000], candidate))
    elif not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f"delimiter: expected one character, got {delimiter!r}")
    try:
        return _split(name, text, delimiter), delimiter
    except InputError:
        # Strict parsing catches a quote that is never closed, but also spaces after a closed one.
        tidy = re.sub(rf'" +(?=[{re.escape(delimiter)}\r\n]|$)', '"', text)
        return _split(name, tidy, delimiter), delimiter


def _fit(text: str, delimiter: str) -> tuple[int, int]:
    """How many numbers and dates, and how many rows of several cells, `delimiter` gives."""
    stream = io.StringIO(text, newline="")
    rows = islice(csv.reader(stream, delimiter=delimiter, skipinitialspace=True), 60)
    split = [row for row in rows if len(row) > 1]
    return sum(cells.is_data(cell.strip()) for row in split for cell in row), len(split)


def _split(name: str, text: str, delimiter: str) -> list[Line]:
    stream = io.StringIO(text, newline="")
    reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=True, strict=True)
    lines, number = [], 1
    try:
        for row in reader:
            lines.append((number, [_unprotected(cell) for cell in row]))
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{name}, row {number}: a quote is misplaced or open ({error})") from None
    return lines


def _unprotected(cell: str) -> str:
    if cell.startswith('="') and cell.endswith('"') and cell.count('"') == 2:
        return cell[2:-1]  # How exports keep Excel from turning Oct-26 into a date.
    return cell[1:] if cell.startswith("'") and cells.FORMULA.match(cell) else cell
