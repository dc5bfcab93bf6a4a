"""Where the `wtproxy` command begins."""

import signal
import sys


def main() -> int:
    if sys.argv[1:2] == ["run"]:
        # These would end a process that is still loading. They wait until the gateway is ready.
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGHUP, signal.SIGUSR2})
    from wtproxy import cli

    return cli.main()


if __name__ == "__main__":
    sys.exit(main())
