"""From fMRIPrep's output to BIDS derivatives. It needs the extra ``bids``."""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from nipype_reml.bids.nipype_nodes import init_bids_wf

__all__ = ["ENTITIES", "init_bids_wf"]

# For pybids: BIDSLayout(out_dir, validate=False, config=["bids", "derivatives", ENTITIES])
ENTITIES = str(Path(__file__).with_name("entities.json"))


def __getattr__(name: str) -> Any:
    if name != "init_bids_wf":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module(f"{__name__}.nipype_nodes").init_bids_wf
