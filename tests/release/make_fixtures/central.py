"""A store with tokens, people, an invitation, holds, an archive, a purge and checkpoints."""

import base64
import hashlib
import json
import shutil
import uuid
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from released import Released, call, wait_until

# The port is free, because the script has a network of its own.
PORT = 8443
SITE = "SITE-OLD"

# Events that expired long ago. Each name is its sample id, and what becomes of it.
EXPIRED = ["PURGED", "HELD-BEFORE-ARCHIVE", "HELD-AFTER-ARCHIVE"]


class Store:
    def __init__(
        self, labtap: Released, folder: Path, database_url: str | None = None
    ) -> None:
        self.labtap, self.folder = labtap, folder
        self.flags = ["--data-dir", "data"]
        self.flags += ["--database-url", database_url] if database_url else []
        (folder / "data").mkdir(parents=True, mode=0o700)
        (folder / "data/store.toml").write_text(
            "[retention]\ntrust_event_time = true\n"
        )
        code = self.run(
            "invite", "--url", "https://audit.example", "--expires", "100y"
        ).strip()
        self.secrets = {
            "agent": self.add("token", "create", "bench-1", "agent"),
            "importer": self.add("token", "create", "importer", "agent"),
            "auditor": self.add(
                "token", "create", "inspector", "auditor", "--allow", "payloads"
            ),
            "admin": self.add("token", "create", "manager", "admin"),
            "revoked": self.add("token", "create", "leaver", "admin"),
            "ada": self.add("user", "add", "ada", "auditor", "--allow", "export"),
            "disabled": self.add("user", "add", "disabled", "admin"),
            "invitation": base64.urlsafe_b64decode(code.removeprefix("lt1.") + "==")[
                :16
            ].hex(),
        }
        self.run("token", "revoke", "--name", "leaver")
        self.run("user", "disable", "--name", "disabled")

    def run(self, *args: str | Path) -> str:
        return self.labtap.run(self.folder, "store", *args, *self.flags)

    def add(self, kind: str, verb: str, name: str, role: str, *more: str) -> str:
        return self.run(kind, verb, "--name", name, "--role", role, *more).strip()

    def serving(self) -> AbstractContextManager[object]:
        serve = ["store", "serve", "--listen", f"127.0.0.1:{PORT}", *self.flags]
        return self.labtap.running(self.folder, "listening on ", *serve)

    def audit(self, request: str, body: bytes = b"") -> Any:
        request = request.replace(" ", " /api/compliance/audit/")
        return call(PORT, self.secrets["admin"], request, body)

    def fill(self) -> None:
        self.deliver_expired()
        self.run(
            "hold",
            "add",
            "--filter",
            "sampleId=HELD-BEFORE-ARCHIVE",
            "--reason",
            "a claim",
        )
        self.run(
            "hold", "add", "--filter", "sampleId=PURGED", "--reason", "a settled claim"
        )
        self.run("hold", "release", "--id", "2", "--reason", "it is settled")
        self.run("archive")
        self.run(
            "hold",
            "add",
            "--filter",
            "sampleId=HELD-AFTER-ARCHIVE",
            "--reason",
            "an appeal",
        )
        self.run("purge", "--approved-by", "the director", "--change-ticket", "CHG-1")
        self.run("close", "--sample", "S-DELIVERED", "--reason", "it is reported")
        self.audit("GET logs?sampleId=S-DELIVERED")
        asked = "GET anomalies?kind=closed_record_access"
        wait_until("the anomaly", lambda: self.audit(asked)["logs"])
        anomaly = self.audit(asked)["logs"][0]["id"]
        self.audit(f"POST anomalies/{anomaly}/review", b'{"reason": "it was allowed"}')
        self.run("checkpoint")

    def deliver_expired(self) -> None:
        stream, prev, token = str(uuid.uuid4()), "0" * 64, self.secrets["importer"]
        for seq, sample in enumerate(EXPIRED, 1):
            payload = f"the message of {sample}".encode()
            digest = hashlib.sha256(payload)
            parcel = digest.digest() + len(payload).to_bytes(8, "big") + payload
            call(PORT, token, "POST /v1/payloads", parcel)
            event = {
                "stream": stream,
                "seq": seq,
                "prev": prev,
                "id": str(uuid.uuid4()),
                "time": f"2010-03-0{seq}T08:00:00.000Z",
                "event": "INSTRUMENT_RESULT_RECEIVED",
                "activity": "IMPORT",
                "table": "logorder",
                "log_type": "service",
                "severity": "INFO",
                "mechanism": "AUTOMATIC",
                "user_id": "SYSTEM",
                "entity_type": "instrument",
                "entity_id": "retired-1",
                "site_id": SITE,
                "machine_id": "machine-1",
                "app_id": "importer/1",
                "session_id": "session-1",
                "context": {"sample_ids": [sample]},
                "payload": {"sha256": digest.hexdigest(), "bytes": len(payload)},
            }
            line = json.dumps(event, separators=(",", ":")).encode()
            call(PORT, token, "POST /v1/events", line + b"\n")
            prev = hashlib.sha256(line).hexdigest()

    def write_expected(self) -> None:
        """Writes down what the release itself finds in the store."""
        expected = self.folder / "expected"
        expected.mkdir()
        self.run("verify")
        (expected / "secrets.json").write_text(json.dumps(self.secrets))
        (expected / "store.pub").write_text(self.run("key", "public"))
        (expected / "status.json").write_text(self.run("status", "--json"))
        (expected / "events.jsonl").write_text(self.run("export"))

    def write_files(self, files: Path) -> None:
        """Writes the files that leave a store. `files` holds an agent's backlog already."""
        (files / "store.pub").write_text(self.run("key", "public"))
        self.run("export", "--format", "bundle", "--output", files / "whole.bundle")
        selection = [
            "--filter",
            "sampleId=S-DELIVERED",
            "--output",
            files / "sample.bundle",
        ]
        self.run("export", "--format", "bundle", *selection)
        shutil.copytree(self.folder / "data/archives", files / "archive")
        # A copy takes the backlog in, so that the packed store still lacks it.
        copy = shutil.copytree(self.folder, self.folder.with_name("store-copy"))
        self.labtap.run(copy, "store", "import", files / "bench.backlog", *self.flags)
