"""Replacements for Nipype's `Level1Design`, `FEATModel` and `FILMGLS`, which need no FSL.

They have Nipype's inputs and outputs, and follow FSL's design, units and file names. The noise
model is this package's, so the statistics differ from FILM's. Any other name in this module, such
as ``BET``, is that of ``nipype.interfaces.fsl``.

Examples
--------
>>> import os
>>> from nipype.algorithms.modelgen import SpecifyModel
>>> from nipype.interfaces.base import Bunch
>>> from nipype_reml.simulate import simulate_example
>>> bold = str(simulate_example(shape=(6, 6, 4)).write("example")["bold"].absolute())
>>> events = Bunch(conditions=["a", "b"], onsets=[[10, 200], [90, 300]], durations=[[9], [9]])
>>> sessions = SpecifyModel(
...     subject_info=events, functional_runs=bold, input_units="secs", time_repetition=2,
...     high_pass_filter_cutoff=100).run().outputs.session_info
>>> from nipype_reml.interfaces.fsl import FEATModel, FILMGLS, Level1Design
>>> setup = Level1Design(
...     session_info=sessions, interscan_interval=2, bases={"dgamma": {"derivs": True}},
...     model_serial_correlations=True, contrasts=[("d", "T", ["a", "b"], [1, -1])]).run().outputs
>>> model = FEATModel(fsf_file=setup.fsf_files, ev_files=setup.ev_files).run().outputs
>>> film = FILMGLS(in_file=bold, design_file=model.design_file, tcon_file=model.con_file)
>>> os.path.relpath(film.run().outputs.copes)
'results/cope1.nii.gz'
"""

import sys
from types import ModuleType
from typing import Any

from nipype.interfaces import fsl as nipype_fsl

from nipype_reml.interfaces.fsl.base import Info as Info
from nipype_reml.interfaces.fsl.model import FILMGLS, FEATModel, Level1Design
from nipype_reml.interfaces.replacement import node_names, public_attribute

__all__ = ["FILMGLS", "FEATModel", "Level1Design"]
__all__ += [name for name in node_names(nipype_fsl) if name not in __all__]

# So that `from nipype_reml.interfaces.fsl.maths import ...` finds Nipype's own module.
for _name, _value in vars(nipype_fsl).items():
    if isinstance(_value, ModuleType):
        sys.modules.setdefault(f"{__name__}.{_name}", _value)


def __getattr__(name: str) -> Any:
    return public_attribute(nipype_fsl, name, __name__)
