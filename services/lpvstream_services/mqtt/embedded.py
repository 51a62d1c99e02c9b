"""The embedded broker: loopback only, and nothing on disk."""

import contextlib
import logging
from collections.abc import Iterator

from lpvstream._errors import LpvstreamError
from lpvstream_services.interrupts import children_ignore_interrupts
from lpvstream_services.mqtt.settings import BrokerSettings

_HOST = "127.0.0.1"  # iotcore's default is every interface
_MAX_PAYLOAD = 64 * 2**20  # above the decoders' limit, so that it is they who refuse, and say why


@contextlib.contextmanager
def embedded_broker(port: int) -> Iterator[BrokerSettings]:
    """Run a broker in a child process, which ends with the block or with this process."""
    import iotcore

    logging.getLogger("iotcore").setLevel(logging.WARNING)
    broker = iotcore.Broker(port=port, listen=_HOST, max_payload_size=_MAX_PAYLOAD)
    try:
        with children_ignore_interrupts():
            broker.start(timeout=60)
    except (OSError, RuntimeError) as error:
        raise LpvstreamError(
            f"cannot start the embedded broker on {_HOST}:{port}: {error}. To use a broker that runs there, "
            f'add [broker] with url = "mqtt://{_HOST}:{port}". For another port, also set embedded = true.'
        ) from None
    try:
        yield BrokerSettings(_HOST, port)
    finally:
        broker.stop()
