"""Serves the page, and trades a password for a token. Run it as `python issuer.py PORT`."""

import hmac
import os
import sys
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qsl

import jwt

SECRET = os.environ["TOKEN_SECRET"]
PASSWORD = os.environ["DEMO_PASSWORD"]  # in place of your own accounts
ROOMS = {"guest": ["lobby"], "member": ["lobby", "club"]}


class Issuer(BaseHTTPRequestHandler):
    def do_GET(self):
        self.answer(200, "text/html", Path(__file__).with_name("index.html").read_text())

    def do_POST(self):
        size = min(int(self.headers.get("content-length", 0)), 4096)
        form = dict(parse_qsl(self.rfile.read(size).decode()))
        user, password = form.get("user"), form.get("password", "")
        if user in ROOMS and hmac.compare_digest(password.encode(), PASSWORD.encode()):
            claims = {"sub": user, "aud": "rooms", "exp": int(time.time()) + 60}
            self.answer(200, "text/plain", jwt.encode(claims | {"rooms": ROOMS[user]}, SECRET))
        else:
            self.answer(401, "text/plain", "Wrong user or password")

    def answer(self, status, kind, text):
        self.send_response(status)
        self.send_header("content-type", kind)
        self.send_header("cache-control", "no-store")
        self.end_headers()
        self.wfile.write(text.encode())


server = ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), Issuer)
print("listening on", server.server_port, flush=True)
server.serve_forever()
