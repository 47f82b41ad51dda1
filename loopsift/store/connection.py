"""A connection to a store that rides out restarts, and explains what it cannot ride out."""

from __future__ import annotations

import logging
import os
import time
from collections.abc import Callable
from typing import Any, Self, TypeVar

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from loopsift.errors import InputError, StoreError
from loopsift.store.embedded import EmbeddedServer
from loopsift.store.format import FORMAT, FORMAT_KEY, require_known_format
from loopsift.store.location import PASSWORD_VARIABLE, Location

T = TypeVar("T")
RETRY_VARIABLE = "LOOPSIFT_STORE_RETRY_SECONDS"
_RETRY_SECONDS = 60.0
_MOST_RESTARTS = 5
_LOG = logging.getLogger("loopsift")


class NoStoreError(InputError):
    """A command that only reads was pointed at a folder with no store in it."""


class Store:
    def __init__(self, location: Location, *, create: bool = False) -> None:
        self.location = location
        self.server = EmbeddedServer(location.folder) if location.folder else None
        if self.server:
            if not create and not self.server.exists:
                raise NoStoreError(f"there is no store in {location}. Run a study first, or name a store with --store.")
            self.server.ensure_running()
        self._client = self._connect()
        try:
            self._patience = float(os.environ.get(RETRY_VARIABLE, _RETRY_SECONDS))
        except ValueError:
            raise InputError(f"{RETRY_VARIABLE} must be a number of seconds.") from None
        found = self.call(lambda client: client.get(FORMAT_KEY), patience=None if self.server else 1.0)
        if found is None and create:
            self.call(lambda client: client.set(FORMAT_KEY, FORMAT, nx=True))
        elif found is not None:
            require_known_format(found, location)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._client.close()

    def call(self, action: Callable[[Any], T], patience: float | None = None) -> T:
        """Run an action that is safe to repeat, again and again for a bounded time if the server is away."""
        patience = self._patience if patience is None else patience
        first_failure, pause, restarts = None, 0.05, 0
        while True:
            try:
                return action(self._client)
            except redis.AuthenticationError:
                raise StoreError(
                    f"{self.location} refuses the user or password. Give them in the URL, or set {PASSWORD_VARIABLE}."
                ) from None
            except redis.BusyLoadingError:
                first_failure = None
            except (redis.ConnectionError, redis.TimeoutError) as error:
                if first_failure is None and patience > 1:
                    _LOG.warning("The store at %s does not answer. Trying again for %g s.", self.location, patience)
                first_failure = first_failure or time.monotonic()
                if time.monotonic() - first_failure >= patience or restarts > _MOST_RESTARTS:
                    advice = self.server.diagnosis() if self.server else "Check that it runs and can be reached."
                    raise StoreError(f"the store at {self.location} does not answer ({error}). {advice}") from None
                if self.server and not self.server.answers():
                    self.server.ensure_running()
                    restarts += 1
            except redis.RedisError as error:
                raise StoreError(self._refusal(error)) from None
            time.sleep(pause)
            pause = min(pause * 1.5, 1.0)

    def script(self, source: str, keys: list[str], arguments: list[Any], patience: float | None = None) -> Any:
        return self.call(lambda client: client.eval(source, len(keys), *keys, *arguments), patience)

    def names(self, prefix: str) -> list[str]:
        keys = self.call(lambda client: set(client.scan_iter(match=f"{prefix}*", count=1000)))
        return sorted(key.decode().removeprefix(prefix) for key in keys)

    def server_info(self) -> dict[str, Any]:
        """Empty where the server does not tell."""
        return self._if_allowed(lambda client: client.info())

    def risks(self) -> list[str]:
        """The ways in which this server may lose what it is given."""
        info, risks = self.server_info(), []
        if info.get("maxmemory") and str(info.get("maxmemory_policy")).startswith("allkeys"):
            risks.append(
                f"The server at {self.location} evicts keys when it is full ({info['maxmemory_policy']}), "
                "so scores may have to be computed again. Set maxmemory-policy to noeviction."
            )
        if info.get("aof_enabled") == 0:
            snapshots = self._if_allowed(lambda client: client.config_get("save")).get("save")
            lost = "all since its last snapshot" if snapshots else "everything"
            risks.append(
                f"The server at {self.location} does not persist each write, so a restart loses {lost}. "
                "Set appendonly to yes."
            )
        return risks

    def warn_of_risks(self) -> None:
        for risk in self.risks():
            _LOG.warning(risk)

    def _if_allowed(self, action: Callable[[Any], dict[str, Any]]) -> dict[str, Any]:
        def tolerant(client: Any) -> dict[str, Any]:
            try:
                return action(client)
            except redis.ResponseError:
                return {}

        return self.call(tolerant)

    def _connect(self) -> Any:
        options: dict[str, Any] = {"retry": Retry(NoBackoff(), 0), "protocol": 2, "socket_timeout": 30}
        if self.server:
            return redis.Redis(unix_socket_path=str(self.server.socket_path), **options)
        try:
            client = redis.Redis.from_url(
                str(self.location.url),
                socket_connect_timeout=5,
                password=os.environ.get(PASSWORD_VARIABLE),
                **options,
            )
            client.connection_pool.connection_class(**client.connection_pool.connection_kwargs)
        except (ValueError, TypeError, redis.RedisError):
            raise InputError(
                f"{self.location} has an option that is unknown or wrong. Check what follows '?'."
            ) from None
        return client

    def _refusal(self, error: redis.RedisError) -> str:
        if isinstance(error, redis.OutOfMemoryError) or "OOM" in str(error):
            return (
                f"the store at {self.location} is full. Raise its maxmemory, or make room with "
                "`loopsift delete RUN --scores`. What it holds is intact."
            )
        if "MISCONF" in str(error):
            return f"the store at {self.location} cannot write to its disk, which may be full. Free some space."
        return f"the store at {self.location} refused a command: {str(error)[:300]}"
