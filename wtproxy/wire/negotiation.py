"""From SETTINGS to a dialect and its limits, and back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from wtproxy.wire.dialects import (
    AUTO,
    H2_DIALECTS,
    H3_CAPSULE_DIALECT,
    Carriage,
    Dialect,
    H2Dialect,
    H3Dialect,
    Setting,
    with_older_token,
)
from wtproxy.wire.errors import ConnectionViolation, H2Error, H3Error
from wtproxy.wire.structured import StreamLimits
from wtproxy.wire.subprotocols import STRINGS, TOKENS

Settings = Mapping[int, int]

_SESSION_LIMITS = (Setting.MAX_DATA, Setting.MAX_STREAMS_BIDI, Setting.MAX_STREAMS_UNI)
_STREAM_LIMITS = (
    Setting.MAX_STREAM_DATA_UNI,
    Setting.MAX_STREAM_DATA_BIDI,
    Setting.MAX_STREAM_DATA_BIDI_REMOTE,
)


class Unsupported(Exception):
    """The peer's SETTINGS allow no session."""


@dataclass(frozen=True, slots=True)
class Offer:
    """The limits that we announce."""

    sessions: int
    data: int
    streams: int
    stream_data: int


@dataclass(frozen=True, slots=True)
class Negotiated:
    """What a connection's SETTINGS negotiated."""

    dialect: Dialect
    #: The sessions that the connection may carry at once.
    sessions: int
    #: Whether sessions have flow control of their own. The limits below apply only if so.
    flow_control: bool
    #: The peer's initial limits on a session's bytes and on its streams: (bidi, uni).
    data: int
    streams: tuple[int, int]
    stream_data: StreamLimits


def h3_settings(dialects: Sequence[H3Dialect], offer: Offer) -> dict[int, int]:
    settings: dict[int, int] = {Setting.ENABLE_CONNECT_PROTOCOL: 1, Setting.H3_DATAGRAM: 1}
    for dialect in dialects:
        settings |= _announcement(dialect, offer.sessions if dialect.flow_control else 1)
    if any(dialect.flow_control for dialect in dialects):
        settings |= _session_limits(offer)
    return settings


def negotiate_h3(
    dialects: Sequence[H3Dialect], offer: Offer, peer: Settings, is_client: bool
) -> Negotiated:
    for each in dialects if is_client else ():
        _check_setting(peer, each, H3Error.H3_SETTINGS_ERROR)
    dialect = next((dialect for dialect in dialects if _announces(peer, dialect)), None)
    if dialect is None:
        raise Unsupported("its SETTINGS announce no WebTransport draft that is spoken here")
    if peer.get(Setting.H3_DATAGRAM) != 1:
        raise Unsupported("its SETTINGS lack H3_DATAGRAM")
    # Draft 02 predates the rule that a server sends this setting.
    if is_client and dialect.flow_control:
        _require_extended_connect(peer)
    theirs = _session_limit(peer, dialect)
    flow_control = dialect.flow_control and (
        (theirs or 1) > 1 or any(peer.get(setting) for setting in _SESSION_LIMITS)
    )
    if not flow_control:  # H3 §5.1
        return _negotiated(dialect, 1, False, peer)
    return _negotiated(dialect, _sessions(offer, theirs, is_client), True, peer)


def negotiate_older_token(
    dialects: Sequence[H3Dialect], offer: Offer, peer: Settings, is_client: bool
) -> Negotiated:
    """Return what `:protocol: webtransport` means to an HTTP/3 peer that has sessions.

    That is the newest draft with this token that it announces, or else capsules on one stream.
    """
    try:
        return negotiate_h3(with_older_token(dialects), offer, peer, is_client)
    except Unsupported:
        return _negotiated(H3_CAPSULE_DIALECT, offer.sessions, True, peer)


def h2_settings(name: str, offer: Offer, client: Settings | None) -> dict[int, int]:
    """Return a client's SETTINGS, or a server's answer to those of `client`."""
    settings: dict[int, int] = {}
    if name != AUTO:
        dialects = [H2_DIALECTS[name]]
    elif client is None:
        dialects = [H2_DIALECTS["draft-09"], H2_DIALECTS["wtheaders"]]
    else:
        dialects = [_guess_h2(client, is_server=False) or H2_DIALECTS["draft-14"]]
        if dialects[0].capsules:
            # Whichever draft this client follows, some need this setting and all accept a 1.
            settings[Setting.H2_MAX_SESSIONS] = 1
    for dialect in dialects:
        if client is not None or not dialect.server_announces:
            settings |= _announcement(dialect, offer.sessions)
        if dialect.capsules:
            settings |= _session_limits(offer) | dict.fromkeys(_STREAM_LIMITS, offer.stream_data)
    if _shows_draft_15(settings) and any(dialect.counts_sessions for dialect in dialects):
        # An earlier draft with a limit of one session must not be taken for draft 15.
        del settings[Setting.MAX_STREAM_DATA_BIDI_REMOTE]
    return settings


def negotiate_h2(name: str, offer: Offer, peer: Settings, is_client: bool) -> Negotiated:
    if is_client:
        _require_extended_connect(peer)
        if peer.get(Setting.H2_MAX_SESSIONS) == 0 and not peer.get(Setting.ENABLE_WTHEADERS):
            raise Unsupported("its SETTINGS turn WebTransport off")
    if name != AUTO:
        dialect = H2_DIALECTS[name]
        if is_client:
            _check_setting(peer, dialect, H2Error.PROTOCOL_ERROR, "; try h2_dialect: auto")
        expected = dialect.setting is not None and (is_client or not dialect.server_announces)
        if expected and not _announces(peer, dialect):
            raise Unsupported(f"its SETTINGS do not announce {name}; try h2_dialect: auto")
    elif guess := _guess_h2(peer, is_server=is_client):
        dialect = guess
    elif is_client:
        raise Unsupported(
            "its SETTINGS announce no WebTransport; if it has some, try h2_dialect: webtransport-py"
        )
    else:
        # From draft 14 a client need announce nothing, and can give all its credit by capsule.
        dialect = replace(H2_DIALECTS["draft-14"], fin_is_known=False)
    flow_control = dialect.capsules and dialect.credit
    theirs = _session_limit(peer, dialect)
    # Without capsules nothing but the connection's window bounds a session, so we do not share it.
    sessions = 1 if is_client and not dialect.capsules else _sessions(offer, theirs, is_client)
    return _negotiated(dialect, sessions, flow_control, peer)


def dialect_with_same_settings(negotiated: Negotiated) -> str | None:
    """Return the `h2_dialect` that has the same SETTINGS as this server's, and other capsules."""
    if negotiated.dialect.carriage is not Carriage.H2:
        return None
    if negotiated.dialect.name == "draft-09" and negotiated.sessions == 1:
        return "draft-15"
    return "fails-components" if negotiated.dialect.name == "draft-14" else None


def _shows_draft_15(settings: Settings) -> bool:
    """Draft 13 dropped 0x2b60, draft 14 added 0x2b66, and draft 15 took 0x2b60 back as a flag."""
    is_enabled = settings.get(Setting.H2_MAX_SESSIONS) == 1
    return is_enabled and Setting.MAX_STREAM_DATA_BIDI_REMOTE in settings


def _guess_h2(peer: Settings, *, is_server: bool) -> H2Dialect | None:
    if _shows_draft_15(peer):
        return H2_DIALECTS["draft-15"]
    if _announces(peer, H2_DIALECTS["draft-09"]):
        dialect = H2_DIALECTS["draft-09"]
    elif any(setting in peer for setting in _SESSION_LIMITS + _STREAM_LIMITS):
        dialect = H2_DIALECTS["draft-14"]
    else:
        return H2_DIALECTS["wtheaders"] if _announces(peer, H2_DIALECTS["wtheaders"]) else None
    # Up to draft 13 one setting is the limit for the bidirectional streams of both ends.
    predates_14 = (
        Setting.MAX_STREAM_DATA_BIDI in peer and Setting.MAX_STREAM_DATA_BIDI_REMOTE not in peer
    )
    # Clients of drafts 14 and 15 have the same SETTINGS. Servers differ by 0x2b60.
    fin_is_known = is_server or predates_14 or dialect.counts_sessions
    # Drafts with either format of subprotocols have these SETTINGS.
    return replace(dialect, offers=(STRINGS, TOKENS), fin_is_known=fin_is_known)


def _check_setting(server: Settings, dialect: Dialect, code: int, advice: str = "") -> None:
    if dialect.strict_setting and dialect.setting and server.get(dialect.setting, 0) > 1:
        raise ConnectionViolation(code, f"its SETTINGS_WT_ENABLED is above 1{advice}")


def _announcement(dialect: Dialect, sessions: int) -> dict[int, int]:
    if dialect.setting is None:
        return {}
    return {dialect.setting: sessions if dialect.counts_sessions else 1}


def _announces(peer: Settings, dialect: Dialect) -> bool:
    value = 0 if dialect.setting is None else peer.get(dialect.setting, 0)
    return value > 0 if dialect.counts_sessions else value == 1


def _require_extended_connect(server: Settings) -> None:
    if server.get(Setting.ENABLE_CONNECT_PROTOCOL) != 1:
        raise Unsupported("its SETTINGS announce no extended CONNECT, so no WebTransport")


def _session_limit(peer: Settings, dialect: Dialect) -> int | None:
    return peer[dialect.setting] if dialect.setting and dialect.counts_sessions else None


def _sessions(offer: Offer, theirs: int | None, is_client: bool) -> int:
    return min(offer.sessions, theirs) if is_client and theirs else offer.sessions


def _session_limits(offer: Offer) -> dict[int, int]:
    return dict(zip(_SESSION_LIMITS, (offer.data, offer.streams, offer.streams), strict=True))


def _negotiated(dialect: Dialect, sessions: int, flow_control: bool, peer: Settings) -> Negotiated:
    data, bidi, uni = (peer.get(setting, 0) for setting in _SESSION_LIMITS)
    theirs = peer.get(Setting.MAX_STREAM_DATA_BIDI, 0)
    stream_data = StreamLimits(
        unidirectional=peer.get(Setting.MAX_STREAM_DATA_UNI, 0),
        theirs=theirs,
        ours=peer.get(Setting.MAX_STREAM_DATA_BIDI_REMOTE, theirs),
    )
    return Negotiated(dialect, sessions, flow_control, data, (bidi, uni), stream_data)
