"""The names under which the dashboard answers."""

import asyncio

import pytest

from lpvstream_services.dashboard import Fleet, serve_http
from support.broker import free_port


@pytest.mark.parametrize("hosts", [(), ("Models.example",)])
async def test_on_loopback_no_other_name_is_answered(hosts):
    port, stop = free_port(), asyncio.Event()
    serving = asyncio.create_task(serve_http(Fleet(), f"127.0.0.1:{port}", stop, lambda: None, hosts))
    await asyncio.sleep(0)

    async def is_answered(host):
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        writer.write(f"GET /data/fleet HTTP/1.1\r\nHost: {host}\r\n\r\n".encode())
        line = await reader.readline()
        writer.close()
        return b" 200 " in line

    ours = ["localhost", f"LOCALHOST:{port}", f"127.0.0.1:{port}", f"[::1]:{port}"] + [
        "models.example"
    ] * len(hosts)
    asked = {*ours, "models.example", f"other.example:{port}", "127.0.0.1.example", "localhost.example", "["}
    assert {host for host in asked if await is_answered(host)} == set(ours)
    stop.set()
    await serving
