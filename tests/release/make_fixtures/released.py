"""Runs the released binary, and talks to it."""

import gzip
import http.client
import json
import subprocess
import tarfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

FIXTURES = Path(__file__).resolve().parent.parent / "fixtures"


@dataclass
class Released:
    path: Path

    def attempt(
        self, folder: Path, *args: str | Path
    ) -> subprocess.CompletedProcess[str]:
        command = [self.path, *args]
        return subprocess.run(
            command, cwd=folder, capture_output=True, text=True, check=False
        )

    def run(self, folder: Path, *args: str | Path) -> str:
        ran = self.attempt(folder, *args)
        if ran.returncode != 0:
            raise RuntimeError(f"labtap {args} failed: {ran.stdout}{ran.stderr}")
        return ran.stdout

    @contextmanager
    def running(
        self, folder: Path, ready: str, *args: str
    ) -> Iterator[subprocess.Popen[bytes]]:
        """Starts a server, and waits until it prints `ready`."""
        output = folder.with_suffix(".out")
        with output.open("wb") as file:
            server = subprocess.Popen(
                [self.path, *args], cwd=folder, stdout=file, stderr=file
            )
        try:
            wait_until(
                ready, lambda: ready in output.read_text() or server.poll() is not None
            )
            if server.poll() is not None:
                raise RuntimeError(f"labtap {args} ended: {output.read_text()}")
            yield server
        finally:
            server.terminate()
            server.wait()


def wait_until(what: str, is_done: Callable[[], object]) -> None:
    deadline = time.monotonic() + 60
    while not is_done():
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for {what}")
        time.sleep(0.1)


def call(port: int, token: str, request: str, body: bytes = b"") -> Any:
    """`request` is a method and a path. The reply must be a success."""
    method, path = request.split()
    connection = http.client.HTTPConnection("127.0.0.1", port)
    headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
    connection.request(method, path, body, headers)
    reply = connection.getresponse()
    if reply.status != 200:
        raise RuntimeError(f"{request} gave {reply.status}: {reply.read()!r}")
    return json.load(reply)


def pack(folder: Path, name: str) -> None:
    def wanted(entry: tarfile.TarInfo) -> tarfile.TarInfo | None:
        # The ballast is 12 MiB of random bytes, and the agent makes it again.
        # control.json names a port, which another program may have when a test runs.
        return None if entry.name in ("data/ballast", "data/control.json") else entry

    with (
        gzip.GzipFile(FIXTURES / name, "wb", mtime=0) as file,
        tarfile.open(fileobj=file, mode="w") as archive,
    ):
        for path in sorted(folder.iterdir()):
            archive.add(path, path.name, filter=wanted)
