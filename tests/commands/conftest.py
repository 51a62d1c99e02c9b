from support.broker import mosquitto
from support.commands import lpvstream

__all__ = ["lpvstream", "mosquitto"]
