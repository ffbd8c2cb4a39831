"""A real server for the tests of the shell, the console and the clients. `tests/run` names the program in XWEIR."""

import os
import re
import shutil
import subprocess
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
XWEIR = os.environ["XWEIR"]
TOKEN = "a-token-for-the-administrator"
SCRIPT = "<script>window.ran = true</script>"


def wait_until(probe):
    deadline = time.monotonic() + 60
    while not (found := probe()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return found


class Server:
    def __init__(self, home):
        self.home = home
        self.log = home / "log"
        self.process = None
        self.address = self.http = "127.0.0.1:0"

    def start(self, *flags):
        """After a stop, on the same ports."""
        listeners = ["--listen", self.address, "--http-listen", self.http]
        command = [XWEIR, "serve", "--auto-views", "off", "--source", "shop=shop", *listeners, *flags]
        with self.log.open("w") as file:
            self.process = subprocess.Popen(command, cwd=self.home, stderr=file)
        self.address = wait_until(lambda: self.logged_address("listens on"))
        self.http = self.logged_address("serves HTTP on")

    def logged_address(self, after):
        assert self.process.poll() is None, self.log.read_text()
        found = re.search(rf"{after} (\S+)\n", self.log.read_text())
        return found and found[1]

    def stop(self):
        self.process.kill()
        self.process.wait()
        assert "panicked" not in self.log.read_text()

    def guard(self):
        self.stop()
        (self.home / "token").write_text(TOKEN)
        self.start("--admin-token-file", "token")

    def call(self, *arguments):
        command = [XWEIR, *arguments, "--server", self.address]
        return subprocess.run(command, cwd=self.home, check=True, capture_output=True, text=True).stdout


@pytest.fixture
def server(tmp_path):
    shutil.copytree(ROOT / "examples/shop", tmp_path / "shop")
    escaped = SCRIPT.replace("<", "&lt;")
    (tmp_path / "shop/odd.xml").write_text(f"<notes>{SCRIPT}<note>{escaped}</note><bell>&#x9B;31m&#13;x</bell></notes>")
    running = Server(tmp_path)
    running.start()
    yield running
    running.stop()
