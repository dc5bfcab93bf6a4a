"""The configuration: YAML to frozen dataclasses, with errors that name file, line and key."""

from wtproxy.config.address import Address
from wtproxy.config.loader import Loaded, load
from wtproxy.config.model import Admin, Config, Listener, Route, Upstream, UpstreamTls
from wtproxy.config.pem import Certificate, PemError
from wtproxy.config.problems import ConfigError, Problem

__all__ = [
    "Address",
    "Admin",
    "Certificate",
    "Config",
    "ConfigError",
    "Listener",
    "Loaded",
    "PemError",
    "Problem",
    "Route",
    "Upstream",
    "UpstreamTls",
    "load",
]
