"""Calls grpc_server.py over TLS: `grpc_client.py SERVICE ADDRESS CA CHECK...`.

It reports what each check saw, as an event of that name.
"""

import os
import queue
import sys
from pathlib import Path

import grpc
from grpc_server import report


class Checks:
    def __init__(self, channel, service):
        self._channel, self._service = channel, service

    def _method(self, kind, name):
        return getattr(self._channel, kind)(f"/{self._service}/{name}")

    def unary(self):
        message = os.urandom(3_000_000)
        metadata = [("my-text", "a, b"), ("my-bytes-bin", b"\x00\xff")]
        reply, call = self._method("unary_unary", "Echo").with_call(message, metadata=metadata)
        return {
            "intact": reply == message,
            "headers": own(call.initial_metadata()),
            "trailers": own(call.trailing_metadata()),
        }

    def concurrent(self):
        calls = [self._method("unary_unary", "Echo").future(b"%d" % each) for each in range(200)]
        return {"replies": [int(call.result()) for call in calls]}

    def refusal(self):
        call = self._method("unary_unary", "Refuse").future(b"")
        return {**status(call), "trailers": own(call.trailing_metadata())}

    def server_streaming(self):
        return read_all(self._method("unary_stream", "CountThenFail")(b"500"))

    def client_streaming(self):
        messages = (b"%d" % each for each in range(500))
        return {"reply": self._method("stream_unary", "Join")(messages).decode()}

    def both_streaming(self):
        """Each message waits for the reply to the last, so nothing may be held back."""
        outbox, replies = queue.SimpleQueue(), []
        call = self._method("stream_stream", "EchoEach")(iter(outbox.get, None))
        for number in range(20):
            outbox.put(b"%d" % number)
            replies.append(int(next(call)))
        outbox.put(None)
        return {"replies": replies, **read_all(call)}

    def deadline(self):
        """One deadline is far off, so that the server sees it however slow the machine is."""
        hang = self._method("unary_stream", "Hang")
        far = hang(b"cancelled", timeout=1000)
        next(far)
        near = hang(b"expired", timeout=0.3)
        outcome = status(near)
        far.cancel()
        return outcome

    def wait(self):
        call = self._method("unary_stream", "Hang")(b"waiting")
        next(call)
        report("waiting")
        return status(call)


def own(metadata):
    return {key: repr(value) for key, value in metadata if key.startswith("my-")}


def status(call):
    return {"code": call.code().name, "details": call.details()}


def read_all(call):
    messages = []
    try:
        for message in call:
            messages.append(int(message))
    except grpc.RpcError:
        pass  # the status says why
    return {"messages": messages, **status(call)}


if __name__ == "__main__":
    service, address, ca, *names = sys.argv[1:]
    credentials = grpc.ssl_channel_credentials(Path(ca).read_bytes())
    with grpc.secure_channel(address, credentials, [("grpc.enable_http_proxy", 0)]) as channel:
        for name in names:
            report(name, **getattr(Checks(channel, service), name)())
        # The connection stays, so that a call can have ended only by its own frames.
        report("done")
        queue.SimpleQueue().get(timeout=60)
