"""The TOML configuration that `serve`, `replay`, `backtest` and `history` share."""

import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from lpvstream import LpvstreamError
from lpvstream_services.config_table import ConfigTable
from lpvstream_services.files.text import read_text
from lpvstream_services.mqtt.settings import BrokerSettings
from lpvstream_services.plant.spec import PlantSpec

FORMAT = 1
DEFAULT_LISTEN = "127.0.0.1:8050"
_KEYS = ("format", "state_dir", "retention", "workers", "dask", "broker", "http", "plants")
_PLANT_EXAMPLE = "[plants.NAME] with inputs, outputs and sample_time below it"


@dataclass(frozen=True)
class Config:
    state_dir: Path
    broker: BrokerSettings
    http_listen: str  # HOST:PORT
    http_hosts: tuple[str, ...]  # the names that a proxy passes on
    plants: dict[str, PlantSpec]
    retention: int  # models, and drift events, kept per plant
    workers: int | None  # realizations at a time; None leaves it to the service
    dask: str | None  # the address of a scheduler that runs the realizations


def load(path: Path | str, *, need_plants: bool = True) -> Config:
    """Read a configuration file. Paths in it are relative to its folder."""
    path = Path(path)
    try:
        text = read_text(path)
    except OSError as error:
        raise LpvstreamError(f"cannot read the configuration {path}: {error.strerror}.") from None
    try:
        return parse(tomllib.loads(text), path.absolute().parent, need_plants=need_plants)
    except tomllib.TOMLDecodeError as error:
        raise LpvstreamError(
            f"{path} is not valid TOML: {error}. Text needs quotes (single ones around a backslash), "
            "and a key or table may appear only once."
        ) from None
    except RecursionError:
        raise LpvstreamError(f"{path} is nested too deeply to be a configuration.") from None
    except LpvstreamError as error:
        raise LpvstreamError(f"{path}: {error}") from None


def parse(values: dict[str, Any], base_dir: Path, *, need_plants: bool = True) -> Config:
    """Validate the tables of a configuration."""
    if values.get("format", FORMAT) != FORMAT:
        raise LpvstreamError(
            f"format is {values['format']!r}, but this release reads format {FORMAT}. "
            f"Upgrade lpvstream, or write format = {FORMAT}."
        )
    _refuse_misplaced_keys(values)
    top = ConfigTable("", values, _KEYS, base_dir)
    http = ConfigTable("http", values.get("http", {}), ("listen", "hosts"), base_dir)
    return Config(
        state_dir=top.path("state_dir", "state") or base_dir / "state",
        broker=BrokerSettings.from_table(values.get("broker"), base_dir),
        http_listen=checked_listen("http.listen", http.text("listen", DEFAULT_LISTEN) or DEFAULT_LISTEN),
        http_hosts=http.texts("hosts", "models.example.org"),
        plants=_plants(values.get("plants", {}), need_plants, base_dir),
        retention=top.count("retention", 1000),
        workers=top.count("workers", None),
        dask=_dask_address(top),
    )


def checked_listen(key: str, listen: str) -> str:
    if not _has_host_and_port(f"//{listen}"):
        raise LpvstreamError(f'{key} must be HOST:PORT, such as "{DEFAULT_LISTEN}", not {listen!r}.')
    return listen


def _has_host_and_port(address: str) -> bool:
    try:
        parts = urlsplit(address)
        return bool(parts.hostname) and parts.port is not None and not parts.path
    except ValueError:
        return False


def _dask_address(top: ConfigTable) -> str | None:
    example = "tcp://127.0.0.1:8786"
    address = top.text("dask", example)
    if address and not (address.startswith(("tcp://", "tls://")) and _has_host_and_port(address)):
        raise top.error("dask", f'must be the address of a scheduler, such as "{example}", not {address!r}.')
    return address


def _refuse_misplaced_keys(values: dict[str, Any]) -> None:
    """TOML gives a key to the table above it, which surprises whoever appends one to a file."""
    tables = {name: values.get(name) for name in ("broker", "http")}
    if isinstance(values.get("plants"), dict):
        tables |= {f"plants.{name}": table for name, table in values["plants"].items()}
    for name, table in tables.items():
        for key in ("state_dir", "retention", "workers", "dask"):
            if isinstance(table, dict) and key in table:
                raise LpvstreamError(f"{name}.{key} belongs at the top of the file, above the first table.")


def _plants(tables: object, needed: bool, base_dir: Path) -> dict[str, PlantSpec]:
    if not isinstance(tables, dict):
        raise LpvstreamError(f"plants must hold one table per plant: write {_PLANT_EXAMPLE}.")
    if needed and not tables:
        raise LpvstreamError(f"there is no plant. Add {_PLANT_EXAMPLE}.")
    for name, table in tables.items():
        if not isinstance(table, dict):
            raise LpvstreamError(f"plants.{name} is not a plant's table: write {_PLANT_EXAMPLE}.")
    return {name: PlantSpec.from_table(name, table, base_dir) for name, table in tables.items()}
