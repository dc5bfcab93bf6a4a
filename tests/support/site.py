"""A running `wtproxy run` on loopback, with its files and its admin endpoint."""

import contextlib
import http.client
import json

import yaml
from prometheus_client.parser import text_string_to_metric_families

from tests.support.processes import TIMEOUT, Wtproxy, start_echo


def upstream(*ports, **keys):
    """An upstream's section, for backends on loopback that present the site's certificate."""
    tls = {"ca": "cert.pem", "server_name": "localhost"}
    return {"servers": [f"127.0.0.1:{port}" for port in ports], "tls": tls, **keys}


class Gateway(Wtproxy):
    def get(self, path):
        """Return the status and the text of an admin route."""
        connection = http.client.HTTPConnection("127.0.0.1", self.admin_port, timeout=TIMEOUT)
        with contextlib.closing(connection):
            connection.request("GET", path)
            response = connection.getresponse()
            return response.status, response.read().decode()

    def metric(self, name, **labels):
        """The sum of the samples that have these labels."""
        families = text_string_to_metric_families(self.get("/metrics")[1])
        samples = [sample for family in families for sample in family.samples]
        return sum(
            s.value for s in samples if s.name == name and labels.items() <= s.labels.items()
        )

    def sessions(self):
        return json.loads(self.get("/sessions")[1])


class Site(contextlib.ExitStack):
    """Stops the processes that it started, and fails if any of them logged a traceback."""

    def __init__(self, directory, certificate):
        super().__init__()
        self.directory = directory
        self.cert, self.key = directory / "cert.pem", directory / "key.pem"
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
        return self.start(Gateway("run", self.write(name, **keys), env=env))

    def echo(self, *options):
        return self.start(start_echo(self.cert, self.key, *options))

    def start(self, process):
        """Adopt a wtproxy process, and wait until it is ready."""
        self.callback(_check_log, process)
        self.enter_context(process).event("ready")
        return process


def _check_log(process):
    assert "Traceback" not in process.output, process.transcript()
