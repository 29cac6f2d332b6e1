"""From fMRIPrep's output to BIDS derivatives. It needs the extra ``bids``.

`ENTITIES` lets pybids find the statistical maps by their ``contrast`` and ``stat``.

Examples
--------
>>> from pathlib import Path
>>> from bids import BIDSLayout
>>> from nipype_reml.bids import ENTITIES
>>> folder = Path("results/sub-01/func")
>>> folder.mkdir(parents=True)
>>> (folder / "sub-01_task-faces_contrast-d_stat-t_statmap.nii.gz").touch()
>>> layout = BIDSLayout("results", validate=False, config=["bids", "derivatives", ENTITIES])
>>> len(layout.get(contrast="d", stat="t"))
1
"""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from nipype_reml.bids.nipype_nodes import init_bids_wf

__all__ = ["ENTITIES", "init_bids_wf"]

#: The path of a pybids configuration that defines the entities in the maps' file names.
#: Add it to the ``config`` of a ``BIDSLayout``.
ENTITIES = str(Path(__file__).with_name("entities.json"))


def __getattr__(name: str) -> Any:
    """Nipype loads on first use, so that a Pydra run does not wait for it."""
    if name != "init_bids_wf":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module(f"{__name__}.nipype_nodes").init_bids_wf
