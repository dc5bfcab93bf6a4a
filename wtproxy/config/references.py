"""`${env:NAME}` and `${file:PATH}` in a value, and keeping what they stand for out of messages."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote as percent_encode
from urllib.parse import urlsplit

from wtproxy.config import invisible
from wtproxy.config.address import Address
from wtproxy.config.files import FileError, decode, read_bytes
from wtproxy.config.wording import LONGEST_QUOTE, one_line, quote

_REFERENCE = re.compile(r"(?P<escape>\$?)\$\{(?P<kind>env|file):(?:(?P<body>[^}]*)\})?")
_VARIABLE = re.compile(r"([A-Za-z_][A-Za-z0-9_]*)(?::-(.*))?", re.DOTALL)
#: A shorter value, such as a port, would be found by chance in text that has nothing to do with it.
_SHORTEST_HIDDEN = 8
#: These tell nothing, and are also the addresses of clients and listeners.
_EVERYONE_S_HOST = re.compile(r"localhost|127\.0\.0\.1")
_KEPT_IN_A_PATH = "/%!$&'()+,;=:@[]|?*"
_SUGGESTION = re.compile(r"did you mean .*")
_CHECK = "check its value"


@dataclass(frozen=True, slots=True)
class Expansion:
    """One value, as it is written and with its references replaced."""

    written: str
    text: str
    #: For each value that was put in, its reference.
    replaced: dict[str, str]

    def explain(self, error: str) -> str:
        """Keep only the advice of a parser's message, and only if it does not echo the value."""
        _, separator, advice = error.rpartition("; ")
        advice = advice.removesuffix(remark := invisible.remark(self.text))
        words = {word for value in self.replaced for word in re.findall(r"\w+", value)}
        if not separator or _SUGGESTION.match(advice) or words & {*re.findall(r"\w{4,}", advice)}:
            advice = _CHECK
        return f"what {quote(self.written)} stands for is not valid; {advice}{remark}"

    def hide(self, message: str, parsed: object) -> str:
        """For a message about a valid value. A suggestion would tell what it is close to."""
        for shown in self.text.strip(), str(parsed):
            message = message.replace(quote(shown), quote(self.written))
        return _SUGGESTION.sub(_CHECK, message) + invisible.remark(self.text)


def expand(text: str, directory: Path) -> Expansion:
    """Raises ValueError."""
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

    return Expansion(text, _REFERENCE.sub(replace, text), replaced)


def _read_file(path: Path) -> str:
    try:
        return decode(read_bytes(path, 1)).removesuffix("\n")
    except FileError as error:
        raise ValueError(f"{path} {error}") from None


class Redactor:
    """Puts each reference back in the place of its value, and of the forms that it takes."""

    def __init__(self, replaced: Mapping[str, str]) -> None:
        forms = {form: each for value, each in replaced.items() for form in _forms(value)}
        forms = {k: v for k, v in (forms | dict(replaced)).items() if len(k) >= _SHORTEST_HIDDEN}
        self._references = {form.lower(): reference for form, reference in forms.items()}
        longest_first = sorted(forms, key=len, reverse=True)
        self._pattern = re.compile("|".join(map(_pattern_for, longest_first)), re.IGNORECASE)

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


def _forms(value: str) -> set[str]:
    """How a message may show it: escaped, cut short, tidied by a parser, or only a part of it."""
    forms = {value, value.rstrip("/."), str(Path(value)), *_url_parts(value)}
    forms |= {percent_encode(form, safe=_KEPT_IN_A_PATH, errors="replace") for form in forms}
    forms |= {form[:LONGEST_QUOTE] for form in forms}
    return {each for form in forms for each in (form, one_line(form), repr(form)[1:-1])}


def _url_parts(value: str) -> Iterator[str]:
    """Of a URL, or of an address, which is what a URL has after its scheme."""
    with suppress(ValueError):
        url = urlsplit(value if "://" in value else f"//{value}")
        if url.scheme:
            yield from (url.path, url.query)
        address = Address.parse(url.netloc, default_port=0)
        yield str(address).removesuffix(":0")
        if not _EVERYONE_S_HOST.fullmatch(address.host):
            yield address.host


def _pattern_for(form: str) -> str:
    """10.0.0.1:443 is not in 110.0.0.1:4433, but a secret stays one next to a digit."""
    before = "(?<![0-9])" if re.fullmatch(r"[0-9.:]+", form) else ""
    after = "(?![0-9])" if before or re.search(r":[0-9]+$", form) else ""
    return before + re.escape(form) + after
