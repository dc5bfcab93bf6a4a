"""QUIC's variable-length integers (RFC 9000 §16)."""

from wtproxy.wire.errors import Code, Violation

MAX = 2**62 - 1


def encode(*values: int) -> bytes:
    """Return the values one after another, each in its shortest form."""
    out = b""
    for value in values:
        if not 0 <= value <= MAX:
            raise ValueError(f"{value} does not fit a varint")
        if value < 0x40:
            out += value.to_bytes(1)
        elif value < 0x4000:
            out += (value | 0x4000).to_bytes(2)
        elif value < 0x4000_0000:
            out += (value | 0x8000_0000).to_bytes(4)
        else:
            out += (value | 0xC000_0000_0000_0000).to_bytes(8)
    return out


def decode(data: bytes | bytearray, start: int = 0) -> tuple[int, int] | None:
    """Return the varint at `start` and the position after it, or None if it is not all there."""
    if start >= len(data):
        return None
    if (first := data[start]) < 0x40:
        return first, start + 1
    size = 1 << (first >> 6)
    end = start + size
    if end > len(data):
        return None
    return int.from_bytes(data[start:end]) & ((1 << (8 * size - 2)) - 1), end


def decode_pair(data: bytes | bytearray, start: int = 0) -> tuple[int, int, int] | None:
    """Return two varints and the position after them, or None if they are not all there."""
    if (first := decode(data, start)) and (second := decode(data, first[1])):
        return first[0], *second
    return None


def decode_all(data: bytes, what: str, *counts: int) -> list[int]:
    """Read `data`, the body of `what`, as varints. `counts` says how many there may be."""
    values, position = [], 0
    while found := decode(data, position):
        value, position = found
        values.append(value)
    if position != len(data) or (counts and len(values) not in counts):
        raise Violation(Code.MALFORMED, f"malformed {what}")
    return values
