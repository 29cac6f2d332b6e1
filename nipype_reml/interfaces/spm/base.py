"""The parts that involve SPM itself: its version, nodes that need it, and requests handed to it.

Any other name in this module is that of ``nipype.interfaces.spm.base``.
"""

from collections.abc import Iterator, Mapping
from contextlib import chdir, contextmanager
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from nipype.interfaces.spm import base as nipype_base

from nipype_reml.errors import InputError, Unsupported, log
from nipype_reml.interfaces.replacement import Replacement, is_node, public_attribute
from nipype_reml.interfaces.specs import defined_values

_OUR_SPM = {"name": "SPM12", "path": None, "release": "7771"}  # whose numbers our nodes give
_OUR_VERSION = "12.7771"  # the same, as a node states it
_HOW_TO_FIND_SPM = (
    "Nipype cannot start SPM here. If it is installed, see spm.SPMCommand.set_mlab_paths"
)
# Every node's docstring ends its list of inputs with these.
MATLAB_INPUTS = """\
matlab_cmd : str, optional
    The command that starts MATLAB or the standalone SPM. This input and the next four have no
    effect unless the request is handed to SPM.
paths : list of path-like, optional
    Folders to add to MATLAB's path.
use_mcr : bool, optional
    Whether that command is the standalone SPM, which runs on the MATLAB Runtime.
mfile : bool, default=True
    Whether Nipype gives MATLAB its code as a script file.
use_v8struct : bool, default=True
    Whether Nipype writes the job in the format of SPM8 and later."""


def __getattr__(name: str) -> Any:
    return public_attribute(nipype_base, name, __name__)


class Info(nipype_base.Info):
    """Nipype's ``Info``. Without SPM it answers for SPM12, which our nodes follow."""

    @classmethod
    def getinfo(cls, matlab_cmd: Any = None, paths: Any = None, use_mcr: Any = None) -> Any:
        """The ``name``, ``path`` and ``release`` of SPM. Without SPM, the path is None."""
        info = nipype_base.Info.getinfo(matlab_cmd, paths, use_mcr) or dict(_OUR_SPM)
        cls._name, cls._path, cls._version = info["name"], info["path"], info["release"]
        return info


@contextmanager
def _explaining_absent_spm(node: Any, message: str) -> Iterator[None]:
    """If one of Nipype's nodes fails because there is no SPM, raise ``message`` instead."""
    try:
        yield
    except (OSError, RuntimeError):
        if nipype_base.SPMCommand.version.fget(node):
            raise
        Path(node.mlab.inputs.script_file).unlink(missing_ok=True)
        raise InputError(f"{message}. {_HOW_TO_FIND_SPM}") from None


class SPMCommand(nipype_base.SPMCommand):
    """The base of the nodes that run SPM itself. Without SPM, such a node says that it needs it."""

    @classmethod
    def set_mlab_paths(cls, matlab_cmd: Any = None, paths: Any = None, use_mcr: Any = None) -> None:
        """Say how to start SPM. Called on this class, it holds for Nipype's own nodes too."""
        if cls is SPMCommand:
            nipype_base.SPMCommand.set_mlab_paths(matlab_cmd, paths, use_mcr)
        else:
            super().set_mlab_paths(matlab_cmd, paths, use_mcr)

    @property
    def version(self) -> str:
        """The version of SPM or, without it, the one that our nodes follow."""
        return super().version or _OUR_VERSION

    def _run_interface(self, runtime: Any) -> Any:
        message = f"{type(self).__name__} needs SPM, since nipype-reml does not replace that node"
        with _explaining_absent_spm(self, message):
            return super()._run_interface(runtime)


@cache
def _needing_spm(node: type) -> type:
    # A worker process unpickles the class by this module and name.
    module = node.__module__.replace("nipype.", "nipype_reml.", 1)
    return type(node.__name__, (SPMCommand, node), {"__module__": module, "__doc__": node.__doc__})


def nipype_attribute(nipype_module: ModuleType, name: str, our_module: str) -> Any:
    """As `public_attribute`, but a node that runs SPM gets our `SPMCommand` as its base."""
    value = public_attribute(nipype_module, name, our_module)
    if value is nipype_base.SPMCommand:
        return SPMCommand
    if is_node(value) and issubclass(value, nipype_base.SPMCommand):
        return _needing_spm(value)
    return value


def run_in_spm(node_class: type, inputs: Mapping[str, Any], folder: Path, reason: str) -> Any:
    """Run one of Nipype's own nodes, and return its outputs. ``reason`` says why ours cannot."""
    if "noise" in inputs:
        raise InputError(f"{reason}. That needs SPM, which cannot fit noise={inputs['noise']!r}")
    nipype_inputs = {name: value for name, value in inputs.items() if name != "num_threads"}
    node = node_class(**nipype_inputs)
    with chdir(folder), _explaining_absent_spm(node, f"{reason}. That needs SPM"):
        return defined_values(node.run().outputs)


class SpmReplacement(Replacement):
    """The base of our SPM nodes. What one does not support, it hands to its ``_nipype_node``."""

    _nipype_node: Any
    _version = _OUR_VERSION

    @classmethod
    def set_mlab_paths(cls, matlab_cmd: Any = None, paths: Any = None, use_mcr: Any = None) -> None:
        """Say how to start SPM, for the requests that this interface hands to it.

        Parameters
        ----------
        matlab_cmd : str, optional
            The command that starts MATLAB, or the standalone SPM.
        paths : str or list of str, optional
            Folders to add to MATLAB's path, such as SPM's own.
        use_mcr : bool, optional
            Whether the command is the standalone SPM, which runs on the MATLAB Runtime.
        """
        cls._nipype_node.set_mlab_paths(matlab_cmd, paths, use_mcr)

    def _write_without_spm(self, folder: str) -> dict[str, Any]:
        raise NotImplementedError

    def _write_with_spm(self, folder: str, reason: str) -> dict[str, Any]:
        return run_in_spm(self._nipype_node, defined_values(self.inputs), Path(folder), reason)

    def _write(self, folder: str) -> dict[str, Any]:
        try:
            return self._write_without_spm(folder)
        except Unsupported as error:
            reason = f"{self._nipype_node.__name__}: {error}"
        outputs = self._write_with_spm(folder, reason)
        log.warning("%s. So it was handed to Nipype's node, and the results are SPM's", reason)
        return outputs
