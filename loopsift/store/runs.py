"""Stored runs. Each is one Redis hash: its definition, its whole problem, its progress and its logs."""

from __future__ import annotations

import json
from dataclasses import dataclass
from typing import Any

from loopsift.errors import InputError, suggest
from loopsift.store.connection import Store
from loopsift.store.format import RUN_PREFIX

_LONGEST_NAME = 200

_CREATE = """
if redis.call('EXISTS', KEYS[1]) == 1 then return 0 end
for i = 1, #ARGV, 2 do redis.call('HSET', KEYS[1], ARGV[i], ARGV[i + 1]) end
return 1
"""


@dataclass(frozen=True)
class StoredRun:
    """The definition and the progress, as they were at one moment."""

    store: Store
    name: str
    definition: dict[str, Any]
    progress: dict[str, Any] | None

    @property
    def key(self) -> str:
        return RUN_PREFIX + self.name

    @classmethod
    def find(cls, store: Store, name: str) -> StoredRun | None:
        require_valid_name(name)
        definition, progress = store.call(lambda client: client.hmget(RUN_PREFIX + name, "definition", "progress"))
        return definition and cls(store, name, json.loads(definition), progress and json.loads(progress))

    @classmethod
    def get(cls, store: Store, name: str) -> StoredRun:
        run = cls.find(store, name)
        if run is None:
            raise InputError(f"{store.location} has no run '{name}'. {suggest(name, store.names(RUN_PREFIX))}")
        return run

    @classmethod
    def all(cls, store: Store) -> list[StoredRun]:
        return [run for name in store.names(RUN_PREFIX) if (run := cls.find(store, name))]

    @staticmethod
    def create(store: Store, name: str, fields: dict[str, bytes]) -> bool:
        """False, with nothing changed, if the name is taken."""
        require_valid_name(name)
        return bool(store.script(_CREATE, [RUN_PREFIX + name], [item for pair in fields.items() for item in pair]))

    def problem(self) -> dict[str, Any]:
        return json.loads(self._read(["problem"])[0])

    def log(self, name: str) -> list[bytes]:
        count = (self.progress or {}).get("logs", {}).get(name, 0)
        return self._read([f"{name}:{index}" for index in range(count)]) if count else []

    def contents(self) -> dict[str, bytes]:
        """All of it but its lease."""
        fields = self.store.call(lambda client: client.hgetall(self.key))
        return {key.decode(): value for key, value in fields.items() if key not in (b"token", b"owner", b"expires")}

    def delete(self) -> None:
        self.store.call(lambda client: client.delete(self.key))

    def _read(self, fields: list[str]) -> list[bytes]:
        values = self.store.call(lambda client: client.hmget(self.key, fields))
        if None in values:
            raise InputError(f"the run '{self.name}' has just been deleted or evicted. Run its study again.")
        return values


def require_valid_name(name: str) -> None:
    if not name.isprintable() or name != name.strip() or name[:1] in ("", "-") or len(name) > _LONGEST_NAME:
        raise InputError(
            f"{name[:_LONGEST_NAME]!r} cannot name a run. Use 1 to {_LONGEST_NAME} printable characters, "
            "with no '-' at the start and no space at either end."
        )
