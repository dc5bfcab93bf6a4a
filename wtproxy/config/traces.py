"""The keys under `tracing`."""

from dataclasses import dataclass
from urllib.parse import urlsplit

from wtproxy.config.schema import Scalar, Section
from wtproxy.config.wording import quote


@dataclass(frozen=True, slots=True)
class Traces:
    endpoint: str
    sample: float = 1.0


def _parse_endpoint(text: str) -> str:
    url = urlsplit(text)
    if url.scheme not in ("http", "https") or not url.netloc:
        raise ValueError(f"{quote(text)} is not a URL; write one such as http://localhost:4318")
    return text


def _parse_share(text: str) -> float:
    if not (text.replace(".", "", 1).isdecimal() and float(text) <= 1):
        raise ValueError(f"{quote(text)} is not a share; write a number from 0 to 1, such as 0.1")
    return float(text)


TRACES = Section(Traces, endpoint=Scalar(_parse_endpoint), sample=Scalar(_parse_share))
