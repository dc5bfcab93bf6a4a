"""Characters that cannot be seen, or told from a space. Text copied from a page often has them."""

import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

#: Unicode counts these as letters, marks or symbols, yet they show nothing.
_BLANK = re.compile(
    r"[\u034f\u115f\u1160\u17b4\u17b5\u180b-\u180f\u2800\u3164\ufe00-\ufe0f\uffa0"
    r"\U000e0100-\U000e01ef]"
)
_NOT_PLAIN = re.compile(r"[^ -~\n]")
_COMMENT = re.compile(r"(?:^|[ \t])#")
#: `unicodedata` has no name for a control character, and not the usual one for the last.
_NAMES = {
    "\0": "NULL",
    "\b": "BACKSPACE",
    "\t": "TAB",
    "\n": "LINE FEED",
    "\v": "VERTICAL TAB",
    "\f": "FORM FEED",
    "\r": "CARRIAGE RETURN",
    "\x1a": "SUBSTITUTE",
    "\x1b": "ESCAPE",
    "\x7f": "DELETE",
    "\x85": "NEXT LINE",
    "\ufeff": "BYTE ORDER MARK",
}


class Invisible(NamedTuple):
    """The first place of one such character in a line. Both numbers count from 1."""

    is_in_comment: bool
    line: int
    column: int
    char: str

    @property
    def message(self) -> str:
        remedy = "delete it"
        if self.char == "\t":
            remedy = "use spaces in its place"
        elif is_space(self.char):
            remedy = "delete it, or type a plain space in its place"
        return f"column {self.column} has {describe(self.char)}; {remedy}"


def is_invisible(char: str) -> bool:
    is_blank = unicodedata.category(char) in ("Cc", "Cf", "Zs", "Zl", "Zp") or _BLANK.match(char)
    return bool(is_blank) and char != " "


def is_space(char: str) -> bool:
    return char == "\t" or unicodedata.category(char) == "Zs"


def describe(char: str) -> str:
    name = _NAMES.get(char) or unicodedata.name(char, "(a control character)")
    return f"the invisible character U+{ord(char):04X} {name}"


def find(text: str) -> Iterator[Invisible]:
    for number, line in enumerate(text.split("\n"), 1):
        comment, seen = _COMMENT.search(line), set()
        for match in _NOT_PLAIN.finditer(line):
            if (char := match[0]) not in seen and is_invisible(char):
                seen.add(char)
                is_in_comment = comment is not None and comment.start() < match.start()
                yield Invisible(is_in_comment, number, match.start() + 1, char)


def retype(text: str, but: Invisible | None = None) -> str:
    """The text as someone who reads it would type it again, with all lines in their places."""
    plain = {
        ord(char): "  " if char == "\t" else " " * is_space(char)
        for char in set(text) - {"\n"}
        if is_invisible(char)
    }
    lines = text.translate(plain).split("\n")
    if but:
        del plain[ord(but.char)]
        lines[but.line - 1] = text.split("\n")[but.line - 1].translate(plain)
    return "\n".join(lines)


def remark(value: str) -> str:
    """What to add to an error about a value that is not shown."""
    char = next(filter(is_invisible, value.strip()), None)
    return f" (it has {describe(char)})" if char else ""
