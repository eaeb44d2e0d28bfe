"""Pushes to a cluster, rolls it back and shows it, as the commands of the same names do."""

import json
import logging
import math
import os
import re
import sys
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from lockstep import _native, _progress, _spec
from lockstep._build import Url, Version

Built = Version | Url


class ClusterError(Exception):
    """A cluster cannot be reached, or does not do what was asked."""

    def __init__(self, message: str, reason: str | None = None) -> None:
        super().__init__(message)
        self.reason = reason
        """One of the manual's reasons, `Superseded`, `Held`, `Replaced` or `Timeout`, if a push has one."""


class PushError(ClusterError):
    """A version was refused, or did not come to serve."""


@dataclass(frozen=True)
class VersionStatus:
    """Where one StoreVersion stands."""

    name: str
    version: int
    digest: str | None
    phase: str | None
    ready: bool
    stalled: bool
    reason: str
    message: str
    channel: str | None = None
    tables: dict[str, str] = field(default_factory=dict, hash=False)
    """The URL of each table."""

    @classmethod
    def _of(cls, entry: Mapping[str, Any]) -> "VersionStatus":
        status = entry["status"]
        identity = entry["name"], entry["version"], status["digest"], status["phase"]
        return cls(*identity, *_standing(status), entry["channel"], entry["tables"])


@dataclass(frozen=True)
class Serving:
    """The version that readers get."""

    version: int
    digest: str
    epoch: int
    records: int
    tables: dict[str, str] = field(default_factory=dict, hash=False)
    """The URL of each table, as `push` takes them."""


@dataclass(frozen=True)
class Status:
    """One store, and its StoreVersions."""

    serving: Serving | None
    retained: list[int]
    versions: list[VersionStatus]
    ready: bool
    stalled: bool
    reason: str
    message: str
    channels: dict[str, Serving] = field(default_factory=dict)
    """What the readers of each channel get."""


@dataclass(frozen=True)
class Epoch:
    """One swap of a store's history."""

    epoch: int
    version: int
    change: str
    swap: str
    time: datetime
    on_nodes: bool
    barred: bool
    url: str | None
    """`None` for a version with tables."""
    digest: str
    channel: str | None = None
    """Set if only this channel changed."""
    tables: dict[str, str] = field(default_factory=dict, hash=False)
    """The URL of each table."""
    snapshot: str | None = None
    """Of the table or folder that it was built from."""


def _standing(status: Mapping[str, Any]) -> tuple[bool, bool, str, str]:
    conditions = {it["type"]: it for it in status.get("conditions", [])}
    ready = conditions.get("Ready", {"status": "False", "reason": "Pending", "message": "not looked at yet"})
    return ready["status"] == "True", "Stalled" in conditions, ready["reason"], ready["message"]


class Cluster:
    """A StoreCluster on Kubernetes, reached as kubectl would, or a running `lockstep dev`.

    `dev_folder`, or else the variable LOCKSTEP_DEV_FOLDER, goes before the other arguments.
    """

    def __init__(
        self,
        name: str | None = None,
        *,
        namespace: str | None = None,
        context: str | None = None,
        cluster_namespace: str | None = None,
        dev_folder: Url | None = None,
    ) -> None:
        folder = dev_folder or os.environ.get("LOCKSTEP_DEV_FOLDER")
        self._target = {
            "cluster": None if name is None else _spec.cluster(name),
            "namespace": namespace,
            "context": context,
            "cluster_namespace": cluster_namespace,
            "dev_folder": os.path.abspath(folder) if folder else None,
        }

    def push(
        self,
        store: str,
        built: Built | Mapping[str, Built],
        /,
        *,
        channel: str | None = None,
        timeout: float = 3600,
        progress: bool | None = None,
        **fields: Any,
    ) -> VersionStatus:
        """Returns once this build serves, and raises `PushError` if it will not.

        A mapping gives each table of the version by its name, also those that have not changed.
        With `channel`, it serves only that channel's readers. The same push without it promotes the version.

        `fields` are those of a StoreVersion, such as `version=42`, `checks={...}` or `every_node=True`,
        and for one table `tables={"items": {"every_node": True}}`.
        With `hold` or `activate_after`, it returns once the version is staged.
        """
        return self._push(store, built, fields, timeout, channel=channel, progress=progress)

    def rollback(
        self,
        store: str,
        *,
        to: int | None = None,
        dry_run: bool = False,
        force: bool = False,
        timeout: float = 300,
    ) -> int:
        """Bars the data that serves, waits until the version before or `to` does, and gives its number.

        It first looks for that version in object storage if it has left the nodes, unless `force` is set.
        """
        to = None if to is None else _spec.whole_number("to", to)
        request = {"store": store, "to": to, "dry_run": dry_run, "force": force}
        number: int = self._ask({"rollback": {**request, "timeout": math.ceil(_seconds(timeout))}})
        return number

    def close_channel(self, store: str, channel: str, *, timeout: float = 300) -> None:
        """Deletes the channel's StoreVersions, and waits until its readers get the serving version."""
        request = {"store": store, "channel": channel, "timeout": math.ceil(_seconds(timeout))}
        self._ask({"close_channel": request})

    def status(self, store: str) -> Status:
        report = self._ask({"status": store})
        if len(clusters := sorted({it["cluster"] for it in report["stores"]})) > 1:
            raise ClusterError(f"clusters {' and '.join(clusters)} each have a store {store}; name one")
        entry = report["stores"][0] if report["stores"] else {"status": {}, "serving": None, "channels": {}}
        it, serving = entry["status"], Serving(**entry["serving"]) if entry["serving"] else None
        versions = [VersionStatus._of(version) for version in report["versions"]]
        channels = {name: Serving(**live) for name, live in entry["channels"].items()}
        return Status(serving, it.get("retained") or [], versions, *_standing(it), channels)

    def history(self, store: str) -> list[Epoch]:
        """The latest first."""
        entries = self._ask({"history": store})
        for entry in entries:
            entry["time"] = datetime.fromisoformat(entry["time"].replace("Z", "+00:00"))
            entry["on_nodes"] = entry.pop("onNodes")
        return [Epoch(**entry) for entry in entries]

    def _push(
        self,
        store: str,
        built: Built | Mapping[str, Built],
        fields: Mapping[str, Any],
        timeout: float,
        *,
        channel: str | None = None,
        progress: bool | None = None,
        mark: Any = None,
    ) -> VersionStatus:
        settings = _settings(fields)
        number = settings.pop("version", None)
        push = {
            "store": _spec.store(store),
            "tables": _sources(built),
            "channel": channel,
            "version": None if number is None else _spec.whole_number("version", number),
            "settings": settings,
        }
        request = {"push": {"push": push, "mark": mark, "timeout": _seconds(timeout)}}
        shows = _progress.is_watched() if progress is None else progress
        return VersionStatus._of(self._ask(request, PushError, shows=shows, stacklevel=4))

    def _ask(
        self,
        request: Mapping[str, Any],
        error: type[ClusterError] = ClusterError,
        *,
        shows: bool = False,
        stacklevel: int = 3,
    ) -> Any:
        notes: list[str] = []

        def watch(line: str) -> None:
            if line.startswith("warning: "):
                notes.append(line.removeprefix("warning: "))
            elif shows:
                print(line, file=sys.stderr)
            else:
                logging.getLogger("lockstep").info(line)

        reply = json.loads(_native.ask_cluster(json.dumps(self._target), json.dumps(request), watch))
        # Only now, since a filter may turn one into an exception, which must not cut the work short.
        for note in notes:
            warnings.warn(_with_keywords(note), stacklevel=stacklevel)
        if "error" in reply:
            raise error(_with_keywords(reply["error"]), reply["reason"])
        return reply["answer"]


def _sources(built: Built | Mapping[str, Built]) -> dict[str, dict[str, str]]:
    """A lone folder has the empty name."""
    tables = (
        {_spec.table(name): it for name, it in built.items()} if isinstance(built, Mapping) else {"": built}
    )
    return {name: _source(name, it) for name, it in tables.items()}


def _source(table: str, built: object) -> dict[str, str]:
    if isinstance(built, Version):
        return built._source()
    if isinstance(built, str | os.PathLike):
        return {"url": os.fspath(built)}
    what = f"table {table}" if table else "what is pushed"
    given = "None" if built is None else f"of type {type(built).__name__}"
    several = "" if table else '; give several tables by name, as in {"users": users, "items": items}'
    raise TypeError(
        f"{what} is {given}; build it first with lockstep.build, and give the result or its folder{several}"
    )


def _settings(fields: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a version or of a table, as the resource spells them."""
    settings = {_camel_case(name): _plain(value) for name, value in fields.items() if value is not None}
    if checks := settings.get("checks"):
        settings["checks"] = _spec.checks({_camel_case(name): it for name, it in checks.items()})
    if (tables := settings.get("tables")) is not None:
        if not (isinstance(tables, Mapping) and all(isinstance(it, Mapping) for it in tables.values())):
            raise ValueError(
                'tables has settings, such as {"items": {"every_node": True}}; give the builds as the second argument'
            )
        settings["tables"] = {_spec.table(name): _settings(it) for name, it in tables.items()}
    return settings


def _seconds(timeout: float) -> float:
    if not timeout >= 0:
        raise ValueError(f"timeout is a number of seconds, 0 or more, not {timeout!r}")
    return float(min(timeout, 2**31))


def _camel_case(name: str) -> str:
    return re.sub("_([a-z])", lambda it: it[1].upper(), name)


def _plain(value: Any) -> Any:
    """What JSON can carry."""
    if isinstance(value, datetime):
        if value.tzinfo is None:
            raise ValueError(f"{value} has no time zone; give it one, as with .astimezone()")
        return value.isoformat()
    return value.item() if hasattr(value, "item") else value


_KEYWORDS = {
    "--channel": "channel=",
    "--cluster-namespace": "cluster_namespace=",
    "--cluster": "name=",
    "--force": "force=True",
    "--namespace": "namespace=",
    "--to": "to=",
    "--version": "version=",
}


def _with_keywords(message: str) -> str:
    """The advice is written for the command. A whole command, in backticks, stays as it is."""
    flags = "|".join(_KEYWORDS)
    return re.sub(rf"`[^`]*`|(?<![\w-])(?:{flags})(?![\w-])", lambda it: _KEYWORDS.get(it[0], it[0]), message)
