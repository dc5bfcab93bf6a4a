"""The steps of an order, on certbot's `acme` library. It is slow to import, and they block."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta
from typing import NamedTuple

import requests
from acme import challenges, client, crypto_util, errors, messages
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec
from josepy.json_util import encode_b64jose
from josepy.jwk import JWKEC

from wtproxy.config import Certificate
from wtproxy.config.acme import Acme
from wtproxy.config.pem import Role, key_to_pem
from wtproxy.core.context import Diagnostics
from wtproxy.net.tls import server_context
from wtproxy.ops.acme.failure import OrderFailed
from wtproxy.ops.acme.transport import Transport

#: For the authority to validate, and again for it to issue.
_PATIENCE = timedelta(seconds=90)
_PORTS = {
    "http-01": "TCP port 80 there reaches redirect.address",
    "tls-alpn-01": "TCP port 443 there reaches a listener, with nothing between that ends TLS",
}
#: By the error's type (RFC 8555 §6.7).
_CHECKS: dict[str | None, str] = {
    "caa": "that the domains' CAA records in DNS allow this authority",
    "externalAccountRequired": "acme.directory: external account binding is not supported",
    "invalidContact": "acme.email",
    "invalidEmail": "acme.email",
    "rateLimited": "the authority's rate limits, and that acme.storage outlives a restart",
    "rejectedIdentifier": "that acme.domains are public DNS names",
    "unsupportedContact": "acme.email",
}


class Challenge(NamedTuple):
    domain: str
    token: str
    key_authorization: str


class Order:
    """Call `place`, serve its challenges, and call `finish`. Both raise `OrderFailed`."""

    def __init__(self, settings: Acme, account: ec.EllipticCurvePrivateKey, by_http: bool) -> None:
        self._settings = settings
        self._kind = "http-01" if by_http else "tls-alpn-01"
        self._account = JWKEC(key=account)
        self._transport = Transport(settings.ca, self._account)
        self._key = ec.generate_private_key(ec.SECP256R1())
        self._pending: list[tuple[messages.ChallengeBody, Challenge]] = []

    def place(self) -> list[Challenge]:
        with self._explaining():
            self._client = _connect(self._settings, self._transport)
            self._sign_in()
            request = crypto_util.make_csr(key_to_pem(self._key), list(self._settings.domains))
            self._order = self._client.new_order(request)
            for each in self._order.authorizations:
                if each.body.status == messages.STATUS_PENDING:
                    self._pending.append(self._choose_challenge(each.body))
        return [challenge for _, challenge in self._pending]

    def finish(self) -> Certificate:
        with self._explaining():
            for body, challenge in self._pending:
                # Both kinds are answered with `{}`. The library has a class only for this one.
                ready = challenges.HTTP01Response(key_authorization=challenge.key_authorization)
                self._client.answer_challenge(body, ready)
            order = self._client.poll_authorizations(self._order, datetime.now() + _PATIENCE)
            order = self._client.finalize_order(order, datetime.now() + _PATIENCE)
            return self._checked(order.fullchain_pem)

    def _sign_in(self) -> None:
        """The authority finds the account by its key, or makes one (RFC 8555 §7.3.1)."""
        wanted = messages.NewRegistration.from_data(
            email=self._settings.email, terms_of_service_agreed=True
        )
        try:
            self._client.new_account(wanted)
        except errors.ConflictError as exists:
            known = messages.RegistrationResource(uri=exists.location, body=messages.Registration())
            account = self._client.query_registration(known)
            if account.body.contact != wanted.contact:
                update = messages.Registration(contact=wanted.contact)
                self._client.update_registration(known, update)

    def _choose_challenge(
        self, authorization: messages.Authorization
    ) -> tuple[messages.ChallengeBody, Challenge]:
        domain = authorization.identifier.value
        if domain not in self._settings.domains:
            raise errors.Error(f"the authority asks for proof of {domain}, which was not ordered")
        for body in authorization.challenges:
            fields = body.chall.to_partial_json()
            if fields["type"] == self._kind:
                token, thumbprint = fields["token"], self._account.thumbprint()
                proof = f"{token}.{encode_b64jose(thumbprint)}"
                return body, Challenge(domain, token, proof)
        raise OrderFailed(
            f"the authority does not offer {self._kind} for {domain}",
            "the key redirect: with it the challenge is http-01, and without it tls-alpn-01",
        )

    def _checked(self, pem: str) -> Certificate:
        chain = tuple(x509.load_pem_x509_certificates(pem.encode()))
        certificate = Certificate(chain, self._key, role=Role.ISSUED)
        if not set(self._settings.domains) <= set(certificate.names):
            raise errors.Error("the new certificate lacks some of the domains")
        if chain[0].not_valid_after_utc.timestamp() <= time.time():
            raise OrderFailed("the new certificate has expired already", "this machine's clock")
        server_context(certificate, ["h2"], Diagnostics())  # refuses a weak chain, or another key's
        return certificate

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except OrderFailed:
            raise
        except Exception as error:  # the library raises all kinds for a malformed response
            adapter = self._transport.adapter
            raise OrderFailed(
                *self._explain(error),
                retry_after=adapter.retry_after,
                is_outage=not adapter.was_answered,
            ) from None

    def _explain(self, error: Exception) -> tuple[str, str]:
        """What went wrong, and what to check."""
        directory = self._settings.directory
        authority = f"that {directory} is an ACME directory, and that its authority is working"
        match error:
            case errors.ValidationError(failed_authzrs=[first, *_]):
                problem = next(each.error for each in first.body.challenges if each.error)
                reach = self._reach(first.body.identifier.value)
                return str(problem), _CHECKS.get(problem.code, reach)
            case errors.TimeoutError():
                domains = ", ".join(self._settings.domains)
                return "the authority did not finish in time", self._reach(domains)
            case (messages.Error() as problem) | errors.IssuanceError(error=problem):
                return str(problem), _CHECKS.get(problem.code, authority)
            case requests.exceptions.SSLError():
                return str(error), f"that acme.ca, or else the system's roots, trust {directory}"
            case requests.ConnectionError() | requests.Timeout():
                return str(error), f"that this machine can resolve and reach {directory}"
        return f"{type(error).__name__}: {error}", authority

    def _reach(self, domain: str) -> str:
        return (
            f"that every A and AAAA record of {domain} in public DNS leads to this machine, "
            f"and that {_PORTS[self._kind]}"
        )


def ask_renewal_time(settings: Acme, certificate: Certificate) -> tuple[float | None, float] | None:
    """When the authority wants it renewed, and when to ask again (ARI, RFC 9773), in Unix time.

    None if there is no answer. That is only advice lost, as a renewal has a time of its own.
    """
    try:
        authority = _connect(settings, Transport(settings.ca, None))
        renew, ask_again = authority.renewal_time(certificate.chain_pem)
        return renew.timestamp() if renew else None, ask_again.timestamp()
    except Exception:
        return None


def _connect(settings: Acme, transport: Transport) -> client.ClientV2:
    return client.ClientV2(client.ClientV2.get_directory(settings.directory, transport), transport)
