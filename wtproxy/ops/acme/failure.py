"""Why there is no new certificate."""

_LONGEST_ERROR = 600


class OrderFailed(Exception):
    """`check` tells the operator what to look at. `error` may be the authority's own text."""

    def __init__(
        self, error: str, check: str, *, retry_after: float = 0.0, is_outage: bool = False
    ) -> None:
        super().__init__(error[:_LONGEST_ERROR])
        self.check = check
        #: The seconds that the authority asked us to wait.
        self.retry_after = retry_after
        #: Whether the authority was never reached, so that none of its rate limits was touched.
        self.is_outage = is_outage
