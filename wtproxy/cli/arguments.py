"""The arguments that several commands take."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar
from urllib.parse import quote

from wtproxy.config import Address, Certificate
from wtproxy.config.address import split_url
from wtproxy.config.devcert import make_certificate
from wtproxy.config.hashes import parse_certificate_hash
from wtproxy.config.pem import load_certificate
from wtproxy.wire.dialects import AUTO, H2_DIALECT_NAMES, H3_DIALECTS, H3Dialect, h3_dialects_named

T = TypeVar("T")


class UsageError(Exception):
    """The arguments do not fit together, or name something that cannot be used."""


def checked(parse: Callable[[str], T]) -> Callable[[str], T]:
    """An argparse type that shows the parser's own message."""

    def convert(text: str) -> T:
        try:
            return parse(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert


def parse_url(text: str, scheme: str = "https") -> tuple[Address, str]:
    """Return the server, and the path with its query."""
    if not (parts := split_url(text, scheme)):
        raise ValueError(f"{text!r} is not an https URL; write one such as https://localhost:4433/")
    server, target = parts
    return server, quote(target, safe="/?%!$&'()*+,;=:@[]|\\")


def add_listen(parser: argparse.ArgumentParser, default: str | None, shown: str) -> None:
    parser.add_argument(
        "--listen",
        type=checked(Address.parse_local),
        default=default,
        metavar="ADDRESS",
        help=f"for TCP and UDP (default: {shown})",
    )


def add_certificate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--cert", type=Path, metavar="FILE", help="PEM chain (default: a new one for localhost)"
    )
    parser.add_argument("--key", type=Path, metavar="FILE", help="its private key")


def certificate(arguments: argparse.Namespace) -> Certificate:
    if bool(arguments.cert) != bool(arguments.key):
        raise UsageError("--cert and --key go together; give both or neither")
    return load_certificate(arguments.cert, arguments.key) if arguments.cert else make_certificate()


def add_certificate_hash(parser: argparse.ArgumentParser, flag: str) -> None:
    parser.add_argument(
        flag,
        type=checked(parse_certificate_hash),
        action="append",
        default=[],
        metavar="SHA256",
        help="trust the server's certificate if it has this hash; may be repeated",
    )


def add_dialects(parser: argparse.ArgumentParser) -> None:
    for version, names in ("2", H2_DIALECT_NAMES), ("3", (AUTO, *(d.name for d in H3_DIALECTS))):
        parser.add_argument(
            f"--h{version}-dialect",
            type=str.lower,
            choices=names,
            default=AUTO,
            metavar="NAME",
            help=f"on HTTP/{version}: {', '.join(names)} (default: auto)",
        )


def h3_dialects(arguments: argparse.Namespace) -> tuple[H3Dialect, ...]:
    return h3_dialects_named(arguments.h3_dialect)
