"""Packet protection (RFC 9001 §5) for many 1-RTT packets at once, with aioquic's keys."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from copy import copy
from struct import Struct

from aioquic.quic.crypto import CryptoContext, CryptoError, CryptoPair

#: The bits of a short header's first byte (RFC 9000 §17.3.1).
FIXED_BIT, SPIN_BIT, KEY_PHASE_BIT, NUMBER_SIZE_BITS = 0x40, 0x20, 0x04, 0x03
PROTECTED_BITS = 0x1F
TAG_SIZE = SAMPLE_SIZE = 16
NONCE_SIZE = 12
#: We send two bytes of each packet number, as aioquic does.
NUMBER_SIZE = 2
#: With less, a packet would be too short to sample (RFC 9001 §5.4.2).
MIN_PAYLOAD = 4 - NUMBER_SIZE

_MASK = Struct("!BI11x")

#: (nonce, data, header) to data.
Cipher = Callable[[bytes, bytes, bytes], bytes]


class Keys(CryptoPair):
    """aioquic forgets the old read key at an update, when the peer still uses it (§6.1, §6.5)."""

    def __init__(self, plain: CryptoPair) -> None:
        super().__init__()
        self.recv, self.send = plain.recv, plain.send
        self._old: CryptoContext | None = None

    def decrypt_packet(
        self, packet: bytes, encrypted_offset: int, expected_packet_number: int
    ) -> tuple[bytes, bytes, int]:
        if (old := self._old) and old.hp:
            header, _ = old.hp.remove(packet, encrypted_offset)
            if bool(header[0] & KEY_PHASE_BIT) == old.key_phase:
                with suppress(CryptoError):  # or else it is of the next phase
                    return old.decrypt_packet(packet, encrypted_offset, expected_packet_number)[:3]
        return super().decrypt_packet(packet, encrypted_offset, expected_packet_number)

    def _update_key(self, trigger: str) -> None:
        self._old = copy(self.recv)
        super()._update_key(trigger)


def masks(keys: CryptoContext, samples: list[bytes]) -> Iterator[tuple[int, int]]:
    """Return each sample's masks: for the first byte, and for four bytes of packet number."""
    protection = keys.hp
    assert protection is not None
    if protection._is_chacha20:
        joined = b"".join([protection._mask(sample).ljust(SAMPLE_SIZE) for sample in samples])
    else:  # AES-ECB takes any number of blocks in one call
        joined = protection._mask(b"".join(samples))
    return _MASK.iter_unpack(joined)


def opener(keys: CryptoContext) -> tuple[Cipher, int]:
    """Return a function that may raise `InvalidTag`, and the IV from which nonces are made."""
    assert keys.aead is not None
    return keys.aead._aead.decrypt, keys.aead._iv


def seal(
    crypto: CryptoPair, peer_id: bytes, spin: bool, first_number: int, payloads: list[bytes]
) -> list[bytes]:
    """Make a packet of each payload, with consecutive numbers."""
    if crypto._update_key_requested:
        crypto._update_key("local_update")
    keys = crypto.send
    assert keys.aead is not None
    encrypt, iv = keys.aead._aead.encrypt, keys.aead._iv
    first = FIXED_BIT | SPIN_BIT * spin | KEY_PHASE_BIT * keys.key_phase | NUMBER_SIZE - 1
    header = Struct(f"!B{len(peer_id)}sH").pack
    numbers = range(first_number, first_number + len(payloads))
    bodies = [
        encrypt(
            (iv ^ number).to_bytes(NONCE_SIZE), payload, header(first, peer_id, number & 0xFFFF)
        )
        for number, payload in zip(numbers, payloads, strict=True)
    ]
    samples = [body[MIN_PAYLOAD : MIN_PAYLOAD + SAMPLE_SIZE] for body in bodies]
    return [
        header(first ^ flags_mask & PROTECTED_BITS, peer_id, number & 0xFFFF ^ mask >> 16) + body
        for number, body, (flags_mask, mask) in zip(
            numbers, bodies, masks(keys, samples), strict=True
        )
    ]
