"""A PostgreSQL server for one store, and its dump."""

import shutil
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

# The port is free, because the script has a network of its own.
URL = "postgres://postgres@127.0.0.1:5432/postgres"


def run(name: str, *args: str | Path) -> str:
    program = max(Path("/usr/lib/postgresql").glob(f"*/bin/{name}"))
    return subprocess.check_output(
        [program, *args], user="postgres", cwd="/", text=True
    )


@contextmanager
def serving(folder: Path) -> Iterator[None]:
    folder.mkdir()
    shutil.chown(folder, "postgres")
    run(
        "initdb",
        "-D",
        folder,
        "--no-sync",
        "-Atrust",
        "-Upostgres",
        "-EUTF8",
        "--no-locale",
    )
    options = (
        "-c listen_addresses=127.0.0.1 -c unix_socket_directories= -c timezone=UTC"
    )
    run("pg_ctl", "-D", folder, "start", "-w", "-o", options, "-l", folder / "log")
    try:
        yield
    finally:
        run("pg_ctl", "-D", folder, "stop", "-mimmediate")


def dump() -> str:
    lines = run("pg_dump", "--no-owner", "--no-privileges", URL).splitlines(
        keepends=True
    )
    # An older psql does not know these two commands.
    return "".join(
        line for line in lines if not line.startswith(("\\restrict", "\\unrestrict"))
    )
