"""Gateways and backends on loopback, with their files."""

import contextlib
from functools import cached_property

import yaml

from tests.support.real.backend import BackendThread, RecordingBackend
from tests.support.real.commands import Gateway, start_echo
from tests.support.real.local import open_local_peers


def upstream(*ports, **keys):
    """An upstream's section, for backends on loopback that present the deployment's certificate."""
    tls = {"ca": "cert.pem", "server_name": "localhost"}
    return {"servers": [f"127.0.0.1:{port}" for port in ports], "tls": tls, **keys}


class Deployment(contextlib.ExitStack):
    """Stops the processes that it started, and fails if any of them logged a traceback.

    Its servers present `certificate`. `ca` is the file of its issuer, unless it is its own.
    """

    def __init__(self, directory, certificate, ca=None):
        super().__init__()
        self.directory, self.certificate = directory, certificate
        self.cert, self.key = directory / "cert.pem", directory / "key.pem"
        self.ca = ca or self.cert
        self.cert.write_bytes(certificate.chain_pem)
        self.key.write_bytes(certificate.key_pem)

    def write(self, name="wtproxy.yaml", **keys):
        """Write a configuration. By default everything goes to the upstream `app`."""
        config = {
            "listeners": [{"address": "127.0.0.1:0"}],
            "certificates": [{"cert": "cert.pem", "key": "key.pem"}],
            "routes": [{"upstream": "app"}],
            "admin": {"address": "127.0.0.1:0"},
            **keys,
        }
        path = self.directory / name
        path.write_text(yaml.safe_dump(config))
        return path

    def gateway(self, name="wtproxy.yaml", env=None, **keys):
        """Start `wtproxy run`. `keys` are those of the configuration file."""
        return self.start(Gateway("run", self.write(name, **keys), env=env))

    def echo(self, *options):
        """Start `wtproxy echo`."""
        return self.start(start_echo(self.cert, self.key, *options))

    def backend(self, *, mute=False, **options):
        """Start a `RecordingBackend` in this process. `options` are those of `LocalPeers.serve`."""
        backend = RecordingBackend(mute)
        backend.port = self._thread.serve(backend, **options)
        return backend

    def local_peers(self):
        """An asynchronous context manager for clients and backends on the caller's event loop."""
        return open_local_peers(self.certificate, self.ca.read_text())

    def start(self, process):
        """Adopt a wtproxy process, and wait until it is ready."""
        self.callback(_check_log, process)
        self.enter_context(process).event("ready")
        return process

    @cached_property
    def _thread(self):
        thread = BackendThread(self.certificate)
        self.callback(thread.stop)
        return thread


def _check_log(process):
    assert "Traceback" not in process.output, process.transcript()
