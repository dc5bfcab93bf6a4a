"""PyYAML's syntax errors, put in terms of what to change."""

import re

import yaml

#: What a faulty line may hold outside its comment, and the message for it. The first match wins.
_LIKELY_CAUSES = (
    (r"(?<![\"'])\*\.", 'a value that starts with * needs quotes; write "*.example.com"'),
    (r"(?<![\"'])\[[0-9A-Fa-f:]+\]:", 'an IPv6 address needs quotes; write "[::1]:443"'),
    (r"[\[{](.* )?:[0-9]", 'an address that starts with a colon needs quotes here; write ":443"'),
    (r'"[A-Za-z]:\\', "a backslash in double quotes starts an escape; use single quotes"),
    (r"^ *\w+:[^ ]", "a key needs a space after its colon; add one"),
)
#: Where one of these fails, the mistake is at its start and the parser only noticed further on.
_OPEN_ENDED = ("simple key", "quoted scalar", "flow sequence", "flow mapping")


def explain(error: yaml.MarkedYAMLError, text: str) -> tuple[int, str]:
    """The line, counted from 1, and the message."""
    marks = [error.problem_mark]
    if (error.context or "").endswith(_OPEN_ENDED):
        marks.append(error.context_mark)
    lines = text.removesuffix("\n").split("\n")
    suspects = [min(mark.line, len(lines) - 1) for mark in marks if mark] or [0]
    for index in suspects:
        for pattern, message in _LIKELY_CAUSES:
            if re.search(pattern, lines[index].partition("#")[0]):
                return index + 1, message
    remedy = "check indentation, colons, quotes and brackets up to here"
    if suspects[-1] != suspects[0]:
        remedy = f"check colons, quotes and brackets from here to line {suspects[0] + 1}"
    return suspects[-1] + 1, f"invalid YAML ({error.problem}); {remedy}"
