"""Mosquitto on loopback: the configuration that we ship, and a home's open one."""

import getpass
import shutil
import subprocess
from pathlib import Path

import pytest

from hushmeter.mqtt.client import MqttBroker
from hushmeter.mqtt.topics import BRIDGE_USERNAME
from hushmeter_cli.stack.ports import LOOPBACK, free_port, is_listening
from tests.support.secure_servers import write_certificate
from tests.support.waiting import wait_for

EXAMPLE = Path(__file__).resolve().parents[2] / "examples" / "mosquitto"
# Debian keeps it where only root's PATH looks.
PROGRAM = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin")


class Mosquitto:
    """A broker in `folder`. With `meters`, it is the utility's, with a login for each."""

    def __init__(self, folder, meters=None):
        if not PROGRAM:
            pytest.skip("needs mosquitto")
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.port, self._process = folder, free_port(), None
        self.url = f"{'mqtts' if meters else 'mqtt'}://{LOOPBACK}:{self.port}"
        self.ca_file = folder / "server.crt" if meters else None
        config = f"listener 8883 {LOOPBACK}\nallow_anonymous true\n"
        if meters:
            config = (EXAMPLE / "mosquitto.conf").read_text()
            shutil.copy(EXAMPLE / "acl", folder)
            for made, name in zip(write_certificate(folder), ("crt", "key"), strict=True):
                made.rename(folder / f"server.{name}")
            logins = [f"{name}:{self.password(name)}\n" for name in (BRIDGE_USERNAME, *meters)]
            (folder / "passwords").write_text("".join(logins))
            subprocess.run(["mosquitto_passwd", "-U", "passwords"], cwd=folder, check=True)
        # Only the port changes, and root stays root so that it can read the test's folder.
        config = config.replace("listener 8883", f"listener {self.port}")
        (folder / "mosquitto.conf").write_text(f"{config}user {getpass.getuser()}\n")

    @staticmethod
    def password(name):
        return f"secret-of-{name}"

    def login(self, name=""):
        return MqttBroker.parse(self.url, self.ca_file, name, name and self.password(name))

    def environment(self, name):
        """The variables with which `meter` or `bridge` logs in."""
        return {
            "HUSHMETER_MQTT": self.url,
            "HUSHMETER_MQTT_CA_FILE": str(self.ca_file),
            "HUSHMETER_MQTT_PASSWORD": self.password(name),
        }

    def start(self):
        with (self.folder / "log").open("a") as log:
            self._process = subprocess.Popen(
                [PROGRAM, "-c", "mosquitto.conf"], cwd=self.folder, stderr=log
            )
        wait_for(lambda: is_listening(self.port) or self._process.poll() is not None)
        assert self._process.poll() is None, (self.folder / "log").read_text()
        return self

    def kill(self, *_):
        self._process.kill()
        self._process.wait()

    __enter__, __exit__ = start, kill
