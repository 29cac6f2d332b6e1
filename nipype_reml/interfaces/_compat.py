"""All that we use of Nipype's nodes and plugins beyond their documented interface."""

import traceback
from typing import Any

from nipype import Node

from nipype_reml.stages.data.scheduler_requests import refusal, unless_asked


class SbatchRequests(str):
    """A node's options for sbatch, of which the user's own options override any that conflict.

    A node is not told its plugin's arguments. But the plugin computes ``user's + node's``, and
    Python calls ``__radd__`` of a subclass of str on the right, which can then drop options.
    """

    def __radd__(self, user_options: str) -> str:
        if not user_options.strip():
            return SbatchRequests(f"{user_options}{self}")
        return " ".join([user_options, *unless_asked(self.split(), user_options)])


def with_sbatch_message(error: Exception) -> Exception:
    """If sbatch refused a job, an error with its reason. Any other error is returned as it is.

    Nipype's plugin fails on the empty output of sbatch, and drops what sbatch wrote to stderr. That
    text is still in the plugin's frame of the traceback.
    """
    for frame, _ in traceback.walk_tb(error.__traceback__):
        runtime = getattr(frame.f_locals.get("result"), "runtime", None)
        stderr = getattr(runtime, "stderr", "")
        if frame.f_code.co_name == "_submit_batchtask" and stderr:
            return refusal(stderr)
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
