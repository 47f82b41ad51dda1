"""One coordinator for each run. Every commit carries the holder's token, so a displaced one cannot write."""

from __future__ import annotations

import json
import os
import socket
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import psutil

from loopsift.errors import InputError, RunBusyError, StoreError
from loopsift.store.runs import StoredRun

LEASE_SECONDS = 15.0

# Times are the server's, so the machines' clocks need not agree.
_NOW = "local time = redis.call('TIME'); local now = time[1] + time[2] / 1e6\n"
_INSPECT = (
    _NOW
    + """
local lease = redis.call('HMGET', KEYS[1], 'token', 'owner', 'expires')
return {lease[1] or '', lease[2] or '', (tonumber(lease[3]) or 0) > now and 1 or 0}
"""
)
_HOLD = (
    _NOW
    + """
if redis.call('HEXISTS', KEYS[1], 'definition') == 0 then return -1 end
local token = redis.call('HGET', KEYS[1], 'token') or ''
if token ~= ARGV[1] and token ~= ARGV[2] then return 0 end
redis.call('HSET', KEYS[1], 'token', ARGV[2], 'owner', ARGV[3], 'expires', tostring(now + ARGV[4]))
return 1
"""
)
_RELEASE = """
if redis.call('HGET', KEYS[1], 'token') == ARGV[1] then redis.call('HDEL', KEYS[1], 'token', 'owner', 'expires') end
"""


def holder_of(run: StoredRun) -> dict[str, Any] | None:
    """The live coordinator of a run, if it has one."""
    return _inspect(run)[1]


def require_idle(run: StoredRun) -> None:
    if holder := holder_of(run):
        raise _busy(run, holder)


class Lease:
    def __init__(self, run: StoredRun) -> None:
        self._run, self.token = run, os.urandom(16).hex()
        self._owner = json.dumps(
            {
                "host": socket.gethostname(),
                "machine": _machine(),
                "pid": os.getpid(),
                "started": _started(os.getpid()),
            }
        )
        self._released = threading.Event()
        self._heartbeat = threading.Thread(target=self._renew, daemon=True)

    def __enter__(self) -> Self:
        while True:
            previous, holder = _inspect(self._run)
            if holder:
                raise _busy(self._run, holder)
            taken = self._hold(previous)
            if taken < 0:
                raise InputError(f"the run '{self._run.name}' has just been deleted or evicted. Run its study again.")
            if taken:
                self._heartbeat.start()
                return self

    def __exit__(self, *_: object) -> None:
        self._released.set()
        self._heartbeat.join(2)
        with suppress(StoreError):  # it then runs out by itself
            self._run.store.script(_RELEASE, [self._run.key], [self.token], patience=1.0)

    def _hold(self, previous: str | bytes, patience: float | None = None) -> int:
        arguments = [previous, self.token, self._owner, LEASE_SECONDS]
        return self._run.store.script(_HOLD, [self._run.key], arguments, patience)

    def _renew(self) -> None:
        while not self._released.wait(LEASE_SECONDS / 5):
            with suppress(StoreError):  # the commits report it
                self._hold(self.token, patience=0.0)


def _inspect(run: StoredRun) -> tuple[bytes, dict[str, Any] | None]:
    token, owner, current = run.store.script(_INSPECT, [run.key], [])
    holder = json.loads(owner) if current else None
    if holder and holder["machine"] == _machine() and _started(holder["pid"]) != holder["started"]:
        holder = None
    return token, holder


def _busy(run: StoredRun, holder: dict[str, Any]) -> RunBusyError:
    return RunBusyError(
        f"the run '{run.name}' is already running, in process {holder['pid']} on {holder['host']}. Watch it with "
        f"`loopsift status`, or stop it there. If that machine is down, try again in {LEASE_SECONDS:g} s."
    )


def _machine() -> str:
    """Equal only where process ids mean the same: containers may share a host name."""
    try:
        return f"{Path('/proc/sys/kernel/random/boot_id').read_text().strip()} {Path('/proc/self/ns/pid').readlink()}"
    except OSError:
        return socket.gethostname()


def _started(pid: int) -> float | None:
    """When a live process began, counted from boot, which a clock adjustment leaves alone."""
    try:
        process = psutil.Process(pid)
        return (
            None if process.status() == psutil.STATUS_ZOMBIE else round(process.create_time() - psutil.boot_time(), 2)
        )
    except psutil.Error:
        return None
