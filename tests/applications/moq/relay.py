"""A Media over QUIC relay on moq-rs, which listens only on UDP. Arguments: certificate and key."""

import asyncio
import json
import sys

import moq


async def main(cert, key):
    async with moq.Server("127.0.0.1:0", tls_cert=[cert], tls_key=[key]) as server:
        port = int(server.local_addr.rpartition(":")[2])
        print(json.dumps({"event": "listening", "port": port}), flush=True)
        await server.serve()


asyncio.run(main(*sys.argv[1:]))
