"""An LIS made of python-hl7. It prints the hash of each message, and its replies never vary."""

import asyncio
import hashlib

import hl7
from hl7.mllp import start_hl7_server


async def receive(reader, writer):
    try:
        while True:
            block = await reader.readblock()
            print("received", hashlib.sha256(block).hexdigest(), flush=True)
            ack = hl7.parse(block).create_ack(message_id="fixed")
            ack["MSH.7"] = "20260102030405"
            writer.writemessage(ack)
            await writer.drain()
    except asyncio.IncompleteReadError:
        writer.close()


async def main():
    async with await start_hl7_server(receive, host="127.0.0.1", port=0) as server:
        host, port = server.sockets[0].getsockname()
        print(f"listening on {host}:{port}", flush=True)
        await server.serve_forever()


asyncio.run(main())
