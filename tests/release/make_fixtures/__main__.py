"""Has the first release write the files in ../fixtures. All of their data is invented.

    python3 -B tests/release/make_fixtures "$(.ci/build-release)"

It runs as root on Linux, and needs PostgreSQL and cargo. Keys, ids and times differ at each run, so
run it only to pin more of that release, and never to make a failing test pass.
"""

import fcntl
import os
import shutil
import socket
import struct
import subprocess
import sys
import tempfile
from pathlib import Path

import lists
import outbox
import postgres
from central import Store
from released import FIXTURES, Released, pack

ISOLATED = "--isolated"


def isolate() -> None:
    """Keeps this machine's name and addresses out of the events. It needs new namespaces."""
    socket.sethostname("bench-pc")
    set_flags, up = 0x8914, 0x1
    with socket.socket() as handle:
        fcntl.ioctl(handle, set_flags, struct.pack("16sH22x", b"lo", up))
    os.environ.pop("SUDO_USER", None)


def write_sqlite_fixtures(labtap: Released, folder: Path) -> None:
    store, bench = Store(labtap, folder / "store"), folder / "bench"
    with store.serving():
        outbox.deliver(labtap, bench, store)
        store.fill()
    outbox.crash_with_backlog(labtap, bench)

    files = FIXTURES / "files"
    shutil.rmtree(files, ignore_errors=True)
    files.mkdir()
    outbox.write_expected_and_backlog(labtap, bench, files / "bench.backlog")
    store.write_files(files)
    store.write_expected()
    pack(store.folder, "store-sqlite.tar.gz")
    pack(bench, "outbox.tar.gz")


def write_postgres_fixture(labtap: Released, folder: Path) -> None:
    with postgres.serving(folder / "server"):
        labtap.run(folder, "store", "migrate", "--database-url", postgres.URL)
        store = Store(labtap, folder / "store", postgres.URL)
        with store.serving():
            outbox.deliver(labtap, folder / "bench", store)
            store.fill()
        store.write_expected()
        (store.folder / "dump.sql").write_text(postgres.dump())
    pack(store.folder, "store-postgres.tar.gz")


def main() -> None:
    match sys.argv[1:]:
        case [binary]:
            itself = [sys.executable, "-B", sys.argv[0], binary, ISOLATED]
            subprocess.run(["unshare", "--uts", "--net", *itself], check=True)
            lists.write(Released(Path(binary).resolve()))
        case [binary, flag] if flag == ISOLATED:
            isolate()
            for write in write_sqlite_fixtures, write_postgres_fixture:
                with tempfile.TemporaryDirectory(
                    prefix="labtap-", dir="/tmp"
                ) as folder:
                    # PostgreSQL runs as its own user, who must be able to enter.
                    os.chmod(folder, 0o755)
                    write(Released(Path(binary).resolve()), Path(folder))
        case _:
            sys.exit(__doc__)


if __name__ == "__main__":
    main()
