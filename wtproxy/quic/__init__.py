"""QUIC for a proxy. No other package touches aioquic's private names.

aioquic does the handshake, derives the keys and handles rare frames: `handshake` and `adapter`
extend it. Every 1-RTT packet is ours, with its acknowledgements, recovery and congestion control:

    in:   server -> connection -> packet_receiver -> frames -> stream_set -> stream
    out:  send_stream -> session_queue -> send_scheduler -> packet_builder -> protection
"""
