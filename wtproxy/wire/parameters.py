"""The parameters of a request's query, and its cookies."""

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
