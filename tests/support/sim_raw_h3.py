"""A scripted HTTP/3 peer: literal frames on stock aioquic's QUIC, and stock QPACK."""

import pylsqpack
from aioquic.buffer import Buffer
from aioquic.quic import events
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.connection import QuicConnection
from aioquic.quic.logger import QuicLogger
from aioquic.quic.packet import pull_quic_header

from tests.support import sim_raw as raw
from wtproxy.core.scheduler import Timer

SESSION_GONE, BUFFERED_STREAM_REJECTED = 0x170D7B68, 0x3994BD84
REQUEST_REJECTED, REQUEST_CANCELLED, MESSAGE_ERROR = 0x10B, 0x10C, 0x10E

BASE = {0x08: 1, 0x33: 1}
LIMITS = {0x2B61: 1 << 24, 0x2B64: 100, 0x2B65: 100}
DRAFT_02 = {**BASE, 0x2B603742: 1}
DRAFT_14 = {**BASE, 0x14E9CD29: 100, **LIMITS}
DRAFT_15 = {**BASE, 0x2C7CF000: 1, **LIMITS}
#: The transport parameter's ids.
RESET_AT, EARLIER_RESET_AT = 0x1D, 0x17F7586D2CB571


def h3_code(application_code):
    return 0x52E4A40FA8DB + application_code + application_code // 0x1E


class _EarlierDraft(QuicConnection):
    def _serialize_transport_parameters(self):
        return b"".join(
            raw.capsule(EARLIER_RESET_AT if kind == RESET_AT else kind, data=value)
            for kind, value in raw.records(super()._serialize_transport_parameters())
        )


class RawH3(raw.RawPeer):
    """`reset_at` is the id under which it offers RESET_STREAM_AT, if it does.

    With `settings` None it sends none until `send_settings`. `quic` goes to its configuration.
    """

    flow_control_error, malformed, refused = 0x045D4487, MESSAGE_ERROR, REQUEST_REJECTED

    def __init__(
        self, world, is_client, settings=DRAFT_14, response=raw.OK, reset_at=RESET_AT, **quic
    ):
        super().__init__(world, is_client, response)
        self.stops, self.datagrams = {}, []
        #: The code with which the connection was closed.
        self.failure = None
        #: While this is a list, the packets that it sends go there and not to the network.
        self.withheld = None
        self._own_settings = settings
        self._class = _EarlierDraft if reset_at == EARLIER_RESET_AT else QuicConnection
        self._timer, self._log = Timer(world.scheduler), QuicLogger()
        self._configuration = QuicConfiguration(
            alpn_protocols=["h3"],
            is_client=is_client,
            reliable_stream_reset=reset_at is not None,
            quic_logger=self._log,
            server_name="localhost",
            cadata=world.certificate.chain_pem,
            certificate=None if is_client else world.certificate.chain[0],
            private_key=None if is_client else world.certificate.key,
            **{"max_datagram_frame_size": 65535, "max_datagram_size": 1452, **quic},
        )

    @classmethod
    def listen(cls, world, address, peers, **options):
        by_source = {}

        def receive(packet, source):
            if source not in by_source:
                peers.append(peer := by_source.setdefault(source, cls(world, False, **options)))
                first_id = pull_quic_header(Buffer(data=packet)).destination_cid
                peer._start(address, source, original_destination_connection_id=first_id)
            by_source[source]._receive(packet, source)

        world.udp[address] = receive

    def dial(self, address):
        self._start(self.world.address(), address)
        self.world.udp[self._own] = self._receive
        self.quic.connect((address.host, address.port), self.world.now)
        self.wake()

    # For a script. One that calls `quic` itself must `wake`.

    def send_settings(self, settings):
        self.control = self.quic.get_next_available_stream_id(True)
        pairs = (number for pair in settings.items() for number in pair)
        self.write(self.control, b"\x00" + raw.capsule(0x04, *pairs))

    def send_headers(self, stream_id, fields):
        block = [(name.encode(), value.encode()) for name, value in fields]
        self.write(stream_id, raw.capsule(0x01, data=pylsqpack.Encoder().encode(0, block)[1]))

    def new_id(self):
        self.write(stream_id := self.quic.get_next_available_stream_id(), b"")
        return stream_id

    def request(self, fields):
        self.session = self.new_id()
        self.send_headers(self.session, fields)
        return self.session

    def send(self, data, *, fin=False, session=None, size=16384):
        """Write to the CONNECT stream, in DATA frames of `size` bytes."""
        frames = (raw.capsule(0x00, data=data[i : i + size]) for i in range(0, len(data), size))
        self.write(self.session if session is None else session, b"".join(frames), fin=fin)

    def abort(self, code=REQUEST_CANCELLED):
        self.reset(self.session, code)

    def go_away(self):
        self.write(self.control, raw.capsule(0x07, self.session + 4))

    def disconnect(self):
        self._flush()
        self.quic.close(0x100)
        self._flush()

    def header(self, unidirectional=False):
        return raw.varints(0x54 if unidirectional else 0x41, self.session)

    def open(self, data=b"", *, unidirectional=False, header=None):
        stream_id = self.quic.get_next_available_stream_id(unidirectional)
        self.write(stream_id, (self.header(unidirectional) if header is None else header) + data)
        return stream_id

    def write(self, stream_id, data, *, fin=False):
        self.quic.send_stream_data(stream_id, data, fin)
        self.wake()

    def reset(self, stream_id, code, reliable_size=0):
        if reliable_size:
            self.quic.reset_stream_at(stream_id, code, reliable_size)
        else:
            self.quic.reset_stream(stream_id, code)
        self.wake()

    def stop(self, stream_id, code):
        self.quic.stop_stream(stream_id, code)
        self.wake()

    def send_datagram(self, payload):
        self.quic.send_datagram_frame(raw.varints(self.session // 4) + payload)
        self.wake()

    def withhold(self, action):
        """Return the packets that `action` causes, unsent. `transmit` sends them."""
        self.withheld = packets = []
        action()
        self._flush()
        self.withheld = None
        return packets

    def transmit(self, packets):
        server = self._other if self.is_client else self._own
        for packet in packets:
            self.world.send_packet(packet, self._own, self._other, server)

    def body(self, session):
        return b"".join(body for kind, body in raw.records(self.data[session]) if kind == 0x00)

    @property
    def streams(self):
        """What the gateway has sent on the streams that it opened, after their headers."""
        headers = {i: self.header(bool(i & 2)) for i in self.data if i % 2 == self.is_client}
        return {i: self.data[i][len(h) :] for i, h in headers.items() if self.data[i].startswith(h)}

    def frames(self, *kinds):
        """The QUIC frames received, as qlog has them."""
        return [
            frame
            for event in self._log.to_dict()["traces"][0]["events"]
            if event["name"] == "quic:packet_received"
            for frame in event["data"]["frames"]
            if frame["frame_type"] in kinds
        ]

    @property
    def transport_parameters(self):
        return dict(raw.records(dict(self.quic.tls.received_extensions)[0x39]))

    # For the network.

    def wake(self):
        self.world.scheduler.last(self._flush)

    def _start(self, own, other, **options):
        self._own, self._other = own, other
        self.quic = self._class(configuration=self._configuration, **options)

    def _receive(self, packet, source):
        self.quic.receive_datagram(packet, (source.host, source.port), self.world.now)
        self.wake()

    def _on_timer(self):
        self.quic.handle_timer(self.world.now)
        self.wake()

    def _flush(self):
        while event := self.quic.next_event():
            self._on_event(event)
        while packets := [packet for packet, _ in self.quic.datagrams_to_send(self.world.now)]:
            (self.transmit if self.withheld is None else self.withheld.extend)(packets)
        if (deadline := self.quic.get_timer()) is not None:
            self._timer.start_at(max(deadline, self.world.now + 0.0001), self._on_timer)

    def _on_event(self, event):
        match event:
            case events.HandshakeCompleted() if self._own_settings is not None:
                self.send_settings(self._own_settings)
            case events.StreamDataReceived():
                self._on_data(event.stream_id, event.data)
                if event.end_stream:
                    self.finished.add(event.stream_id)
            case events.StreamReset():
                self.resets[event.stream_id] = event.error_code
            case events.StopSendingReceived():
                self.stops[event.stream_id] = event.error_code
            case events.DatagramFrameReceived():
                self.datagrams.append(event.data)
            case events.ConnectionTerminated():
                self.failure = event.error_code

    def _on_data(self, stream_id, more):
        data = self.data[stream_id]
        data += more
        if stream_id & 2 and data[:1] == b"\x00" and (frames := raw.records(data[1:])):
            pairs = raw.numbers(frames[0][1])
            self.settings = dict(zip(pairs[::2], pairs[1::2], strict=True))
        elif stream_id % 4 == 0 and stream_id not in self.headers and data[:1] == b"\x01":
            for _, block in raw.records(data)[:1]:
                self._on_headers(stream_id, pylsqpack.Decoder(0, 0).feed_header(0, block)[1])
