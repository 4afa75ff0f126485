"""The real Mosquitto, started as compose.yaml starts it. Only its listener is moved, to loopback."""

import os
import subprocess
import sys
from pathlib import Path

import paho.mqtt.publish
import pytest
from paho.mqtt import MQTTException

from tests.support.brokers import Client
from tests.support.processes import Running
from tests.support.programs import free_port, require_program
from tests.support.services import MODEL, price_ticks
from tests.support.waiting import wait_for_port


class Broker:
    def __init__(self, deploy, compose):
        self.port, self.secrets = free_port(), deploy / "secrets"
        config = deploy / "mosquitto" / "mosquitto.conf"
        text = config.read_text()
        assert text.count("\nlistener ") == 1
        config.write_text(text.replace("listener 1883\n", f"listener {self.port} 127.0.0.1\n", 1))
        assert "127.0.0.1" in config.read_text()
        self._command = [
            word.replace("/mosquitto/config", str(config.parent)).replace("/run/secrets", str(self.secrets))
            for word in compose["services"]["mosquitto"]["entrypoint"]
        ]
        self._data = deploy / "data"
        self._data.mkdir()

    def start(self):
        folders = [Path(require_program(name)).parent for name in ("mosquitto", "mosquitto_passwd")]
        path = os.pathsep.join([*map(str, folders), os.defpath])
        self._process = subprocess.Popen(self._command, cwd=self._data, env={"PATH": path})
        wait_for_port(self._process, self.port)

    def stop(self):
        self._process.terminate()
        self._process.wait()

    def client(self, user, topic=None):
        return Client(self.port, topic, login=(user, (self.secrets / user).read_text()))


@pytest.fixture
def broker(deploy, compose):
    running = Broker(deploy, compose)
    running.start()
    yield running
    running.stop()


@pytest.mark.parametrize("auth", [None, {"username": "feed", "password": "wrong"}])
def test_strangers_are_refused(broker, auth):
    with pytest.raises(MQTTException, match="Not authorized"):
        paho.mqtt.publish.single("ticks/A", "{}", hostname="127.0.0.1", port=broker.port, auth=auth)


def test_each_user_keeps_to_its_own_topics(broker):
    users = ("service", "feed", "reader")
    with (
        broker.client("service", "#") as service,
        broker.client("feed", "#") as feed,
        broker.client("reader", "#") as reader,
    ):
        clients = dict(zip(users, (service, feed, reader), strict=True))
        for user, client in clients.items():
            for topic in ("ticks/A", "regime/A/state"):
                client.publish(topic, {"from": user}).wait_for_publish()
        # These come after anything that should not have come.
        feed.publish("ticks/A", {"from": "last"})
        service.publish("regime/A/state", {"from": "last"})
        assert service.wait_for("#", 2) == [{"from": "feed"}, {"from": "last"}]
        assert reader.wait_for("#", 2) == [{"from": "service"}, {"from": "last"}]
        assert feed.received == []


def test_the_composed_service_loses_nothing_while_it_and_the_broker_restart(broker, compose, tmp_path):
    recipe, http_port = compose["services"]["regime-stream"], free_port()
    MODEL.save(tmp_path / "model.json")

    def here(text):
        text = text.replace("mosquitto:1883", f"127.0.0.1:{broker.port}").replace("0.0.0.0:", "127.0.0.1:")
        return text.replace(":8080", f":{http_port}").replace("/run/secrets", str(broker.secrets))

    def service():
        environment = {name: here(value) for name, value in recipe["environment"].items()}
        return Running(tmp_path, *map(here, recipe["command"]), "--model=model.json", environment=environment)

    def is_healthy():
        check = [sys.executable, *map(here, recipe["healthcheck"]["test"][2:])]
        return subprocess.run(check, capture_output=True).returncode == 0

    count = 3000  # three times what Mosquitto would queue by default
    with broker.client("reader", "regime/#") as reader:
        with service() as first:
            first.wait_for(lambda: {"online": True} in reader.bodies("regime/_service/+"))
            assert is_healthy()
            assert first.stop() == 0
        assert not is_healthy()
        with broker.client("feed") as feed:
            for tick in price_ticks(count + 1):
                sent = feed.publish("ticks/A", tick)
            sent.wait_for_publish()
        broker.stop()
        broker.start()
        with service() as second:
            second.wait_for(
                lambda: len(reader.received) > count and reader.bodies("regime/A/state")[-1]["seq"] == count
            )
        assert {body["seq"] for body in reader.bodies("regime/A/state")} == set(range(1, count + 1))
