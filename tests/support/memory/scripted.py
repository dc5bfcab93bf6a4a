"""The scripted peers of `tests.support.raw`, on the simulated network."""

from dataclasses import dataclass, field

from aioquic.buffer import Buffer
from aioquic.quic.packet import pull_quic_header

from tests.support.raw.h2 import RawH2
from tests.support.raw.h3 import RawH3
from wtproxy.core.scheduler import Timer


@dataclass
class Script:
    """Stands for a scripted peer where `Simulation` takes a hop."""

    kind: type
    #: How the gateway is configured for this peer.
    hop: str
    options: dict = field(default_factory=dict)


def raw_h2(dialect="auto", **options):
    return Script(SimulatedH2, f"h2/{dialect}", options)


def raw_h3(**options):
    return Script(SimulatedH3, "h3", options)


class SimulatedH2(RawH2):
    """It looks to the network like a `TcpConnection`."""

    failure, abrupt, wants_input = None, False, True

    @classmethod
    def listen(cls, sim, address, peers, **options):
        def accept(source, alpn):
            peers.append(cls(False, **options))
            return peers[-1], lambda: None

        sim.tcp[address] = accept

    @classmethod
    def dial(cls, sim, address, **options):
        sim.open_tcp(peer := cls(True, **options), sim.address(), address, "h2")
        return peer

    def disconnect(self):
        self.failure = "closed by the script"
        self.on_output()

    def on_connected(self):
        pass

    def receive_eof(self):
        self.lost("the gateway closed it")

    def lost(self, failure):
        self.failure = self.failure or failure


class SimulatedH3(RawH3):
    def __init__(self, sim, is_client, address, other, **options):
        super().__init__(is_client, **options)
        self.address, self._other = address, other
        #: While this is a list, the packets that it sends go there and not to the network.
        self.withheld = None
        self._sim, self._timer = sim, Timer(sim.scheduler)

    @classmethod
    def listen(cls, sim, address, peers, **options):
        options |= {"certificate": sim.certificate.chain[0], "private_key": sim.certificate.key}
        by_source = {}

        def receive(packet, source):
            if source not in by_source:
                by_source[source] = peer = cls(sim, False, address, source, **options)
                peers.append(peer)
                first_id = pull_quic_header(Buffer(data=packet)).destination_cid
                peer.start(original_destination_connection_id=first_id)
            by_source[source]._receive(packet, source)

        sim.udp[address] = receive

    @classmethod
    def dial(cls, sim, address, **options):
        peer = cls(sim, True, sim.address(), address, cadata=sim.certificate.chain_pem, **options)
        sim.udp[peer.address] = peer._receive
        peer.start()
        peer.quic.connect((address.host, address.port), sim.now)
        peer.wake()
        return peer

    def disconnect(self):
        self._flush()
        self.quic.close(0x100)
        self._flush()

    def withhold(self, action):
        """Return the packets that `action` causes, unsent. `transmit` sends them."""
        self.withheld = packets = []
        action()
        self._flush()
        self.withheld = None
        return packets

    def transmit(self, packets):
        server = self._other if self.is_client else self.address
        for packet in packets:
            self._sim.send_packet(packet, self.address, self._other, server)

    def wake(self):
        self._sim.scheduler.last(self._flush)

    def _receive(self, packet, source):
        self.quic.receive_datagram(packet, (source.host, source.port), self._sim.now)
        self.wake()

    def _on_timer(self):
        self.quic.handle_timer(self._sim.now)
        self.wake()

    def _flush(self):
        now = self._sim.now
        (self.transmit if self.withheld is None else self.withheld.extend)(self.take_packets(now))
        if (deadline := self.quic.get_timer()) is not None:
            self._timer.start_at(max(deadline, now + 0.0001), self._on_timer)
