"""A node that checks its cache before trusting it, and declares what it needs."""

import logging
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

from nipype_reml.errors import log
from nipype_reml.interfaces._compat import InterruptibleNode, SbatchRequests
from nipype_reml.interfaces.stages import stage_inputs
from nipype_reml.stages.cache.records import is_intact
from nipype_reml.stages.data.scheduler_requests import memory_needed, sbatch_options

_GIGABYTE = 2**30


def silence_nipype() -> None:
    """Nipype logs to standard output, which belongs to our commands."""
    logger = logging.getLogger("nipype")
    logger.handlers[:] = [logging.NullHandler()]
    logger.propagate = False


class StageNode(InterruptibleNode):
    """A Nipype node for a stage, which checks its cache and requests the memory it needs.

    Unlike a plain `nipype.Node`, it runs again when a cached file was altered or damaged, and not
    only when one is missing. It also tells the scheduler how much memory the stage needs for the
    data at hand. See docs/pipelines.md and docs/cluster.md.

    Parameters
    ----------
    interface : nipype.interfaces.base.core.BaseInterface
        An instance of a stage's interface, such as `GLSQFit`.
    name : str
        The name of the node, and of its folder.
    mem_gb : float, optional
        The memory to reserve, in GB. By default it is estimated from the size of the data.
    **node_arguments
        Any other argument of `nipype.Node`, such as ``base_dir``.

    Examples
    --------
    A deleted output is made again:

    >>> import os
    >>> from nipype_reml.interfaces import DesignLoad, StageNode
    >>> from nipype_reml.simulate import simulate_example
    >>> files = simulate_example(shape=(6, 6, 4)).write("example")
    >>> node = StageNode(DesignLoad(matrix=files["matrix"]), "load", base_dir="work")
    >>> os.remove(node.run().outputs.design)
    >>> os.path.exists(node.run().outputs.design)
    True
    """

    is_quiet = False  # whether a worker process that was not forked must silence Nipype too

    def __init__(
        self, interface: Any, name: str, mem_gb: float | None = None, **node_arguments: Any
    ) -> None:
        super().__init__(interface, name, mem_gb=mem_gb, **node_arguments)
        self._final_mem_gb: float | None = None
        self.config = {"execution": {"remove_unnecessary_outputs": False}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if self.is_quiet:
            silence_nipype()
            if not log.handlers:  # the command repeats the warnings, from the stage's record
                log.addHandler(logging.NullHandler())

    def _known_inputs(self) -> tuple[dict[str, Any], bool]:
        """The inputs so far, and whether those from earlier nodes are among them."""
        earlier_results = [Path(result_file) for result_file, _ in self.input_source.values()]
        if all(path.exists() for path in earlier_results):
            with suppress(Exception):  # the node reports a faulty input itself when it runs
                return stage_inputs(self._connected_inputs()), True
        return stage_inputs(self.inputs), False

    @property
    def mem_gb(self) -> float:
        """The memory to reserve, in GB: the value given, or an estimate from the inputs.

        Examples
        --------
        >>> from nipype_reml.interfaces import GLTStats, StageNode
        >>> round(StageNode(GLTStats(), "stats").mem_gb, 1)
        0.5
        >>> StageNode(GLTStats(), "stats", mem_gb=2).mem_gb
        2.0
        """
        if self._mem_gb is not None:
            return float(self._mem_gb)
        if self._final_mem_gb is not None:
            return self._final_mem_gb
        inputs, is_complete = self._known_inputs()
        estimate = memory_needed(self.interface.stage, inputs) / _GIGABYTE
        if is_complete and self.input_source:
            # A scheduler asks at every poll, and must get back what it reserved.
            self._final_mem_gb = estimate
        return estimate

    @property
    def plugin_args(self) -> dict[str, Any]:
        """The node's arguments for a cluster plugin.

        Unless you set them, they ask Slurm for the stage's memory and CPUs. A request for memory
        or CPUs in the plugin's own ``sbatch_args`` takes precedence.

        Examples
        --------
        >>> from nipype_reml.interfaces import GLTStats, StageNode
        >>> StageNode(GLTStats(num_threads=4), "stats", mem_gb=2).plugin_args
        {'sbatch_args': '--mem=2048M --cpus-per-task=4'}
        """
        if self._plugin_args:
            return self._plugin_args
        options = sbatch_options(int(self.mem_gb * _GIGABYTE), self.n_procs)
        return {"sbatch_args": SbatchRequests(" ".join(options))}

    @plugin_args.setter
    def plugin_args(self, arguments: dict[str, Any]) -> None:
        self._plugin_args = arguments

    def _has_readable_result(self) -> bool:
        try:
            return self.result.outputs is not None
        except Exception:  # a damaged pickle can raise any kind
            return False

    def is_cached(self, rm_outdated: bool = False) -> tuple[bool, bool]:
        """Look the node up in its cache, after removing a result whose files are damaged.

        Parameters
        ----------
        rm_outdated : bool, optional
            Also remove the hash files of earlier inputs.

        Returns
        -------
        cached : bool
            Whether the node's folder holds a result.
        updated : bool
            Whether that result is for the present inputs.

        Examples
        --------
        >>> from nipype_reml.interfaces import DesignLoad, StageNode
        >>> from nipype_reml.simulate import simulate_example
        >>> files = simulate_example(shape=(6, 6, 4)).write("example")
        >>> node = StageNode(DesignLoad(matrix=files["matrix"]), "load", base_dir="work")
        >>> node.is_cached()
        (False, False)
        >>> result = node.run()
        >>> node.is_cached()
        (True, True)
        """
        folder = Path(self.output_dir())
        has_run = any(folder.glob("result_*.pklz"))
        if has_run and not (is_intact(folder) and self._has_readable_result()):
            shutil.rmtree(folder)
        cached, updated = super().is_cached(rm_outdated)
        return cached, updated
