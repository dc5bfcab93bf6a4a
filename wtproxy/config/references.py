"""`${env:NAME}` and `${file:PATH}` in a value, and keeping what they stand for out of messages."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from wtproxy.config.files import FileError, decode, read_bytes
from wtproxy.config.wording import quote

_REFERENCE = re.compile(r"(?P<escape>\$?)\$\{(?P<kind>env|file):(?:(?P<body>[^}]*)\})?")
_VARIABLE = re.compile(r"([A-Za-z_][A-Za-z0-9_]*)(?::-(.*))?", re.DOTALL)
#: A shorter value, such as a port, would be found by chance in text that has nothing to do with it.
_SHORTEST_HIDDEN = 8


def expand(text: str, directory: Path) -> tuple[str, dict[str, str]]:
    """Return the text, and for each value that was put in, its reference. Raises ValueError."""
    replaced: dict[str, str] = {}

    def replace(match: re.Match[str]) -> str:
        reference, body = match[0], match["body"]
        if match["escape"]:
            return reference[1:]
        if body is None:
            raise ValueError(
                f"has {quote(reference)} with no closing brace; add one, or write $${{"
            )
        if match["kind"] == "file":
            value = _read_file(directory / body)
        elif not (variable := _VARIABLE.fullmatch(body)):
            raise ValueError(f"{quote(reference)} names no variable; write such as ${{env:SECRET}}")
        elif not (value := os.environ.get(variable[1], "")):
            if variable[2] is None:
                raise ValueError(
                    f"the environment variable {variable[1]} is not set or is empty; set it, "
                    f"or give a default as in ${{env:{variable[1]}:-default}}"
                )
            return variable[2]
        else:
            reference = f"${{env:{variable[1]}}}"
        replaced[value.strip()] = reference
        return value

    return _REFERENCE.sub(replace, text), replaced


def _read_file(path: Path) -> str:
    try:
        return decode(read_bytes(path, 1)).removesuffix("\n")
    except FileError as error:
        raise ValueError(f"{path} {error}") from None


class Redactor:
    """Puts each reference back in the place of its value."""

    def __init__(self, replaced: Mapping[str, str]) -> None:
        self._references = {
            value.lower(): reference
            for value, reference in replaced.items()
            if len(value) >= _SHORTEST_HIDDEN
        }
        values = "|".join(map(re.escape, sorted(self._references, key=len, reverse=True)))
        self._pattern = re.compile(f"(?<![0-9])(?:{values})(?![0-9])", re.IGNORECASE)

    def __call__(self, value: Any) -> Any:
        """Takes text, or what JSON or a log line is made of. The keys of a mapping stay."""
        if not self._references or value is None or isinstance(value, int | float):
            return value
        if isinstance(value, dict):
            return {key: self(each) for key, each in value.items()}
        if type(value) in (list, tuple):
            return type(value)(map(self, value))
        return self._pattern.sub(
            lambda found: self._references.get(found[0].lower(), "***"), str(value)
        )
