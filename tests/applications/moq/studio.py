"""Publishes `camera` with moq-rs, and checks that a viewer republishes it intact as `mirror`.

Arguments: the relay's URL, the CA's file, and how many groups to send.
"""

import asyncio
import json
import random
import sys

import moq

#: A key frame, and the smaller ones that follow it in its group.
FRAME_SIZES = [60_000, 3000, 3000, 1]


async def main(url, ca, groups):
    async with moq.Client(url, tls_roots=[ca], reconnect=False) as client:
        broadcast = client.create_broadcast("camera")
        track = broadcast.publish_track("video")
        broadcast.announce()
        mirror = await (await client.announced_broadcast("mirror")).subscribe_track("video")
        intact = 0
        # One group at a time, since a relay may skip a group that a newer one has overtaken.
        for _ in range(int(groups)):
            sent, group = [random.randbytes(size) for size in FRAME_SIZES], track.append_group()
            for payload in sent:
                group.write_frame(payload)
            group.finish()
            intact += [frame.payload async for frame in await mirror.next_group()] == sent
        print(json.dumps({"event": "result", "intact": intact}), flush=True)
        await client.session.closed()


asyncio.run(main(*sys.argv[1:]))
