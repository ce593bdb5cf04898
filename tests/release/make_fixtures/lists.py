"""The lists of what the release offers."""

import os
import re
import subprocess
import tempfile
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from released import FIXTURES, Released

COMMIT = "01bf41a"
UNKNOWN = "zzzzzz"

# A key's path. Each part says whether it names a list of tables.
KeyPath = tuple[tuple[str, bool], ...]


def write(labtap: Released) -> None:
    check_samples(labtap)
    write_codes()
    # The tests know how to ask a binary what it offers, so they write the other lists.
    variables = {"LABTAP_RELEASED": str(labtap.path), "LABTAP_WRITE_LISTS": "1"}
    tests = [
        "cargo",
        "test",
        "--workspace",
        "--test",
        "system",
        "release::offered",
        "--",
    ]
    subprocess.run(
        [*tests, "--ignored"], cwd=FIXTURES, env=os.environ | variables, check=True
    )


def write_codes() -> None:
    """A test of the release holds this page of its manual to its catalog."""
    page = subprocess.check_output(
        ["git", "show", f"{COMMIT}:docs/events.md"], cwd=FIXTURES
    )
    catalog = page.decode().split("## Catalog")[1].splitlines()
    rows = sorted(
        " ".join(re.findall(r"\w+", row)) for row in catalog if row.startswith("| `")
    )
    (FIXTURES / "lists/event_codes.txt").write_text("\n".join(rows) + "\n")


def check_samples(labtap: Released) -> None:
    """Fails unless the sample settings use every key and value that the release's errors list."""
    folder = FIXTURES / "settings"
    store = [folder / "store.toml"]
    agent = [path for path in folder.glob("*.toml") if path not in store]
    for samples, target, command in [
        (agent, "labtap.toml", ["check", "--config", "labtap.toml"]),
        (
            folder.glob("profiles/*"),
            "profiles/own.toml",
            ["profiles", "--config", "./labtap.toml"],
        ),
        (store, "store.toml", ["store", "verify", "--data-dir", "."]),
    ]:
        used: dict[KeyPath, set[str]] = {}
        for sample in samples:
            for path, word in words((), tomllib.loads(sample.read_text())):
                used.setdefault(path, set()).add(word)
        if not listed_in_error(labtap, target, f"{UNKNOWN} = 1", command):
            raise RuntimeError(f"labtap {command} lists no keys")
        for path, written in used.items():
            # An unknown key makes a table list its keys. An unknown text lists a key's values.
            for value in f"{{ {UNKNOWN} = 1 }}", f'"{UNKNOWN}"':
                known = listed_in_error(labtap, target, document(path, value), command)
                if missing := known - written - excused(target, path, used):
                    raise RuntimeError(
                        f"the samples for {target} lack {missing} at {path}"
                    )


def excused(target: str, path: KeyPath, used: dict[KeyPath, set[str]]) -> set[str]:
    """What need not be written at `path`, though the release lists it there."""
    key = path[-1][0] if path else ""
    if key in ("link", "lis", "device"):
        # All links have the same keys, so it is enough that an instrument's link has them.
        return used[("instrument", True), ("link", False)]
    if target == "store.toml" and key == "kind":
        # A store refuses to deliver to another store.
        return {"store"}
    return set()


def words(path: KeyPath, value: Any) -> Iterator[tuple[KeyPath, str]]:
    """Each key of a table and each text, with the path at which it stands."""
    if isinstance(value, dict):
        for key, inner in value.items():
            yield path, key
            is_tables = isinstance(inner, list) and isinstance(inner[0], dict)
            for item in inner if is_tables else [inner]:
                yield from words((*path, (key, is_tables)), item)
    elif isinstance(value, str):
        yield path, value


def document(path: KeyPath, value: str) -> str:
    for key, is_tables in reversed(path):
        value = f"{{ {key} = [{value}] }}" if is_tables else f"{{ {key} = {value} }}"
    return value.removeprefix("{").removesuffix("}").strip()


def listed_in_error(
    labtap: Released, target: str, text: str, command: list[str]
) -> set[str]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "profiles").mkdir()
        (folder / target).write_text(text)
        listed = re.search("use one of: (.*)", labtap.attempt(folder, *command).stderr)
    return set(listed[1].split(", ")) if listed else set()
