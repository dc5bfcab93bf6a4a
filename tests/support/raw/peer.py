"""What a scripted peer of either HTTP version remembers."""

from collections import defaultdict

from tests.support.raw import numbers, records


class RawPeer:
    """One connection. Methods act on the latest session unless they are given another's id.

    A server gives each request `response`, unless that is None.
    """

    #: The `:protocol` that goes with its SETTINGS.
    token = "webtransport"

    def __init__(self, is_client, response):
        self.is_client, self.response = is_client, response
        self.session = None
        #: The gateway's.
        self.settings = None
        #: These are by stream id.
        self.headers, self.resets, self.finished = {}, {}, set()
        self.data = defaultdict(bytearray)

    def capsules(self, session=None):
        return records(self.body(self.session if session is None else session))

    def sent(self, kind):
        """The numbers in each capsule of one type that the gateway has sent."""
        return [numbers(body) for each, body in self.capsules() if each == kind]

    @property
    def fields(self):
        return self.headers[self.session]

    @property
    def reset_code(self):
        """With which the gateway reset the CONNECT stream."""
        return self.resets.get(self.session)

    def _on_headers(self, stream_id, block):
        is_request = not self.is_client and stream_id not in self.headers
        self.headers[stream_id] = {bytes(k).decode(): bytes(v).decode() for k, v in block}
        if is_request and self.headers[stream_id].get(":method") == "CONNECT":
            self.session = stream_id
            if self.response:
                self.send_headers(stream_id, self.response)
