"""Where the `wtproxy` command begins."""

import signal
import sys

from wtproxy.ops.signals import DEFERRED_SIGNALS


def main() -> int:
    if sys.argv[1:2] == ["run"]:
        signal.pthread_sigmask(signal.SIG_BLOCK, DEFERRED_SIGNALS)
    from wtproxy import cli

    return cli.main()


if __name__ == "__main__":
    sys.exit(main())
