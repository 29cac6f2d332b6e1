"""Run a stage for a workflow engine, and record in its folder how that went.

The record is a JSON object with the ``stage`` and its ``state``: "started", "failed" or "done".
A failed stage adds the ``error``. A finished one adds the state of its ``files``, the
``warnings`` to repeat when it is reused, and whether it ``is_reusable``.
"""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from nipype_reml.errors import collected_warnings, explain
from nipype_reml.io.atomic import Transaction
from nipype_reml.stages.cache.tracking import file_state
from nipype_reml.stages.definition.stage import Stage

RECORD = "stage.json"


def _write_record(folder: Path, **fields: Any) -> None:
    with Transaction() as transaction:
        transaction.write(folder / RECORD, json.dumps(fields, indent=1).encode())


def run_recorded(stage: Stage, inputs: Mapping[str, Any], folder: Path) -> Mapping[str, Any]:
    """Run a stage in ``folder``, keep its record there, and return the files that it wrote."""
    _write_record(folder, stage=stage.name, state="started")
    try:
        with collected_warnings() as warnings:
            written = stage.function(out_dir=folder, **inputs)
    except Exception as error:
        # The engines bury the cause in a traceback, and may raise it on another machine.
        _write_record(folder, stage=stage.name, state="failed", error=explain(error))
        raise
    paths = []
    for name in stage.lists:
        paths += written[name]
    paths += [path for name, path in written.items() if name not in stage.lists]
    files = {os.path.relpath(path, folder): file_state(path, in_cache=True) for path in paths}
    outcome = {"files": files, "warnings": warnings, "is_reusable": stage.is_reusable}
    _write_record(folder, stage=stage.name, state="done", **outcome)
    return written


def read_record(folder: Path) -> dict[str, Any]:
    """The record in a stage's folder. It is empty if the file is missing or damaged."""
    try:
        return dict(json.loads((folder / RECORD).read_bytes()))
    except (OSError, TypeError, ValueError):
        return {}


def has_finished(folder: Path) -> bool:
    """Whether a stage finished in ``folder``, and its output files are unchanged since."""
    record = read_record(folder)
    if record.get("state") != "done":
        return False
    return all(
        file_state(folder / name, in_cache=True) == state for name, state in record["files"].items()
    )


def is_intact(folder: Path) -> bool:
    """Whether the result in a stage's folder may stand in for running the stage again."""
    return bool(read_record(folder).get("is_reusable", True)) and has_finished(folder)
