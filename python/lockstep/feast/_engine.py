"""Materializes a feature view as one typed version."""

import os
import re
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Literal

import pyarrow as pa
from feast.infra.common.materialization_job import MaterializationJobStatus, MaterializationTask
from feast.infra.compute_engines.local.compute import LocalComputeEngine
from feast.infra.compute_engines.local.feature_builder import LocalFeatureBuilder
from feast.infra.compute_engines.local.job import LocalMaterializationJob
from feast.repo_config import FeastConfigBaseModel

import lockstep
from lockstep import _spec
from lockstep.feast import _layout
from lockstep.feast._overlay import can_merge, refuse_backfill, rewritten, unreadable
from lockstep.feast._push import AFRESH, Base, Source, afresh, find_base, push


class LockstepEngineConfig(FeastConfigBaseModel):  # type: ignore[misc]
    type: Literal["lockstep.feast.LockstepEngine"] = "lockstep.feast.LockstepEngine"
    output: str
    cluster: str = "main"
    cluster_namespace: str | None = None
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


class LockstepEngine(LocalComputeEngine):  # type: ignore[misc]
    def __init__(self, *, repo_config: Any, offline_store: Any, online_store: Any, **settings: Any) -> None:
        super().__init__(repo_config=repo_config, offline_store=offline_store, online_store=online_store)
        self._settings = LockstepEngineConfig(**settings)
        _spec.checks(self._settings.checks or {})
        repo, output = Path(repo_config.repo_path or "."), self._settings.output.rstrip("/")
        self._output = output if "://" in output else str(repo / output)
        folder = self._settings.dev_folder
        self._cluster = lockstep.Cluster(
            self._settings.cluster,
            namespace=self._settings.namespace,
            context=self._settings.context,
            cluster_namespace=self._settings.cluster_namespace,
            dev_folder=repo / folder if folder else None,
        )

    def update(self, project: str, views_to_delete: Sequence[Any], *_: Any, **__: Any) -> None:
        for view in views_to_delete:
            self._cluster._ask({"delete": _layout.store_name(project, view.name)}, lockstep.PushError)

    def teardown_infra(self, project: str, fvs: Sequence[Any], entities: Sequence[Any]) -> None:
        self.update(project, fvs)

    def _materialize_one(self, registry: Any, task: MaterializationTask, **_: Any) -> LocalMaterializationJob:
        view, store = task.feature_view, _layout.store_name(task.project, task.feature_view.name)
        current = registry.get_any_feature_view(view.name, task.project)
        _refuse_unservable(view, current)
        run = self._read(registry, task)
        base = self._base(store, has_served=bool(current.materialization_intervals))
        if run is None and base.serving is None:
            raise lockstep.BuildError(
                f"{view.name} has no rows from {task.start_time} to {task.end_time}, and no earlier ones to keep; "
                "check its source, or run `feast materialize` with an earlier start"
            )
        number = time.time_ns() // 1_000_000
        if run is not None:
            if base.serving:
                refuse_backfill(view, base.serving, run, task.end_time)
            version = self._build(view, base.serving, run, f"{self._output}/{store}/{number}")
            push(self._cluster, store, version, base, self._settings.checks, self._settings.timeout)
        return LocalMaterializationJob(f"{store}/{number}", MaterializationJobStatus.SUCCEEDED)

    def _read(self, registry: Any, task: MaterializationTask) -> pa.Table | None:
        """The rows of the run's window, if it has any."""
        view, context = task.feature_view, self.get_execution_context(registry, task)
        builder = _RowsBuilder(registry, task, backend=self._get_backend(context))
        if not (rows := builder.build().execute(context).data):
            return None
        is_versioned = self.repo_config.registry.enable_online_feature_view_versioning
        stored = _layout.to_stored(view, rows, builder.get_column_info(view).timestamp_column, is_versioned)
        # Feast leaves one row for each entity, but all rows of a view that has none.
        return stored.sort_by(_layout.EVENT_TIME)

    def _base(self, store: str, *, has_served: bool) -> Base:
        if (setting := os.environ.get(AFRESH, "")) not in ("", "0", "1"):
            raise ValueError(f"{AFRESH} is 1 or 0, not {setting!r}")
        if setting == "1":
            return afresh(self._cluster, store)
        return find_base(self._cluster, store, self._settings.timeout, has_served=has_served)

    def _build(self, view: Any, served: Source | None, run: pa.Table, url: str) -> lockstep.Version:
        base = served.url if served and can_merge(served, run) else None
        parts: Iterable[pa.Table] = rewritten(view, served, run) if served and not base else [run]
        failures: list[Exception] = []

        def batches() -> Iterator[pa.RecordBatch]:
            try:
                for part in parts:
                    yield from part.to_batches()
            except Exception as error:
                # Arrow's stream passes on only the text of a traceback.
                failures.append(error)
                raise

        try:
            return lockstep.build(
                pa.RecordBatchReader.from_batches(run.schema, batches()),
                base=base,
                merge=base is not None,
                duplicates="last",
                key=_layout.KEY,
                literal_keys=True,
                output=url,
                compress=self._settings.compress,
                typed=True,
            )
        except lockstep.BuildError as error:
            # The engine has no such setting.
            cause = re.sub(r" \(max_bad_rows, [^)]*\)", "", str(error))
        if base and base in cause:
            raise unreadable(cause)
        raise failures[0] if failures else lockstep.BuildError(f"{view.name}: {cause}")


def _refuse_unservable(view: Any, current: Any) -> None:
    if view.offline:
        raise ValueError(f"{view.name} has offline=True, and this engine writes only to the online store")
    if (view.current_version_number or 0) != (current.current_version_number or 0):
        raise ValueError(
            f"v{view.current_version_number} is not the current version of {view.name}, and would replace it, "
            "since a view has one store; materialize without a version"
        )
