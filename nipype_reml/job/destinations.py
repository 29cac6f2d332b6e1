"""Where each output goes. Whatever would stop it being written is found before the fit."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from nipype_reml.engine.glm.gls import SERIES_KINDS
from nipype_reml.errors import InputError, about, log
from nipype_reml.io.images.space import Space
from nipype_reml.io.images.writing import Target, target_of
from nipype_reml.job.request import OUTPUTS, Job
from nipype_reml.stages.cache.tracking import files_of
from nipype_reml.stages.definition.variants import Variant


@dataclass(frozen=True)
class Destination:
    flag: str
    variant: Variant
    product: str  # a stage's output, or "savefit" or "report"
    target: Target


def _requested(job: Job, space: Space) -> Iterator[Destination]:
    for flag, name in job.outputs.items():
        product, variant = OUTPUTS[flag][0], Variant(ols=flag[1] == "O")
        with about(flag):
            target = target_of(name, space, product in SERIES_KINDS, job.compressor)
        yield Destination(flag, variant, product, target)
        if job.options.dsort_nods:
            yield Destination(flag, variant._replace(nods=True), product, target.suffixed("_nods"))
    for product, file in (("savefit", job.savefit), ("report", job.report)):
        if file:
            yield Destination(
                f"-{product}", Variant(), product, Target("file", *os.path.splitext(file))
            )


def _exists(target: Target) -> Path | None:
    return next((path for path in target.claimed if os.path.lexists(path)), None)


def _free_name(target: Target) -> Target:
    """The first unused one of name_AA1, name_AA2 … name_ZZ9, as AFNI_DECONFLICT=YES gives."""
    letters = "ABCDEFGHIJKLMNOPQRSTUVWXYZ"
    suffixes = (f"_{a}{b}{digit}" for a in letters for b in letters for digit in range(1, 10))
    free = next((t for t in map(target.suffixed, suffixes) if not _exists(t)), target)
    log.warning("%s exists: writing %s instead", target, free)
    return free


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
    probe = folder / f".remlfit.{os.urandom(4).hex()}.part"
    try:
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise InputError(f"{path}: cannot write in the folder {folder}: {error.strerror}") from None


def _require_distinct(destinations: Iterable[Destination], inputs: Iterable[Path]) -> None:
    read = {os.path.realpath(path): path for path in inputs}
    written: dict[str, str] = {}
    for destination in destinations:
        flag, target = destination.flag, destination.target
        for key in [os.path.realpath(path) for path in target.claimed] or [str(target)]:
            if key in read:
                raise InputError(f"{flag} {target} would replace the input {read[key]}")
            if key in written:
                raise InputError(f"{written[key]} and {flag} both name {target}")
            written[key] = flag


def destinations_of(job: Job, space: Space) -> list[Destination]:
    """The outputs under the names that they will have. Nothing is checked."""
    found = list(_requested(job, space))
    if job.existing != "rename":
        return found
    return [
        Destination(d.flag, d.variant, d.product, _free_name(d.target)) if _exists(d.target) else d
        for d in found
    ]


def check_destinations(job: Job, destinations: list[Destination]) -> None:
    inputs = [path for name, value in job.options.given().items() for path in files_of(name, value)]
    for destination in destinations:
        with about(destination.flag):
            for path in destination.target.files:
                _require_writable(path)
    _require_distinct(destinations, inputs + [Path(job.fit)] if job.fit else inputs)
    for destination in destinations:
        if (present := _exists(destination.target)) and job.existing != "overwrite":
            raise InputError(f"{destination.flag}: {present} exists. Add -overwrite to replace it")
