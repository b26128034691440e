"""Read a user's file and decode it as text."""

import codecs
from pathlib import Path

from jaxfish.errors import InputError

LARGEST_FILE, LARGEST_FOREIGN, LARGEST_SETTINGS = (x * 2**20 for x in (50, 10, 2))
MOST_LINES = 500_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit: int = LARGEST_FILE) -> bytes:
    """Return the file's content, unless it is past the limit."""
    try:
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except FileNotFoundError:
        slashes = " Write / between folders." * (not str(path).isprintable())
        raise InputError(f"{path}: there is no such file.{slashes}") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read ({getattr(error, 'strerror', error)}).") from None
    if len(content) > limit:
        raise InputError(f"{path}: larger than the limit of {limit // 2**20} MB.")
    return content


def _is_utf8(content: bytes) -> bool:
    try:
        content.decode()
    except UnicodeError:
        return False
    return True


def decode(content: bytes, source: str, encoding: str | None = None) -> tuple[str, list[str]]:
    """Return the text, with plain line ends, and a note if its encoding had to be guessed."""
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(
            f"{source}: this is a workbook or an archive, not text. Of workbooks only .xlsx is read, "
            "under that ending."
        )
    if b"\0" not in content and _is_utf8(content):  # as the copies in an output folder may be
        encoding = None
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), encoding)
    head = content[:400]
    if encoding is None and head.count(0) > len(head) // 4:  # UTF-16 without its mark
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    notes = []
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeError:
        if encoding is not None:
            raise InputError(f"{source}: not valid {encoding} text.") from None
        text = content.decode("cp1252", errors="replace")
        notes.append(
            f"{Path(source).name} is not UTF-8, and was read as Western European (cp1252). "
            "If names look wrong, save it as UTF-8 or set encoding."
        )
    if "\0" in text:
        raise InputError(f"{source}: this is not a text file.")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.rstrip("\x1a").replace("\ufeff", ""), notes


def lines(content: str, source: str) -> list[str]:
    """Split another program's file into lines, or raise an error if it has too many."""
    if content.count("\n") > MOST_LINES:
        raise InputError(f"{source}: it has more than the limit of {MOST_LINES:,} lines.")
    return content.split("\n")


def has_rows(path: Path) -> bool:
    """Return whether a file has anything below its first line."""
    try:
        return len(read_bytes(path).strip().splitlines()) > 1
    except InputError:
        return True
