"""What a simulated client made of the gateway."""


def verdict(app):
    """The status, and the error type of `Proxy-Status` if the answer is the gateway's."""
    status = dict(app.response.fields).get(b"proxy-status", b"").decode()
    return app.response.status, status.removeprefix("wtproxy; error=")


def carries(client, backend, sim):
    """Whether the session between these two apps still works."""
    client.open(b"still here").finish()
    sim.settle()
    return backend.accepted[-1].data == b"still here"
