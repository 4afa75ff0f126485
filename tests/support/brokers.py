"""A real Mosquitto on loopback, and a plain paho client to talk to it as an outsider would."""

import getpass
import json
import socket
import subprocess
import time

import paho.mqtt.client as paho

from tests.support.programs import free_port, require_program
from tests.support.waiting import wait_for_port, wait_until

LOSSLESS = "max_queued_messages 200000\nmax_inflight_messages 1000\nset_tcp_nodelay true\npersistence true\n"


class Mosquitto:
    """`with Mosquitto(tmp_path) as broker`. It can be stopped and started again on the same port."""

    def __init__(self, folder, settings="allow_anonymous true\n" + LOSSLESS):
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._config = folder / f"mosquitto-{self.port}.conf"
        self._log = self._config.with_suffix(".log")
        self._config.write_text(
            f"user {getpass.getuser()}\npersistence_location {folder}/\n"
            f"persistence_file mosquitto-{self.port}.db\nlistener {self.port} 127.0.0.1\n{settings}\n"
        )

    def start(self):
        with self._log.open("a") as log:
            command = [require_program("mosquitto"), "-c", self._config]
            self._process = subprocess.Popen(command, stdout=log, stderr=log)
        wait_for_port(self._process, self.port, self._log.read_text)
        return self

    def stop(self):
        self._process.terminate()
        self._process.wait()

    __enter__ = start

    def __exit__(self, *_):
        self.stop()


class Client:
    """`with Client(broker.port, "regime/#") as client`. It keeps its session, and reconnects by itself."""

    def __init__(self, port, topic=None, *, login=None, tls=None):
        self.received, self.connections, self._topic = [], 0, topic
        self.acknowledged, self._subscribed = 0, topic is None
        self._paho = client = paho.Client(
            paho.CallbackAPIVersion.VERSION2, f"test-{time.monotonic_ns()}", clean_session=False
        )
        if login:
            client.username_pw_set(*login)
        if tls:
            client.tls_set_context(tls)
        client.reconnect_delay_set(0.05, 0.2)
        client.on_socket_open = lambda _, __, link: link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.on_connect = self._on_connect
        client.on_subscribe = lambda *_: setattr(self, "_subscribed", True)
        client.on_publish = lambda *_: setattr(self, "acknowledged", self.acknowledged + 1)
        client.on_message = lambda _, __, message: self.received.append(message)
        client.connect("127.0.0.1", port)

    def publish(self, topic, body, qos=1, retain=False):
        payload = body if isinstance(body, bytes | str) else json.dumps(body)
        return self._paho.publish(topic, payload, qos, retain)

    def bodies(self, topic):
        """The JSON received so far on the topics that match a filter."""
        return [json.loads(m.payload) for m in list(self.received) if paho.topic_matches_sub(topic, m.topic)]

    def wait_for(self, topic, count=1):
        wait_until(
            lambda: len(self.received) >= count and len(self.bodies(topic)) >= count, f"{count} on {topic}"
        )
        return self.bodies(topic)

    def _on_connect(self, client, *_):
        self.connections += 1
        if self._topic:
            client.subscribe(self._topic, qos=1)

    def __enter__(self):
        self._paho.loop_start()
        wait_until(lambda: self._paho.is_connected() and self._subscribed, "the test client")
        return self

    def __exit__(self, *_):
        self._paho.disconnect()
        self._paho.loop_stop()
