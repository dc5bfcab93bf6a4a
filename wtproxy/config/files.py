"""Text files, in whichever encoding an editor saved them."""

import codecs
import os
from pathlib import Path

#: Stands for bytes that are not valid in the file's encoding. They do no harm in a comment.
UNDECODABLE = "\N{REPLACEMENT CHARACTER}"

# UTF-32 comes first, as its little-endian mark begins with that of UTF-16.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)


class FileError(ValueError):
    """A file cannot be read. The message reads on from the file's name."""


def read_bytes(path: Path, most_mib: int) -> bytes:
    most = most_mib << 20
    try:
        with path.open("rb") as file:
            data = file.read(most + 1)
    except FileNotFoundError:
        raise FileError("does not exist; check the path") from None
    except IsADirectoryError:
        raise FileError("is a directory; name a file") from None
    except PermissionError:
        raise FileError("cannot be read: permission denied; let this user read it") from None
    except OSError as error:
        raise FileError(f"cannot be read: {error.strerror}; check the path") from None
    except ValueError:
        raise FileError("is not a possible file name; check the path") from None
    if len(data) > most:
        raise FileError(f"is larger than {most_mib} MiB; check that it is the right file")
    return data


def writable_directory(path: Path) -> Path:
    if not (path.is_dir() and os.access(path, os.W_OK)):
        raise FileError(f"{path} is not a directory that can be written to; create it")
    return path


def decode(data: bytes) -> str:
    """The text of a file, without a byte-order mark and with `\\n` ending each line."""
    text = data.decode(_encoding(data), errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _encoding(data: bytes) -> str:
    for marks, encoding in _MARKS:
        if data.startswith(marks):
            return encoding
    # Without a mark, UTF-16 shows by the zero half of its first character (YAML 1.2 §5.2).
    return {0: "utf-16-be", 1: "utf-16-le"}.get(data.find(0, 0, 2), "utf-8-sig")
