"""The parts of a request that stand inside its fields: host, query parameters and cookies."""

import re
from collections.abc import Container
from urllib.parse import unquote_to_bytes

from wtproxy.wire.fields import Fields, values


def query_values(path: bytes, name: bytes) -> list[bytes]:
    pairs = (each.partition(b"=") for each in path.partition(b"?")[2].split(b"&"))
    return [_decode(value) for key, _, value in pairs if _decode(key) == name]


def cookie_values(fields: Fields, name: bytes) -> list[bytes]:
    pairs = (each.partition(b"=") for each in b";".join(values(fields, b"cookie")).split(b";"))
    return [value.strip().strip(b'"') for key, _, value in pairs if key.strip() == name]


def _decode(text: bytes) -> bytes:
    return unquote_to_bytes(text.replace(b"+", b" "))


def without_parameters(path: bytes, names: Container[bytes]) -> bytes:
    """The rest of the query stays as it was spelt."""
    path, mark, query = path.partition(b"?")
    kept = [each for each in query.split(b"&") if _decode(each.partition(b"=")[0]) not in names]
    return path + mark + b"&".join(kept) if kept else path


def host_of(authority: bytes) -> str:
    """In lower case, and without its port, brackets or final dot."""
    return re.sub(r":[0-9]*\Z", "", authority.decode()).lower().strip("[]").removesuffix(".")
