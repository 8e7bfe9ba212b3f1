"""Starts programs on loopback, and talks to them."""

import json
import os
import socket
import subprocess
import tempfile
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[2]
TARGET = ROOT / os.environ.get("CARGO_TARGET_DIR", "target")
BINARY = Path(os.environ.get("SHIELDSERVE", TARGET / "debug/shieldserve"))
# These let a program download from the Hub. It inherits the machine's own HF_*, proxy and certificate variables.
ONLINE = {"HF_HUB_OFFLINE": os.environ.get("HF_HUB_OFFLINE", "0"), "HF_HUB_DISABLE_TELEMETRY": "1"}


def provide(name: str) -> Path:
    return Path(subprocess.check_output([ROOT / "tests/tools/provide", name], text=True).strip())


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def wait_for(what: str, done: Callable[[], object], seconds: float = 300) -> None:
    deadline = time.monotonic() + seconds
    while not done():
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for {what}")
        time.sleep(0.05)


def call(url: str, body: Any = None, headers: dict[str, str] | None = None) -> tuple[int, Any]:
    """The status and the body, parsed if it is JSON. Bytes are sent as they are. With no answer the status is 0."""
    data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
    request = urllib.request.Request(url, data, {"Content-Type": "application/json"} | (headers or {}))
    try:
        reply = urllib.request.urlopen(request, timeout=3600)
    except urllib.error.HTTPError as error:
        reply = error
    except OSError as error:
        return 0, str(error)
    with reply:
        text = reply.read().decode()
        return reply.status, json.loads(text) if "json" in reply.headers.get("Content-Type", "") else text


@dataclass
class Running:
    process: subprocess.Popen[bytes]
    port: int
    log: Path

    @property
    def url(self) -> str:
        return f"http://127.0.0.1:{self.port}"

    def metric(self, name: str) -> float:
        """The sum of one of shieldserve's metrics over its labels.

        A metric is absent until it first counts something, so the manual tells a wrong name from a zero.
        """
        family = name.removesuffix("_sum").removesuffix("_count")
        if f"`{family}`" not in (ROOT / "docs/monitoring.md").read_text():
            raise KeyError(f"docs/monitoring.md lists no metric {name}")

        lines = [line for line in call(f"{self.url}/metrics")[1].splitlines() if line]
        return sum(float(line.split()[-1]) for line in lines if line.split()[0].split("{")[0] == f"shieldserve_{name}")

    def resident_mib(self) -> float:
        return int(Path(f"/proc/{self.process.pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 2**20

    def peak_resident_mib(self) -> float:
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) / 1024


@contextmanager
def run(command: list[Any], port: int, ready: str | None, variables: dict[str, str] | None = None) -> Iterator[Running]:
    """Runs a server from when the path `ready` answers 200, or without one from when it listens."""
    with tempfile.NamedTemporaryFile() as log:
        environment = os.environ | (variables or {})
        process = subprocess.Popen(list(map(str, command)), env=environment, stdout=log, stderr=log)
        server = Running(process, port, Path(log.name))

        def is_ready() -> bool:
            return is_listening(port) if ready is None else call(server.url + ready)[0] == 200

        try:
            wait_for(str(command[0]), lambda: process.poll() is not None or is_ready(), 3600)
            if process.poll() is not None:
                raise RuntimeError(f"{command[0]} did not start:\n{server.log.read_text()[-4000:]}")
            yield server
        finally:
            process.kill()
            process.wait()


@contextmanager
def shieldserve(
    *arguments: Any, binary: Path = BINARY, port: int | None = None, variables: dict[str, str] | None = None
) -> Iterator[Running]:
    """On the CPU and offline, unless the arguments and variables say otherwise."""
    port, defaults = port or free_port(), {"HF_HUB_OFFLINE": "1", "SHIELDSERVE_DEVICE": "cpu"}
    with run([binary, "serve", "--port", port, *arguments], port, "/ready", defaults | (variables or {})) as server:
        yield server


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def redis(*arguments: Any, port: int | None = None) -> Iterator[Running]:
    """Debian's redis-server, with nothing kept on disk."""
    port = port or free_port()
    with run(["redis-server", "--bind", "127.0.0.1", "--port", port, "--save", "", *arguments], port, None) as server:
        yield server
