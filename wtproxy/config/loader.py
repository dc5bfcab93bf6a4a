"""From a file's name to a checked configuration."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

from wtproxy.config.conflicts import find_conflicts
from wtproxy.config.document import parse
from wtproxy.config.files import FileError, decode, read_bytes
from wtproxy.config.keys import CONFIG
from wtproxy.config.model import Config
from wtproxy.config.problems import ConfigError, Problem
from wtproxy.config.references import Redactor
from wtproxy.config.schema import Setting, Source
from wtproxy.config.wording import quote

_LARGEST_FILE_MIB = 1


@dataclass(frozen=True, slots=True)
class Loaded:
    config: Config
    #: What the operator should know of, but does not keep the gateway from serving.
    warnings: tuple[Problem, ...]


def load(path: Path) -> Loaded:
    """Read a file and all that it names. Raises ConfigError with every error found."""
    try:
        text = decode(read_bytes(path, _LARGEST_FILE_MIB))
    except FileError as error:
        raise ConfigError([Problem(path, None, "", str(error))]) from None

    source = Source(path)
    document = parse(text, path, source.problems)
    root = Setting(source, key="", line=document.line)
    if document.content is None:
        root.report("is empty; add listeners, certificates, routes and upstreams")
    else:
        CONFIG.read(document, root)
    if problems := [*source.problems, *find_conflicts(root)]:
        raise ConfigError([_redacted(each, source.replaced) for each in problems])
    warnings = tuple(_redacted(each, source.replaced) for each in _warnings(root))
    return Loaded(replace(root.value, replaced=source.replaced), warnings)


def _redacted(problem: Problem, replaced: dict[str, str]) -> Problem:
    message = problem.message
    for value, reference in replaced.items():
        message = message.replace(quote(value), reference)
    return replace(problem, message=Redactor(replaced)(message))


def _warnings(root: Setting) -> Iterator[Problem]:
    now = datetime.now(UTC)
    for certificate in root["certificates"]:
        if message := certificate.value.validity_problem(now):
            cert = certificate["cert"]
            yield cert.problem(f"{cert.value.path}: {message}")
