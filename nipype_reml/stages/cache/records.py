"""Run a stage for a workflow engine, and leave a record by which its folder can be trusted."""

import json
import logging
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from nipype_reml.errors import explain, log
from nipype_reml.io.atomic import Transaction
from nipype_reml.stages.cache.tracking import file_state
from nipype_reml.stages.definition.stage import Stage, Written

RECORD = "stage.json"


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())


def _write(folder: Path, **fields: Any) -> None:
    with Transaction() as transaction:
        transaction.write(folder / RECORD, json.dumps(fields, indent=1).encode())


def run_recorded(stage: Stage, inputs: Mapping[str, Any], folder: Path) -> Written:
    _write(folder, stage=stage.name, state="started")
    collector = _Collector()
    log.addHandler(collector)
    try:
        written = stage.function(out_dir=folder, **inputs)
    except Exception as error:
        # The engines bury the cause in a traceback, and may raise it on another machine.
        _write(folder, stage=stage.name, state="failed", error=explain(error))
        raise
    finally:
        log.removeHandler(collector)
    files = {os.path.relpath(path, folder): file_state(path, own=True) for path in written.values()}
    _write(folder, stage=stage.name, state="done", files=files, warnings=collector.messages)
    return written


def read_record(folder: Path) -> dict[str, Any]:
    """Empty if it is missing or damaged."""
    try:
        return dict(json.loads((folder / RECORD).read_bytes()))
    except (OSError, TypeError, ValueError):
        return {}


def is_intact(folder: Path) -> bool:
    """Whether a stage finished there, and all that it wrote is as it left it."""
    record = read_record(folder)
    return record.get("state") == "done" and all(
        file_state(folder / name, own=True) == state for name, state in record["files"].items()
    )
