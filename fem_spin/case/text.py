"""From a case file's bytes to its tables, whichever editor saved it."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from fem_spin.errors import InputError

LARGEST_FILE = 1_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_HINTS = (
    (r"=\s*[-+]?\d+,\d", "Use a decimal point, not a comma"),
    (r"[“”„‘’]", "Use straight quotes"),
    (r'"[^"]*\\', "Write a path with / between folders, or put it in single quotes"),
    (
        r"=\s*[-+]?\.?\d[\d.e+-]*\s*[^\d\s#.,\]}e+-]",
        'Put a value and its unit in quotes, as in "1 nm"',
    ),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case"),
    (r"=\s*[A-Za-z]", "Put words in quotes"),
)


def decode(data: bytes) -> str:
    """UTF-8 or UTF-16, with or without a byte-order mark; else Windows-1252."""
    encodings = [name for mark, name in _MARKS if data.startswith(mark)][:1]
    if not encodings and b"\0" in data:
        encodings = ["utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"]
    for encoding in encodings or ["utf-8", "cp1252"]:
        try:
            text = data.removeprefix(codecs.BOM_UTF8).decode(encoding)
        except UnicodeError:
            continue
        text = re.sub(r"\r+\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a"))
        return text.replace("\u00a0", " ")
    raise InputError("", "is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8")


def parse(data: bytes) -> dict[str, Any]:
    """The tables of a case file. Nothing in it is evaluated."""
    if len(data) > LARGEST_FILE:
        raise InputError("", f"is larger than {LARGEST_FILE:,} bytes, so it is no case file")
    text = decode(data)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        where = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(where[1]) - 1] if where else text.rstrip().split("\n")[-1]
        hint = next(
            (hint for pattern, hint in _HINTS if re.search(pattern, line)), "Mend that line"
        )
        raise InputError("", f"is not valid TOML: {error}: {line.strip()[:80]!r}. {hint}") from None


def read_tables(path: Path) -> dict[str, Any]:
    """`parse` for a file."""
    try:
        with path.open("rb") as file:
            return parse(file.read(LARGEST_FILE + 1))
    except OSError as error:
        raise InputError(
            "", f"cannot be read ({error.strerror}). `fem-spin example` lists cases to start from"
        ) from None
