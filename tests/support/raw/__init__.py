"""Scripted peers, which send whatever a test tells them to, and the bytes that they share.

`h2.RawH2` and `h3.RawH3` do no I/O; each harness has subclasses that put them on its network.
They use the drafts' numbers and none of our codecs.
"""

from aioquic.buffer import Buffer, BufferReadError, encode_uint_var

DATAGRAM, CLOSE, DRAIN = 0x00, 0x2843, 0x78AE
PADDING, RESET, STOP, STREAM, STREAM_FIN = range(0x190B4D38, 0x190B4D3D)
MAX_DATA, MAX_STREAM_DATA, MAX_BIDI, MAX_UNI = range(0x190B4D3D, 0x190B4D41)
DATA_BLOCKED, STREAM_BLOCKED, BIDI_BLOCKED, UNI_BLOCKED = range(0x190B4D41, 0x190B4D45)
FLOW_CONTROL = range(MAX_DATA, UNI_BLOCKED + 1)

OK = ((":status", "200"),)


def varints(*numbers):
    return b"".join(map(encode_uint_var, numbers))


def capsule(kind, *numbers, data=b""):
    """Or an HTTP/3 frame, which has the same shape."""
    body = varints(*numbers) + data
    return varints(kind, len(body)) + body


def close(code, message=b""):
    return capsule(CLOSE, data=code.to_bytes(4) + message)


def records(data):
    """Return (type, body) for each whole capsule or frame."""
    buffer, found = Buffer(data=bytes(data)), []
    try:
        while True:
            found.append((buffer.pull_uint_var(), buffer.pull_bytes(buffer.pull_uint_var())))
    except BufferReadError:
        return found


def numbers(body):
    buffer, found = Buffer(data=body), []
    while not buffer.eof():
        found.append(buffer.pull_uint_var())
    return tuple(found)


def connect(*fields, protocol="webtransport", path="/"):
    pseudo = {":method": "CONNECT", ":protocol": protocol, ":scheme": "https"}
    return [*pseudo.items(), (":authority", "localhost"), (":path", path), *fields]
