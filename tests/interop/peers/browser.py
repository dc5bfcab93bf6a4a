"""Run checks.mjs in a headless browser, which pins the server's certificate by its hash."""

import argparse
import hashlib
import json
import os
import ssl
import subprocess
import threading
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

HERE = Path(__file__).parent
#: Ends a browser whose test has gone without stopping it.
LIFETIME = 120

# No name resolves but loopback's, so nothing leaves the machine.
CHROMIUM_FLAGS = (
    "--headless",
    "--disable-gpu",
    "--no-first-run",
    "--disable-sync",
    "--disable-background-networking",
    "--disable-component-update",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE 127.0.0.1, EXCLUDE ::1",
)

# Background traffic goes to a dead proxy on loopback, which loopback targets bypass.
FIREFOX_PREFS = {
    "network.proxy.type": 1,
    "network.proxy.http": "127.0.0.1",
    "network.proxy.http_port": 9,
    "network.proxy.ssl": "127.0.0.1",
    "network.proxy.ssl_port": 9,
    "network.proxy.failover_direct": False,
    "network.proxy.allow_bypass": False,
    "network.dns.native-is-localhost": True,
    "network.dns.native_https_query": False,
    "network.trr.mode": 5,
    "network.captive-portal-service.enabled": False,
    "network.connectivity-service.enabled": False,
    "datareporting.policy.dataSubmissionEnabled": False,
    "browser.shell.checkDefaultBrowser": False,
}


def chromium_options(profile: Path) -> list[str]:
    options = [*CHROMIUM_FLAGS, f"--user-data-dir={profile}"]
    if os.geteuid() == 0:  # Chromium refuses to start its sandbox as root
        options.append("--no-sandbox")
    return options


def firefox_options(profile: Path) -> list[str]:
    lines = (f'user_pref("{name}", {json.dumps(value)});' for name, value in FIREFOX_PREFS.items())
    (profile / "user.js").write_text("\n".join(lines))
    return ["--headless", "--no-remote", "--profile", str(profile)]


BROWSERS = {"chromium": chromium_options, "firefox": firefox_options}


def serve_page(job: dict) -> str:
    """Serve the page that does `job`, print the result that it posts, and return its URL."""
    files = {
        "/": ("text/html", (HERE / "page.html").read_bytes()),
        "/checks.mjs": ("text/javascript", (HERE / "checks.mjs").read_bytes()),
        "/job": ("application/json", json.dumps(job).encode()),
    }

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            if self.path not in files:
                self.send_error(HTTPStatus.NOT_FOUND)
                return
            content_type, body = files[self.path]
            self.send_response(HTTPStatus.OK)
            self.send_header("Content-Type", content_type)
            self.end_headers()
            self.wfile.write(body)

        def do_POST(self) -> None:
            print(self.rfile.read(int(self.headers["Content-Length"])).decode(), flush=True)
            self.send_response(HTTPStatus.NO_CONTENT)
            self.end_headers()

    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return f"http://127.0.0.1:{server.server_port}/"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("browser", choices=BROWSERS)
    parser.add_argument("executable")
    parser.add_argument("url")
    parser.add_argument("--cert", type=Path, required=True)
    parser.add_argument("--checks", required=True, help="names, separated by commas")
    parser.add_argument("--timeout", type=float, required=True, help="seconds a check")
    parser.add_argument("--protocol", action="append", default=[], help="a subprotocol to offer")
    arguments = parser.parse_args()

    der = ssl.PEM_cert_to_DER_cert(arguments.cert.read_text())
    page = serve_page(
        {
            "url": arguments.url,
            "hash": list(hashlib.sha256(der).digest()),
            "protocols": arguments.protocol,
            "checks": arguments.checks.split(","),
            "timeout": arguments.timeout,
        }
    )
    # The working directory is the test's, which outlasts the kill that ends this process.
    profile = Path("profile").resolve()
    profile.mkdir()
    subprocess.run(
        [arguments.executable, *BROWSERS[arguments.browser](profile), page],
        env={**os.environ, "HOME": str(profile)},
        stdout=subprocess.DEVNULL,
        timeout=LIFETIME,
    )


if __name__ == "__main__":
    main()
