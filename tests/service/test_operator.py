"""An operator's day with the running service: commands, a typo and its repair, a crash, the history."""

import json
import signal

import lpvstream
from lpvstream_services.cli import main
from support.broker import Peer, wait_until
from support.service import record, send, status


def test_a_pin_and_all_that_was_learned_outlast_a_typo_and_a_crash(site, mosquitto, capsys):
    def command(*words):
        code, printed = main([words[0], str(site.config), *map(str, words[1:])]), capsys.readouterr()
        return code, printed.out + printed.err

    columns, healthy = record(2000, change_at=1200), record(1000, 1)
    names = {"inputs": ["u"], "outputs": ["y"], "scheduling": ["p"]}
    given = lpvstream.identify(healthy["u"], healthy["y"], healthy["p"], order=1, **names)
    given.save(site.config.with_name("given.json"))
    plant = {"model": "given.json"}
    site.configure(mosquitto.url, {"a": plant})
    with Peer(mosquitto.port) as peer:
        service = site.start()
        status(peer, version=1)
        for stop in (500, 1000, 1500):
            send(peer, columns, stop - 500, stop)
            status(peer, realized=stop)
        assert command("command", "acknowledge") == (0, "The alarm is acknowledged, and stands.\n")
        code, words = command("command", "pin", "--version", 99)
        assert code == 2 and "no version 99" in words
        assert command("command", "pin", "--version", 2)[0] == 0
        wait_until(lambda: status(peer)["pinned"], "pin")
        before = status(peer, usable=False)
        assert (
            peer.json("lpvstream/a/model/json")["A"] == json.loads(command("history", "--model", 2)[1])["A"]
        )

        site.configure(mosquitto.url, {"a": {"sample_time": 0.1}})
        service.process.send_signal(signal.SIGHUP)
        status(peer, sample_time=0.1, filled=0, version=None)
        assert peer.json("lpvstream/a/drift")["state"] == "alarm"
        assert command("command", "acknowledge")[0] == 0  # and so the new state is on disk
        service.kill()
        wait_until(lambda: peer.json(f"lpvstream/_service/{before['service']}")["state"] == "offline", "will")
        code, words = command("command", "unpin")
        assert code == 2 and "nothing was sent" in words

        site.configure(mosquitto.url, {"a": plant})
        service = site.start()
        status(peer, sample_time=1.0, **{key: before[key] for key in ("filled", "pinned", "accepted")})
        send(peer, columns, 1500, 2000)
        status(peer, realized=2000, pinned=before["pinned"])
        drift = peer.json("lpvstream/a/drift")
        assert [drift[key] for key in ("state", "acknowledged", "reference")] == ["alarm", True, 1]
        assert command("command", "pin", "--version", peer.json("lpvstream/a/candidate")["version"])[0] == 0
        status(peer, usable=True)
        assert [payload for topic, payload in peer.messages if topic.endswith("/candidate")][-1] == b""
    assert service.stop() == 0 and "Traceback" not in service.log
    code, listing = command("history")
    assert code == 0 and all(
        words in listing for words in ("undated", "candidate", "Refused.", "acknowledge")
    )
