"""Workflows over the stages. The Pydra one is ``nipype_reml.tasks.RemlWorkflow``."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from nipype_reml.workflows.reml import init_reml_wf

__all__ = ["init_reml_wf"]


def __getattr__(name: str) -> Any:
    """Nipype loads on first use, so that a Pydra run does not wait for it."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from nipype_reml.workflows.reml import init_reml_wf

    return init_reml_wf
