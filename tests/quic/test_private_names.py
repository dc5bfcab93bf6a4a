"""`wtproxy.quic` extends aioquic's private parts. If one moves, this says which.

An override of a name that has gone would otherwise never be called, and nothing would fail.
"""

import ast
import hashlib
import inspect
from pathlib import Path

import aioquic
import pytest
from aioquic.quic.connection import QuicConnection

import wtproxy.quic

OURS, THEIRS = Path(wtproxy.quic.__file__).parent, Path(aioquic.__file__).parent

#: Each is overridden, called, read or set.
RELIED_ON = """
__frame_handlers _ack_eliciting_sent_since_receipt _aead _assert_stream_can_send _buffer
_buffer_start _buffer_stop _cadata _cc _client_handle_certificate_verify _close_at _close_begin
_close_event _close_pending _configuration _confirm_handshake _congestion_recovery_start_time
_crypto_buffers _crypto_streams _cryptos _discard_epoch _events _final_size _flush_builder
_get_or_create_stream _handle_ack_frame _handle_max_data_frame _handle_max_stream_data_frame
_handle_padding_frame _handle_stop_sending_frame _handle_stream_frame _handshake_confirmed
_handshake_deadline _handshake_done_pending _host_cids _idle_timeout _initialize _is_chacha20
_is_client _iv _local_initial_source_connection_id _local_max_data _local_max_streams_bidi
_local_max_streams_uni _local_next_stream_id_bidi _local_next_stream_id_uni _loss _mask
_max_datagram_size _network_paths _on_ack_delivery _on_connection_limit_delivery
_on_max_stream_data_delivery _on_packets_lost _pacer _pacing_at _packet_number _packets
_parse_transport_parameters _payload_received _peer_cid
_pending _pending_eof _probe_pending _quic_logger _reliable_size _remote_max_data
_remote_max_data_used _remote_max_datagram_frame_size _remote_max_stream_data_bidi_remote
_remote_max_stream_data_uni _remote_max_streams_bidi _remote_max_streams_uni
_remote_reset_stream_at _replenish_connection_ids _report_stream_reset _retire_connection_ids
_rtt_initialized _rtt_min _send_probe _serialize_transport_parameters _server_handle_hello _spaces
_spin_bit _spin_highest_pn _state _stop_error_code _stream_id _streams _streams_queue _update_key
_update_key_requested _write_ack_frame _write_application _write_connection_limits
_write_datagram_frame _write_reset_stream_frame _write_stop_sending_frame _write_stream_frame
_write_stream_limits

_alpn_handler _client_handle_finished _client_handle_hello _client_hello _client_push_hello
_client_send_hello _cryptos_initial _handle_session_ticket _handle_tls_extensions _key_exchanges
_local_active_connection_id_limit _log_key_retired _log_key_updated _peer_token
_psk_key_exchange_mode _retry_source_connection_id _server_handle_finished _supported_groups
_update_traffic_key _verify_mode _version _write_handshake_done_frame
"""

#: We do the work of these ourselves, so any change to them must be carried over.
MIRRORED = {
    "_initialize": "0f14f9218188",
    "receive_datagram": "4b3aa9d04b37",
    "_payload_received": "1acd0a264a3d",
    "_handle_stream_frame": "d3f87b0c26fd",
    "_handle_datagram_frame": "38fb0c3c9f00",
    "datagrams_to_send": "5990def33ef4",
    "_write_application": "735954792c67",
}


def private_names(directory):
    """Return those that are read, those that are set, and those of functions."""
    read, written, functions = set(), set(), set()
    for file in directory.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.FunctionDef):
                functions.add(node.name)
            elif isinstance(node, ast.Attribute):
                name = node.attr.removeprefix("_QuicConnection")
                (read if isinstance(node.ctx, ast.Load) else written).add(name)
    return [
        {name for name in names if name.startswith("_") and not name.endswith("__")}
        for names in (read, written, functions)
    ]


def test_aioquic_has_every_private_name_that_we_rely_on():
    _, written, functions = private_names(THEIRS)
    assert set(RELIED_ON.split()) - written - functions == set()


def test_the_list_has_all_that_we_borrow_or_override_and_nothing_stale():
    (read, written, functions), listed = private_names(OURS), set(RELIED_ON.split())
    their_read, _, their_functions = private_names(THEIRS)
    borrowed = (read - written - functions) & their_read
    assert (borrowed | functions & their_functions) - listed == set()
    assert listed - read - written - functions == set()


@pytest.mark.parametrize("name", MIRRORED)
def test_what_the_burst_path_mirrors_is_unchanged(name):
    source = inspect.getsource(getattr(QuicConnection, name))
    assert hashlib.sha256(source.encode()).hexdigest()[:12] == MIRRORED[name]
