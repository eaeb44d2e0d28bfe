"""Materializes a feature view as one typed version."""

import time
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timezone
from pathlib import Path
from typing import Any, Literal

from feast.infra.common.materialization_job import MaterializationJobStatus, MaterializationTask
from feast.infra.compute_engines.local.compute import LocalComputeEngine
from feast.infra.compute_engines.local.feature_builder import LocalFeatureBuilder
from feast.infra.compute_engines.local.job import LocalMaterializationJob
from feast.repo_config import FeastConfigBaseModel

import lockstep
from lockstep.feast import _layout
from lockstep.feast._push import Cluster, DevFolder, Kubernetes, push

_BEGINNING = datetime(1970, 1, 1, tzinfo=timezone.utc)


class LockstepEngineConfig(FeastConfigBaseModel):  # type: ignore[misc]
    type: Literal["lockstep.feast.LockstepEngine"] = "lockstep.feast.LockstepEngine"
    output: str
    cluster: str = "main"
    namespace: str | None = None
    context: str | None = None
    dev_folder: str | None = None
    checks: dict[str, Any] | None = None
    compress: Literal["zstd"] | None = None
    timeout: float = 3600


class _RowsBuilder(LocalFeatureBuilder):  # type: ignore[misc]
    """Feast's own plan, up to where it would write row by row."""

    def build_output_nodes(self, view: Any, input_node: Any) -> Any:
        return input_node


def whole_window(task: MaterializationTask) -> MaterializationTask:
    """A version replaces all rows, so it covers the view's TTL, and what has been materialized before."""
    view = task.feature_view
    end = max(task.end_time, view.most_recent_end_time or task.end_time)
    return replace(
        task, start_time=min(task.start_time, end - view.ttl if view.ttl else _BEGINNING), end_time=end
    )


class LockstepEngine(LocalComputeEngine):  # type: ignore[misc]
    def __init__(self, *, repo_config: Any, offline_store: Any, online_store: Any, **settings: Any) -> None:
        super().__init__(repo_config=repo_config, offline_store=offline_store, online_store=online_store)
        self._settings = LockstepEngineConfig(**settings)
        self._repo = Path(repo_config.repo_path or ".")
        folder = self._settings.dev_folder
        self._cluster: Cluster = (
            DevFolder(self._repo / folder)
            if folder
            else Kubernetes(self._settings.namespace, self._settings.context)
        )

    def update(self, project: str, views_to_delete: Sequence[Any], *_: Any, **__: Any) -> None:
        for view in views_to_delete:
            self._cluster.delete(_layout.store_name(project, view.name))

    def teardown_infra(self, project: str, fvs: Sequence[Any], entities: Sequence[Any]) -> None:
        self.update(project, fvs)

    def _materialize_one(self, registry: Any, task: MaterializationTask, **_: Any) -> LocalMaterializationJob:
        store, number = _layout.store_name(task.project, task.feature_view.name), time.time_ns() // 1_000_000
        version = self._build(registry, whole_window(task), f"{store}/{number}")
        manifest = version.store_version(store, number, self._settings.cluster, checks=self._settings.checks)
        manifest["spec"]["deletionPolicy"] = "Delete"
        push(self._cluster, manifest, self._settings.timeout)
        return LocalMaterializationJob(f"{store}/{number}", MaterializationJobStatus.SUCCEEDED)

    def _build(self, registry: Any, task: MaterializationTask, folder: str) -> lockstep.Version:
        view, output = task.feature_view, self._settings.output.rstrip("/")
        if view.offline:
            raise ValueError(f"{view.name} has offline=True, and this engine writes only to the online store")
        context = self.get_execution_context(registry, task)
        builder = _RowsBuilder(registry, task, backend=self._get_backend(context))
        rows = builder.build().execute(context).data
        stored = _layout.to_stored(view, rows, builder.get_column_info(view).timestamp_column)
        return lockstep.build(
            # Feast leaves one row for each entity, but all rows of a view that has none.
            stored.sort_by(_layout.EVENT_TIME),
            duplicates="last",
            key=_layout.join_keys(view),
            output=f"{output}/{folder}" if "://" in output else self._repo / output / folder,
            compress=self._settings.compress,
            typed=True,
        )
