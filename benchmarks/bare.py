"""The limit: the same frames into the same JSON, with no checks, timeouts, change detection or journal."""

import asyncio
import json
import socket
import struct
import sys
import time
from binascii import a2b_hex
from pathlib import Path

import orjson
from paho.mqtt.client import CallbackAPIVersion, Client


async def poll(job, client, topic, port, origin):
    loop, period, names = asyncio.get_running_loop(), job["period"], job["names"]
    decode = a2b_hex if job["hex"] else bytes
    frames = [
        (bytes.fromhex(request), size, slice(start, stop), struct.Struct(f"{job['order']}{words}H").unpack)
        for request, size, start, stop, words in job["frames"]
    ]
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    while True:
        values = []
        for request, size, data, unpack in frames:
            writer.write(request)
            values += unpack(decode((await reader.readexactly(size))[data]))
        message = {"ts": time.time_ns() // 1_000_000, "values": dict(zip(names, values, strict=False))}
        client.publish(topic, orjson.dumps(message), qos=1)
        await asyncio.sleep(period - (loop.time() - origin) % period)


async def main(job):
    client = Client(CallbackAPIVersion.VERSION2)
    client.connect("127.0.0.1", job["broker"])
    client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    client.loop_start()
    origin = asyncio.get_running_loop().time()
    await asyncio.gather(
        *(poll(job, client, f"plc/n/d{n}/data", port, origin) for n, port in enumerate(job["ports"]))
    )


if __name__ == "__main__":
    asyncio.run(main(json.loads(Path(sys.argv[1]).read_text())))
