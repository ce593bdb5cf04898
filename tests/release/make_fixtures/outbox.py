"""An agent that delivered some events, then lost its store, and was killed in an ASTM message."""

import json
import shutil
import socket
from pathlib import Path
from typing import Any

from central import PORT, SITE, Store
from released import Released, wait_until

CONFIG = ("--config", "labtap.toml")

# A log's cursor holds its path. Through /proc/self/cwd a copy has the same path, as after an upgrade.
SETTINGS = f"""\
site = "{SITE}"
data_dir = "data"
payloads = "forward"

[outbox]
keep_delivered = "100y"
keep_payloads = "100y"

[[instrument]]
id = "hl7"
protocol = "hl7"
mode = "answer"
link = {{ listen = "127.0.0.1:0" }}

[[instrument]]
id = "astm"
protocol = "astm"
mode = "answer"
link = {{ listen = "127.0.0.1:0" }}

[[log]]
id = "software"
path = "/proc/self/cwd/software/*.log"
errors = 'ERROR (?<code>E\\d+)'
poll = "50ms"

[[folder]]
id = "exports"
path = "/proc/self/cwd/exports"
show_names = true
settle = "50ms"
poll = "50ms"

[applications]
listen = "127.0.0.1:0"
token_file = "applications.token"

[[destination]]
id = "central"
kind = "store"
token_file = "central.token"
url = "http://127.0.0.1:{PORT}"
"""

EMITTED = {
    "event": "HOST_PROGRAM_STARTED",
    "entity_type": "program",
    "entity_id": "viewer",
    "app_id": "launcher",
    "context": {"job_name": "launch"},
}


class Agent:
    def __init__(self, labtap: Released, folder: Path) -> None:
        self.labtap, self.folder = labtap, folder

    def run(self, *args: str | Path) -> str:
        return self.labtap.run(self.folder, *args, *CONFIG)

    def status(self) -> Any:
        return json.loads(
            self.labtap.attempt(self.folder, "status", "--json", *CONFIG).stdout
        )

    def link(self, name: str) -> Any:
        return next(link for link in self.status()["links"] if link["id"] == name)

    def connect(self, name: str) -> socket.socket:
        host, port = self.link(name)["address"].split(":")
        return socket.create_connection((host, int(port)), timeout=60)

    def wait_for(self, text: str) -> None:
        wait_until(text, lambda: text in self.run("events", "--json"))

    def send_hl7(self, sample: str) -> None:
        # The name is in Latin-1, so the payload is not valid UTF-8.
        message = (
            f"MSH|^~\\&|COUNTER|LAB|LIS|LAB|||ORU^R01|{sample}|P|2.5.1\r"
            f"PID|1||MRN440021||Exempl\xe9^Ines\rOBR|1||{sample}|CBC\rOBX|1|NM|WBC||6.4|10*9/L\r"
        )
        with self.connect("hl7") as link:
            link.sendall(b"\x0b" + message.encode("latin-1") + b"\x1c\r")
            assert b"MSA|AA" in link.recv(4096)

    def log_error(self, code: str) -> None:
        # A copy has a new inode, so the agent must know it by content. That takes 256 bytes.
        with (self.folder / "software/analyzer.log").open("a") as log:
            log.write(
                "INFO the pump is running\n" * 12 + f"ERROR {code} the pump stalled\n"
            )
        self.wait_for(code)

    def export_file(self, name: str) -> None:
        (self.folder / "exports" / name).write_text(f"file,value\n{name},1\n")
        self.wait_for(name)


def astm_records(sample: str) -> list[str]:
    return [
        "H|\\^&|||CHEM\r",
        "P|1|MRN440021\r",
        f"O|1|{sample}||^^^K\r",
        "R|1|^^^K|4.2|mmol/L\r",
    ]


def send_frames(link: socket.socket, records: list[str]) -> None:
    texts = [
        f"{number}{record}\x03".encode() for number, record in enumerate(records, 1)
    ]
    for frame in [
        b"\x05",
        *(b"\x02%b%02X\r\n" % (text, sum(text) % 256) for text in texts),
    ]:
        link.sendall(frame)
        assert link.recv(1) == b"\x06"


def deliver(labtap: Released, folder: Path, store: Store) -> None:
    agent = Agent(labtap, folder)
    for name in "software", "exports", "expected":
        (folder / name).mkdir(parents=True)
    (folder / "labtap.toml").write_text(SETTINGS)
    (folder / "central.token").write_text(store.secrets["agent"])
    with labtap.running(folder, " started: ", "run", *CONFIG):
        wait_until("the log", lambda: agent.link("software")["state"] == "watching")
        wait_until("the folder", lambda: agent.link("exports")["state"] == "watching")
        agent.send_hl7("S-DELIVERED")
        agent.log_error("E101")
        agent.export_file("kept.csv")
        wait_until(
            "delivery", lambda: agent.status()["destinations"][0]["backlog"] == 0
        )
    store.run("key", "import", "--site", SITE, folder / "data/pseudonym.key")


def crash_with_backlog(labtap: Released, folder: Path) -> None:
    agent, expected = Agent(labtap, folder), folder / "expected"
    (folder / "labtap.toml").write_text(SETTINGS + "offline = true\n")
    with labtap.running(folder, " started: ", "run", *CONFIG) as process:
        agent.send_hl7("S-WAITING")
        agent.log_error("E102")
        agent.export_file("changed.csv")
        agent.export_file("deleted.csv")
        (folder / "emitted.json").write_text(json.dumps(EMITTED))
        reply = agent.run("emit", "--json", "emitted.json", "--idempotency-key", "once")
        (expected / "emitted.json").write_text(reply)
        with agent.connect("astm") as link:
            send_frames(link, [*astm_records("S-WHOLE"), "L|1|N\r"])
            link.sendall(b"\x04")
            unfinished = astm_records("S-UNFINISHED")
            send_frames(link, unfinished)
            process.kill()
            process.wait()
        (expected / "unfinished.astm").write_bytes("".join(unfinished).encode())


def write_expected_and_backlog(labtap: Released, folder: Path, backlog: Path) -> None:
    # Reads a copy, so that the outbox and its write-ahead log stay as the crash left them.
    copy = Agent(labtap, shutil.copytree(folder, folder.with_name("bench-copy")))
    (folder / "expected/events.jsonl").write_text(copy.run("events", "--json"))
    (folder / "expected/status.json").write_text(json.dumps(copy.status()))
    copy.run("backlog", "export", backlog)
