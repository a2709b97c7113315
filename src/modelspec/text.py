"""Read a file as text, in whichever encoding an editor or a spreadsheet saved it.

A byte-order mark decides first, then a stated encoding, then the zero bytes that mark UTF-16 and
UTF-32. What is left is UTF-8 if it decodes as such, and otherwise Windows-1252, with a note.
"""

from __future__ import annotations

import codecs
import stat
from pathlib import Path

from modelspec import limits
from modelspec.errors import Code, Place, SpecError, fault

# The mark of UTF-32-LE begins with that of UTF-16-LE, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
_PATH_HINT = "A path in a spec is relative to the file that states it, and one in a command to the current folder."
_ENCODING_HINT = "Save it as UTF-8. A table's entry under `data` can also name one, as in `encoding: cp1250`."


def read_text(
    path: Path, most_bytes: int, encoding: str | None = None, place: Place | None = None
) -> tuple[str, list[str]]:
    """The text of a file with its line ends made `\\n`, and notes on what was assumed."""
    return decode(read_bytes(path, most_bytes, place), path, encoding, place)


def read_bytes(path: Path, most_bytes: int, place: Place | None = None) -> bytes:
    """The content of an ordinary file of at most `most_bytes`."""
    what = f"bytes in `{path}`"
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a device or a pipe"
            raise _unreadable(path, f"it is {kind}, not a file", place)
        limits.enforce(status.st_size, most_bytes, what, place)
        with path.open("rb") as stream:
            data = stream.read(status.st_size + 1)
            if len(data) > status.st_size:  # it is still growing, or its file system gives no sizes
                data += stream.read(most_bytes + 1 - len(data))
    except FileNotFoundError:
        raise _unreadable(path, "there is no such file", place, _PATH_HINT) from None
    except PermissionError:
        hint = "If it is open in another program, such as Excel, close it there."
        raise _unreadable(path, "permission denied", place, hint) from None
    except OSError as error:
        raise _unreadable(path, (error.strerror or str(error)).lower(), place) from None
    except ValueError:
        raise _unreadable(path, "no file can have this name", place) from None
    limits.enforce(len(data), most_bytes, what, place)
    return data


def decode(data: bytes, path: Path, encoding: str | None = None, place: Place | None = None) -> tuple[str, list[str]]:
    """What `read_text` gives, for bytes that have been read from `path` already."""
    notes = []
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if known := marked or encoding or _wide_encoding(data[:4096]):
        text = _decode_as(data, known, path, place)
    else:
        try:
            text = data.decode("utf-8")
        except UnicodeDecodeError as error:
            if _is_mostly_utf8(data):
                reason = f"it is UTF-8 in part, but line {_line_at(data, error.start)} is not"
                raise _unreadable(path, reason, place, _ENCODING_HINT) from None
            text = _decode_as(data, "cp1252", path, place)
            notes.append(
                f"{path}:{_line_at(data, error.start)}: this is not UTF-8, so the file was read as "
                "Windows-1252. If letters look wrong, save it as UTF-8 or, for a table, give `encoding`."
            )
    if "\0" in text:
        raise _unreadable(path, "it holds zero bytes, so it is not text", place, "Save it as UTF-8 text.")
    # Ctrl-Z ends the files of some old Windows programs and data loggers.
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a"), notes


def _wide_encoding(start: bytes) -> str | None:
    """Tell UTF-16 and UTF-32 by where the zero bytes of ASCII characters fall."""
    if b"\0" not in start or len(start) < 2:
        return None
    zeros = [start[i::4].count(0) / max(len(start[i::4]), 1) for i in range(4)]
    if min(zeros[2:]) > 0.9 and zeros[0] < 0.5:
        return "utf-32-le"
    if min(zeros[:2]) > 0.9 and zeros[3] < 0.5:
        return "utf-32-be"
    even = zeros[0] + zeros[2]
    odd = zeros[1] + zeros[3]
    if max(even, odd) < 0.4 or min(even, odd) > 0.2 * max(even, odd):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _is_mostly_utf8(data: bytes) -> bool:
    """Whether a code page would garble more letters than it mends."""
    text = data.decode("utf-8", errors="replace")
    return len(text) - len(text.encode("ascii", errors="ignore")) >= 2 * text.count("\ufffd")


def _decode_as(data: bytes, encoding: str, path: Path, place: Place | None) -> str:
    """The text of a file in the encoding that the spec states."""
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        reason = f"line {_line_at(data, error.start)} is not text in the encoding {encoding}"
        raise _unreadable(path, reason, place, _ENCODING_HINT) from None
    except (LookupError, ValueError):
        hint = "Common ones are utf-8, utf-16, cp1252, cp1250, latin-1 and mac-roman."
        raise fault(Code.WRONG_VALUE, f"`{encoding}` is not an encoding of text", place, hint) from None


def _line_at(data: bytes, offset: int) -> int:
    return 1 + max(data.count(b"\n", 0, offset), data.count(b"\r", 0, offset))


def _unreadable(path: Path, reason: str, place: Place | None, hint: str = "Check the path.") -> SpecError:
    return fault(Code.UNREADABLE_FILE, f"cannot read `{path}`: {reason}", place, hint)
