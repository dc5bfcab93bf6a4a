"""aioquic made fit for a proxy. No other package touches its private names.

aioquic keeps the handshake, packet protection, frame parsing, reassembly, loss recovery and
congestion control. This package decides what credit to give and what to send next.
"""
