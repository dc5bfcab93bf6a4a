"""A plain-text gRPC server: `grpc_server.py SERVICE ADDRESS`. Its messages are bare bytes."""

import json
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc


def report(event, **fields):
    print(json.dumps({"event": event, **fields}), flush=True)


def echo(request, context):
    """Also returns the client's own metadata, both before and after the message."""
    metadata = [each for each in context.invocation_metadata() if each.key.startswith("my-")]
    context.send_initial_metadata(metadata)
    context.set_trailing_metadata(metadata)
    return request


def refuse(request, context):
    """Fails before any message, so gRPC puts the trailers in the response's only HEADERS."""
    context.set_trailing_metadata([("my-retry", "never")])
    context.abort(grpc.StatusCode.NOT_FOUND, "no café, 100% sure")


def count_then_fail(request, context):
    for number in range(int(request)):
        yield str(number).encode()
    context.abort(grpc.StatusCode.OUT_OF_RANGE, "no more")


def join(requests, context):
    return b",".join(requests)


def echo_each(requests, context):
    yield from requests


def hang(request, context):
    """Sends one message, and then nothing until the call is ended for it."""
    ended = threading.Event()
    context.add_callback(ended.set)
    report("started", seconds_left=context.time_remaining())
    yield b"started"
    ended.wait()
    report("ended", call=request.decode())


if __name__ == "__main__":
    service, address = sys.argv[1:]
    methods = {
        "Echo": grpc.unary_unary_rpc_method_handler(echo),
        "Refuse": grpc.unary_unary_rpc_method_handler(refuse),
        "CountThenFail": grpc.unary_stream_rpc_method_handler(count_then_fail),
        "Join": grpc.stream_unary_rpc_method_handler(join),
        "EchoEach": grpc.stream_stream_rpc_method_handler(echo_each),
        "Hang": grpc.unary_stream_rpc_method_handler(hang),
    }
    server = grpc.server(
        ThreadPoolExecutor(8), [grpc.method_handlers_generic_handler(service, methods)]
    )
    port = server.add_insecure_port(address)
    server.start()
    report("listening", port=port)
    server.wait_for_termination()
