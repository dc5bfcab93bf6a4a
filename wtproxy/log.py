"""Log events: a name and fields. `wtproxy.ops.logs` decides how they are written."""

import logging

logger = logging.getLogger("wtproxy")


def info(event: str, **fields: object) -> None:
    logger.info(event, extra={"fields": fields})


def warning(event: str, **fields: object) -> None:
    logger.warning(event, extra={"fields": fields})


def bug(where: str) -> None:
    """Record the exception being handled, which is our fault and no peer's."""
    logger.exception("internal_error", extra={"fields": {"where": where}})
