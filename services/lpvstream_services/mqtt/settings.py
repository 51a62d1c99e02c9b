"""The `[broker]` table: address and credentials."""

import ipaddress
import os
import ssl
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn, Self
from urllib.parse import urlsplit

from lpvstream import LpvstreamError
from lpvstream_services.config_table import ConfigTable
from lpvstream_services.files.text import read_text

DEFAULT_URL = "mqtt://127.0.0.1:1883"
_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}
_PROTOCOLS = ("3.1.1", "5")
_TLS_KEYS = ("ca_file", "cert_file", "key_file")
_KEYS = ("url", "protocol", "embedded", "client_id", "username", "password_env", "password_file", *_TLS_KEYS)
_WHERE_PASSWORDS_GO = "Name an environment variable in password_env, or a file in password_file."


@dataclass(frozen=True)
class BrokerSettings:
    """Holds no secret: the password and the key are read at each connection, so they can be rotated."""

    host: str = "127.0.0.1"
    port: int = 1883
    tls: bool = False
    websocket_path: str | None = None  # None for plain MQTT
    protocol: str | None = None  # None: 3.1.1, unless the broker takes only 5
    embedded: bool = False  # whether `serve` starts this broker itself
    client_id: str | None = None  # the service's; other commands must not take over its session
    username: str | None = None
    password_env: str | None = None
    password_file: Path | None = None
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None

    @classmethod
    def from_url(cls, url: str) -> Self:
        return cls.from_table({"url": url}, Path())

    @classmethod
    def from_table(cls, values: object, base_dir: Path) -> Self:
        """Validate a `[broker]` table. None, for a table left out, gives the embedded broker."""
        if values is None:
            return cls(embedded=True)
        if isinstance(values, dict) and "password" in values:
            raise LpvstreamError(f"broker.password may not stand in the file. {_WHERE_PASSWORDS_GO}")
        table = ConfigTable("broker", values, _KEYS, base_dir)
        settings = cls(
            *_address(table),
            protocol=_protocol(table, values),
            embedded=table.flag("embedded"),
            client_id=table.text("client_id", "lpvstream-site1"),
            username=table.text("username", "lpvstream"),
            password_env=table.text("password_env", "MQTT_PASSWORD"),
            password_file=table.path("password_file", "password.txt"),
            ca_file=table.path("ca_file", "ca.pem"),
            cert_file=table.path("cert_file", "client.pem"),
            key_file=table.path("key_file", "client.key"),
        )
        settings._refuse_contradictions(table)
        return settings

    @property
    def url(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        scheme = ("ws" if self.websocket_path else "mqtt") + "s" * self.tls
        return f"{scheme}://{host}:{self.port}{self.websocket_path or ''}"

    @property
    def is_loopback(self) -> bool:
        return is_loopback(self.host)

    def password(self) -> str | None:
        if self.password_env:
            if not os.environ.get(self.password_env):
                # Not named in the message, in case the password itself was written there.
                raise LpvstreamError(
                    "broker.password_env names an environment variable that is not set, or is empty."
                )
            return os.environ[self.password_env]
        if self.password_file:
            try:
                password = read_text(self.password_file).rstrip("\n")
            except OSError as error:
                raise LpvstreamError(
                    f"cannot read broker.password_file {self.password_file}: {error.strerror}."
                ) from None
            if not password:
                raise LpvstreamError(f"broker.password_file {self.password_file} is empty.")
            return password
        return None

    def tls_context(self) -> ssl.SSLContext | None:
        """A context that verifies the broker's certificate and name. No setting turns that off."""
        if not self.tls:
            return None
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
        except OSError as error:
            raise LpvstreamError(
                f"cannot use broker.ca_file {self.ca_file}: {error.strerror}. It must hold PEM certificates."
            ) from None
        if self.cert_file:
            try:
                context.load_cert_chain(self.cert_file, self.key_file, password=_refuse_passphrase)
            except OSError as error:
                raise LpvstreamError(
                    f"cannot use broker.cert_file {self.cert_file} with broker.key_file "
                    f"{self.key_file or '(left out)'}: {error.strerror}. "
                    "They must be a PEM certificate and its own key."
                ) from None
        return context

    def _refuse_contradictions(self, table: ConfigTable) -> None:
        for key in _TLS_KEYS:
            if getattr(self, key) and not self.tls:
                raise table.error(key, "has no effect without TLS. Start broker.url with mqtts:// or wss://.")
        if self.key_file and not self.cert_file:
            raise table.error("key_file", "needs its certificate. Add cert_file.")
        if self.password_env and self.password_file:
            raise table.error("password_env", "and broker.password_file are both set. Keep one.")
        if (self.password_env or self.password_file) and not self.username:
            raise table.error("username", "is missing, and MQTT sends no password without one.")
        if self.client_id and (set(self.client_id) & set("/+#") or not self.client_id.isprintable()):
            raise table.error("client_id", "becomes part of a topic. Leave out /, + and #.")
        if self.embedded and self.protocol == "5":
            raise table.error("embedded", "speaks only MQTT 3.1.1. Leave out broker.protocol.")
        if self.embedded and (self.tls or self.username or self.websocket_path or self.host != "127.0.0.1"):
            raise table.error(
                "embedded",
                "has neither TLS nor passwords, so its url must be mqtt://127.0.0.1:PORT, with no username. "
                "To serve other machines, run a broker such as Mosquitto.",
            )


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _protocol(table: ConfigTable, values: Any) -> str | None:
    protocol = None if "protocol" not in values else str(values["protocol"]).removesuffix(".0")
    if protocol not in (None, *_PROTOCOLS):
        raise table.error("protocol", 'must be "3.1.1" or "5".')
    return protocol


def _address(table: ConfigTable) -> tuple[str, int, bool, str | None]:
    url = table.text("url", DEFAULT_URL)
    if url is None:
        raise table.error("url", f'is missing. Add url = "{DEFAULT_URL}", or leave [broker] out.')
    if "@" in url:
        raise table.error("url", f"may not hold credentials. Set username. {_WHERE_PASSWORDS_GO}")
    malformed = table.error(
        "url",
        f"must be mqtt://HOST:PORT or mqtts://HOST:PORT, such as {DEFAULT_URL}, "
        "or for WebSockets ws:// or wss://HOST:PORT/PATH.",
    )
    try:
        parts = urlsplit(url.strip())
        port = parts.port
        (parts.hostname or "").encode("idna")
    except ValueError:
        raise malformed from None
    if parts.scheme not in _PORTS or not parts.hostname or parts.query or port == 0:
        raise malformed
    path = (parts.path or "/mqtt") if parts.scheme in ("ws", "wss") else None
    if parts.path.strip("/") and not (path and path.isascii() and path.isprintable() and " " not in path):
        raise malformed
    return parts.hostname, port or _PORTS[parts.scheme], parts.scheme in ("mqtts", "wss"), path


def _refuse_passphrase() -> NoReturn:
    raise LpvstreamError("broker.key_file has a passphrase. Write a copy without one with `openssl pkey`.")
