"""MQTT: where the broker is, connecting to it, and the embedded one."""

from lpvstream_services.mqtt.client import connect
from lpvstream_services.mqtt.errors import BrokerError
from lpvstream_services.mqtt.settings import BrokerSettings

__all__ = ["BrokerError", "BrokerSettings", "connect"]
