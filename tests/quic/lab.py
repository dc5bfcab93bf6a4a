"""Bare QUIC connections, ours and stock aioquic's, on the simulated network."""

from collections import defaultdict
from functools import partial

from aioquic.buffer import Buffer
from aioquic.quic import events
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.connection import QuicConnection
from aioquic.quic.packet import pull_quic_header

from tests.support import sim_quic
from tests.support.sim_network import SimNetwork
from wtproxy.config import Address
from wtproxy.core.context import Context
from wtproxy.quic.handshake import client_configuration
from wtproxy.quic.server import Server
from wtproxy.quic.session_queue import SessionQueue

SERVER, CLIENT = Address("192.0.2.1", 443), Address("192.0.2.2", 5000)


class Received:
    """What either kind of end was told, by stream id."""

    def __init__(self):
        self.data = defaultdict(bytearray)
        self.finished = set()
        self.resets = {}
        self.datagrams = []
        self.ready = False


class Ours(Received):
    """The handler of one of our connections. It reads all that comes."""

    def __init__(self, connection):
        super().__init__()
        self.connection, connection.handler = connection, self
        self.engine = connection._adapter
        self.recovery = connection.recovery
        self.streams = connection._streams.streams
        self.failure = None
        self._queue = SessionQueue(connection.context)

    @property
    def in_flight(self):
        return self.recovery.in_flight

    def send(self, data, fin=True, queue=None):
        stream = self.connection.open(unidirectional=True)
        stream.queue = queue or stream.queue
        stream.handler = _Reader(self, stream)
        stream.write(data, fin)
        return stream.id

    def send_datagram(self, payload):
        self.connection.send_datagram(self._queue, payload)

    def update_keys(self):
        self.connection._sender.keys.update()

    def on_quic_ready(self):
        self.ready = True

    def on_quic_stream(self, stream):
        stream.handler = _Reader(self, stream)
        stream.release()

    def on_quic_datagram(self, payload):
        self.datagrams.append(payload)

    def on_quic_streams_allowed(self):
        pass

    def on_quic_closed(self, failure):
        self.failure = failure


class _Reader:
    def __init__(self, end, stream):
        self._end, self._stream = end, stream

    def on_quic_data(self, data, fin):
        self._end.data[self._stream.id] += data
        self._stream.consume(len(data))
        if fin:
            self._end.finished.add(self._stream.id)

    def on_quic_reset(self, code, reliable_size, final_size):
        self._end.resets[self._stream.id] = code

    def on_quic_stop(self, code):
        self._stream.reset(code)

    def on_quic_progress(self):
        pass


class Stock(Received):
    """aioquic as it is shipped. Setting `address` is what a NAT does."""

    def __init__(self, lab, address, configuration):
        super().__init__()
        self.address = address
        self.engine = (
            QuicConnection(configuration=configuration) if configuration.is_client else None
        )
        self._lab, self._configuration = lab, configuration
        self._timer = lab.context.timer()
        self._silent = False
        lab.udp[address] = self.receive

    @property
    def close_code(self):
        return self.engine._close_event and self.engine._close_event.error_code

    @property
    def in_flight(self):
        return self.engine._loss.bytes_in_flight

    def send(self, data, fin=True):
        stream_id = self.engine.get_next_available_stream_id(is_unidirectional=True)
        self.engine.send_stream_data(stream_id, data, fin)
        self.wake()
        return stream_id

    def send_datagram(self, payload):
        self.engine.send_datagram_frame(payload)
        self.wake()

    def update_keys(self):
        self.engine.request_key_update()

    def move(self, address):
        del self._lab.udp[self.address]
        self.address, self._lab.udp[address] = address, self.receive

    def silence(self):
        """It goes on reading, and leaves the sending to the test."""
        self._silent = True

    def receive(self, packet, source):
        if self.engine is None:
            first_id = pull_quic_header(Buffer(data=packet)).destination_cid
            self.engine = QuicConnection(
                configuration=self._configuration, original_destination_connection_id=first_id
            )
        self.engine.receive_datagram(packet, source, self._lab.now)
        self.wake()

    def wake(self):
        self._lab.scheduler.last(self._work)

    def _work(self):
        lab = self._lab
        while event := self.engine.next_event():
            self._note(event)
        if not self._silent:
            for packet, destination in self.engine.datagrams_to_send(lab.now):
                lab.send_packet(packet, self.address, destination, SERVER)
            if (deadline := self.engine.get_timer()) is not None:
                self._timer.start_at(max(deadline, lab.now + 1e-4), self._on_timer)

    def _on_timer(self):
        self.engine.handle_timer(self._lab.now)
        self.wake()

    def _note(self, event):
        match event:
            case events.HandshakeCompleted():
                self.ready = True
            case events.StreamDataReceived():
                self.data[event.stream_id] += event.data
                if event.end_stream:
                    self.finished.add(event.stream_id)
            case events.StreamReset():
                self.resets[event.stream_id] = event.error_code
            case events.DatagramFrameReceived():
                self.datagrams.append(event.data)


class Lab(SimNetwork):
    """It is also the porter of our server. `passes` may be set to drop chosen packets."""

    def __init__(self, certificate, seed=0, **context):
        super().__init__(seed)
        self.context = Context(self.scheduler, **context)
        self.certificates = {None: certificate}
        self.under_load = self.is_full = False
        self.server = None
        self.accepted = []
        #: (packet, source, destination) of all that was sent.
        self.packets = []
        self.passes = lambda packet, source: True

    def send_packet(self, packet, source, destination, server):
        self.packets.append((packet, source, destination))
        if self.passes(packet, source):
            super().send_packet(packet, source, destination, server)

    def sent_by(self, address):
        return [packet for packet, source, _ in self.packets if source == address]

    def identity(self, server_name):
        return self.certificates.get(server_name, self.certificates[None])

    def source_of(self, path):
        return path[0][0]

    def admits(self, path):
        return not self.is_full

    def accept(self, connection, path):
        self.accepted.append(Ours(connection))

    def our_server(self, ids=None):
        def send(packets, path):
            for packet in packets:
                self.send_packet(packet, SERVER, Address(*path[0]), SERVER)

        self.server = server = Server(self, send, ids)
        self.udp[SERVER] = partial(self._serve, server)
        return server

    def _serve(self, server, packet, source):
        server.receive([packet], ((source.host, source.port), ()), self.now)

    def our_client(self, name="localhost", ca=None):
        configuration = client_configuration(self.context, name, ca or self._trusted.decode())
        return Ours(sim_quic.connect(self, self.context, configuration, CLIENT, SERVER))

    def stock_server(self, **options):
        certificate = self.certificates[None]
        options |= {"certificate": certificate.chain[0], "private_key": certificate.key}
        return Stock(self, SERVER, _stock_configuration(is_client=False, **options))

    def stock_client(self, name="localhost", address=CLIENT, **options):
        options |= {"server_name": name, "cadata": self._trusted}
        client = Stock(self, address, _stock_configuration(is_client=True, **options))
        client.engine.connect(SERVER, self.now)
        client.wake()
        return client

    def pair(self, client="stock", server="ours", **options):
        """Return both ends of a new connection, at rest. `options` configure the stock ones."""
        far = self.our_server() if server == "ours" else self.stock_server(**options)
        near = self.our_client() if client == "ours" else self.stock_client(**options)
        self.until(lambda: near.engine._handshake_confirmed)
        self.settle()
        return near, self.accepted[-1] if server == "ours" else far

    @property
    def _trusted(self):
        return b"".join(each.chain_pem for each in self.certificates.values())


def _stock_configuration(**options):
    return QuicConfiguration(
        alpn_protocols=["h3"], max_datagram_frame_size=65535, reliable_stream_reset=True, **options
    )
