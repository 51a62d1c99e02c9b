import re

import pytest

from lpvstream._errors import LpvstreamError
from lpvstream_services import config

PLANT = '[plants.a]\ninputs = ["u"]\noutputs = ["y"]\nsample_time = 1.0\n'
URL = '[broker]\nurl = "mqtt://127.0.0.1"\n'


def load(tmp_path, text, encoding="utf-8"):
    (tmp_path / "c.toml").write_bytes(text.encode(encoding))
    return config.load(tmp_path / "c.toml")


def test_the_defaults_stay_on_loopback(tmp_path):
    loaded = load(tmp_path, PLANT)
    assert (loaded.broker.embedded, loaded.broker.url) == (True, "mqtt://127.0.0.1:1883")
    assert loaded.http_listen == "127.0.0.1:8050"
    assert loaded.state_dir == tmp_path / "state"


def test_paths_are_relative_to_the_file(tmp_path):
    text = (
        'format = 1\nstate_dir = "s"\n[broker]\nurl = "mqtts://[::1]"\nca_file = "/ca.pem"\ncert_file = "c"\n'
    )
    loaded = load(tmp_path, text + PLANT)
    assert (loaded.state_dir, loaded.broker.cert_file) == (tmp_path / "s", tmp_path / "c")
    assert str(loaded.broker.ca_file) == "/ca.pem"
    assert (loaded.broker.url, loaded.broker.embedded) == ("mqtts://[::1]:8883", False)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_from_windows_editors(tmp_path, encoding):
    loaded = load(tmp_path, PLANT.replace('"y"', '"°C"').replace("\n", "\r\n"), encoding)
    assert loaded.plants["a"].signals.outputs == ("°C",)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "there is no plant. Add [plants.NAME]"),
        ("state_dir = state\n", "not valid TOML: Invalid value (at line 1"),
        ("format = 2\nnew_key = 1\n" + PLANT, "format is 2, but this release reads format 1"),
        ('statedir = "s"\n' + PLANT, "statedir is not a known key. Did you mean 'state_dir'?"),
        (PLANT.replace("plants", "plant"), "Did you mean 'plants'?"),
        (PLANT + 'state_dir = "s"\n', "plants.a.state_dir belongs at the top of the file"),
        (PLANT + "windw = 500\n", "Did you mean 'window'?"),
        (PLANT.replace(".a", ""), "plants.inputs is not a plant's table"),
        ('[[plants]]\nname = "a"\n', "plants must hold one table per plant"),
        ("state_dir = 3\n" + PLANT, "state_dir must be text in quotes"),
        ('state_dir = "~no-such-user/s"\n' + PLANT, "state_dir starts with a home folder"),
        ("retention = 0\n" + PLANT, "retention must be a whole number from 1 to 1,000,000,000, not 0"),
        ("workers = true\n" + PLANT, "workers must be a whole number"),
        ('dask = "inproc://x:1"\n' + PLANT, "dask must be the address of a scheduler"),
        ('[http]\nlisten = "8050"\n' + PLANT, "http.listen must be HOST:PORT"),
        ('[http]\nlisten = ":8050"\n' + PLANT, "http.listen must be HOST:PORT"),
        ('broker = "mqtt://127.0.0.1"\n' + PLANT, "broker must be a table"),
        ("[broker]\n" + PLANT, "broker.url is missing"),
        ('[broker]\nurl = "127.0.0.1:1883"\n' + PLANT, "broker.url must be mqtt://HOST:PORT"),
        ('[broker]\nurl = "mqtt://127.0.0.1:99999"\n' + PLANT, "broker.url must be mqtt://HOST:PORT"),
        (URL + 'ca_file = "ca.pem"\n' + PLANT, "broker.ca_file has no effect without TLS"),
        (URL + 'password_env = "P"\n' + PLANT, "broker.username is missing"),
        (URL + 'client_id = "a/b"\n' + PLANT, "broker.client_id becomes part of a topic"),
        ('[broker]\nurl = "mqtt://0.0.0.0"\nembedded = true\n' + PLANT, "must be mqtt://127.0.0.1:PORT"),
    ],
)
def test_a_mistake_names_the_key_and_the_fix(tmp_path, text, message):
    with pytest.raises(LpvstreamError, match=rf"c\.toml.*{re.escape(message)}"):
        load(tmp_path, text)


@pytest.mark.parametrize("broker", [URL + 'password = "s3cret"\n', URL.replace("//", "//me:s3cret@")])
def test_a_password_in_the_file_is_refused_and_not_repeated(tmp_path, broker):
    with pytest.raises(LpvstreamError, match="password_env") as raised:
        load(tmp_path, broker + PLANT)
    assert "s3cret" not in str(raised.value)


def test_a_missing_file(tmp_path):
    with pytest.raises(LpvstreamError, match=r"cannot read the configuration .*No such file"):
        config.load(tmp_path / "none.toml")
