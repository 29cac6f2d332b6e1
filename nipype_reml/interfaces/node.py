"""A node that checks its cache before trusting it, and declares what it needs."""

import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

from nipype import Node

from nipype_reml.interfaces.stages import stage_inputs
from nipype_reml.stages.cache.records import is_intact
from nipype_reml.stages.data.scheduler_requests import memory_needed, sbatch_options


class StageNode(Node):
    """Use it as ``Node``, for one of the stage interfaces.

    It computes again when a cached file is missing or altered. ``mem_gb`` and Slurm's ``--mem``
    and ``--cpus-per-task`` follow from the size of the data, unless they are given.
    """

    def __init__(self, interface: Any, name: str, mem_gb: float | None = None, **more: Any) -> None:
        super().__init__(interface, name, mem_gb=mem_gb, **more)
        self._estimate: float | None = None
        self.config = {"execution": {"remove_unnecessary_outputs": False}}

    def _known_inputs(self) -> tuple[dict[str, Any], bool]:
        """The inputs so far, and whether those from earlier nodes are among them."""
        if not self.input_source or all(Path(s[0]).exists() for s in self.input_source.values()):
            with suppress(Exception):  # the node reports that itself when it runs
                # On a copy, because earlier nodes' results may yet be replaced.
                probe = Node(type(self.interface)(), self.name)
                probe.inputs.trait_set(**self.inputs.trait_get())
                probe.input_source = self.input_source
                probe._get_inputs()
                return stage_inputs(probe.inputs), True
        return stage_inputs(self.inputs), False

    @property
    def mem_gb(self) -> float:
        if self._mem_gb is not None:
            return float(self._mem_gb)
        if self._estimate is not None:
            return self._estimate
        inputs, complete = self._known_inputs()
        size = memory_needed(self.interface.stage, inputs) / 2**30
        # A scheduler asks at every poll, and must get back what it reserved.
        self._estimate = size if complete and self.input_source else None
        return size

    @property
    def plugin_args(self) -> dict[str, Any]:
        if self._plugin_args:
            return self._plugin_args
        options = sbatch_options(int(self.mem_gb * 2**30), self.n_procs)
        return {"sbatch_args": " ".join(options)}

    @plugin_args.setter
    def plugin_args(self, given: dict[str, Any]) -> None:
        self._plugin_args = given

    def _has_result(self) -> bool:
        try:
            return self.result.outputs is not None
        except Exception:  # a damaged pickle raises any kind
            return False

    def is_cached(self, rm_outdated: bool = False) -> tuple[bool, bool]:
        folder = Path(self.output_dir())
        if any(folder.glob("result_*.pklz")) and not (is_intact(folder) and self._has_result()):
            shutil.rmtree(folder)
        cached, updated = super().is_cached(rm_outdated)
        return cached, updated
