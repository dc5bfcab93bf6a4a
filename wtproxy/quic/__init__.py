"""aioquic made fit for a proxy. No other package touches its private names.

aioquic keeps the handshake, the keys, path validation, the checks on frames and the rules of loss
recovery. This package decides what credit to give and what to send next, and moves 1-RTT packets
in bursts:

    in:   server -> connection -> intake -> frames -> reassembly -> stream
    out:  stream -> lane -> outbox -> burst -> protection

`Handshake` extends aioquic's connection, `PacketLayer` extends that, and `Engine` that in turn.
"""
