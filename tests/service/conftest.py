import pytest

from support.broker import Peer, mosquitto  # noqa: F401
from support.forked import Forked
from support.service import Site


@pytest.fixture
def site(tmp_path):
    site = Site(tmp_path, Forked)
    yield site
    site.close()


@pytest.fixture
def peer(mosquitto):  # noqa: F811
    with Peer(mosquitto.port) as peer:
        yield peer
