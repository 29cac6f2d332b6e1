"""All that we use of Nipype's nodes and plugins beyond their documented interface."""

import traceback
from typing import Any

from nipype import Node

from nipype_reml.stages.data.scheduler_requests import refusal, unless_asked


class SbatchRequests(str):
    """A node's options of sbatch, which give way to the user's.

    A node is not told its plugin's arguments. But the plugin appends the node's options to the
    user's, and Python lets the text on the right of a ``+`` decide what the sum is.
    """

    def __radd__(self, users: str) -> str:
        if not users.strip():
            return SbatchRequests(f"{users}{self}")
        return " ".join([users, *unless_asked(self.split(), users)])


def with_what_was_said(error: Exception) -> Exception:
    """The error of a cluster's plugin, or else one that has what its command wrote to stderr.

    If sbatch refuses a job, the plugin fails on its empty output, and drops the reason.
    """
    for frame, _ in traceback.walk_tb(error.__traceback__):
        runtime = getattr(frame.f_locals.get("result"), "runtime", None)
        said = getattr(runtime, "stderr", "")
        if frame.f_code.co_name == "_submit_batchtask" and said:
            return refusal(said)
    return error


class InterruptibleNode(Node):
    """A node that Ctrl-C stops, and that can look at its inputs before it runs."""

    def _connected_inputs(self) -> Any:
        """The inputs with those from earlier nodes, whose results must exist."""
        # Collected on a copy, because earlier nodes' results may yet be replaced.
        copy = Node(type(self.interface)(), self.name)
        copy.inputs.trait_set(**self.inputs.trait_get())
        copy.input_source = self.input_source
        copy._get_inputs()
        return copy.inputs

    def _run_command(self, *arguments: Any, **keywords: Any) -> Any:
        """Run the stage, and re-raise Ctrl-C, which Nipype would take for one node's failure."""
        self.interface._interruption = None
        try:
            return super()._run_command(*arguments, **keywords)
        finally:
            if self.interface._interruption:
                raise self.interface._interruption
