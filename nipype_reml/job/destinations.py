"""Where each output goes. Whatever would stop it being written is found before the fit."""

import itertools
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from string import ascii_uppercase

from nipype_reml.engine.glm.gls import SERIES_KINDS
from nipype_reml.errors import InputError, about, log
from nipype_reml.io.images.space import Space
from nipype_reml.io.images.writing import OutputTarget, target_of
from nipype_reml.job.request import OUTPUTS, STIMULUS_OUTPUTS, Job
from nipype_reml.stages.cache.tracking import files_of
from nipype_reml.stages.definition.stage import option_input
from nipype_reml.stages.definition.variants import Variant


@dataclass(frozen=True)
class Destination:
    """One output: the flag that asks for it, the fit that it comes from, and where it goes."""

    flag: str
    variant: Variant
    product: str  # a stage's output, or "savefit" or "report"
    target: OutputTarget
    stimulus: str = ""  # for a product of one stimulus

    @property
    def key(self) -> str:
        """A name for this output that is unique among the outputs of the same fit."""
        return f"{self.product} {self.stimulus}" if self.stimulus else self.product


def _requested(job: Job, space: Space) -> Iterator[Destination]:
    """The outputs under the names that the user gave."""
    requests = {(flag, ""): name for flag, name in job.outputs.items()}
    requests.update(job.stimulus_outputs)
    for (flag, stimulus), name in requests.items():
        product, _ = (OUTPUTS | STIMULUS_OUTPUTS)[flag]
        ols = flag.startswith("-O")
        is_series = product in SERIES_KINDS or bool(stimulus)
        with about(flag):
            target = target_of(name, space, is_series, job.compressor)
        yield Destination(flag, Variant(ols), product, target, stimulus)
        if job.options.dsort_nods:
            without_dsort = Variant(ols, nods=True)
            yield Destination(flag, without_dsort, product, target.suffixed("_nods"), stimulus)
    for product, file_name in (("savefit", job.savefit), ("report", job.report)):
        if file_name:
            target = OutputTarget("file", *os.path.splitext(file_name))
            yield Destination(f"-{product}", Variant(), product, target)


def _existing_file(target: OutputTarget) -> Path | None:
    """A file that writing the target would replace, if there is one."""
    for path in target.claimed:
        if os.path.lexists(path):
            return path
    return None


def _unused_name(target: OutputTarget) -> OutputTarget:
    """The first unused one of name_AA1, name_AA2 … name_ZZ9, as AFNI_DECONFLICT=YES gives."""
    for characters in itertools.product(ascii_uppercase, ascii_uppercase, "123456789"):
        candidate = target.suffixed("_" + "".join(characters))
        if not _existing_file(candidate):
            return candidate
    return target  # `check_destinations` will refuse it


def _require_writable(path: Path) -> None:
    folder = path.parent
    if not folder.is_dir():
        raise InputError(f"{path}: the folder {folder} does not exist")
    if path.is_dir():
        raise InputError(f"{path}: it is a folder")
    if os.path.exists(path) and not path.is_file():
        raise InputError(f"{path}: it is not a regular file")
    if len(os.fsencode(path.name)) > os.pathconf(folder, "PC_NAME_MAX"):
        raise InputError(f"{path}: the name is too long")
    # Permission bits do not tell the whole story, so try it.
    probe = folder / f".remlfit.{os.urandom(4).hex()}.part"
    try:
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise InputError(f"{path}: cannot write in the folder {folder}: {error.strerror}") from None


def _require_distinct(destinations: Iterable[Destination], inputs: Iterable[Path]) -> None:
    """Refuse an output that names an input or another output, even through a link."""
    input_by_real_path = {os.path.realpath(path): path for path in inputs}
    flag_by_real_path: dict[str, str] = {}
    for destination in destinations:
        flag = destination.flag
        target = destination.target
        real_paths = [os.path.realpath(path) for path in target.claimed]
        if not real_paths:  # standard output
            real_paths = [str(target)]
        for real_path in real_paths:
            if real_path in input_by_real_path:
                raise InputError(
                    f"{flag} {target} would replace the input {input_by_real_path[real_path]}"
                )
            if real_path in flag_by_real_path:
                raise InputError(f"{flag_by_real_path[real_path]} and {flag} both name {target}")
            flag_by_real_path[real_path] = flag


def _input_files(job: Job) -> list[Path]:
    files = []
    for name, value in job.options.given().items():
        files += files_of(option_input(name), value)
    if job.fit:
        files.append(Path(job.fit))
    return files


def destinations_of(job: Job, space: Space) -> list[Destination]:
    """The outputs under the names that they will have. `check_destinations` checks them."""
    destinations = list(_requested(job, space))
    if job.existing == "rename":
        for index, destination in enumerate(destinations):
            if _existing_file(destination.target):
                target = _unused_name(destination.target)
                log.warning("%s exists: writing %s instead", destination.target, target)
                destinations[index] = replace(destination, target=target)
    return destinations


def check_destinations(job: Job, destinations: list[Destination]) -> None:
    """Refuse outputs that cannot be written, that clash, or that exist without -overwrite."""
    for destination in destinations:
        with about(destination.flag):
            for path in destination.target.files:
                _require_writable(path)
    _require_distinct(destinations, _input_files(job))
    if job.existing == "overwrite":
        return
    for destination in destinations:
        existing = _existing_file(destination.target)
        if existing:
            raise InputError(f"{destination.flag}: {existing} exists. Add -overwrite to replace it")
