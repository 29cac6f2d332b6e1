"""The subjects' estimates as GroupFit is given them: as maps, one 4-D file, or AFNI's buckets."""

import re
from collections.abc import Sequence

from nipype_reml.engine.arguments.numbers import whole_number
from nipype_reml.engine.group.methods import (
    needs_variances,
)
from nipype_reml.errors import InputError, about, counted, listed, suggestion
from nipype_reml.io.images.dataset import Dataset
from nipype_reml.io.images.reading import open_dataset
from nipype_reml.io.sources import parse_source, parse_sources
from nipype_reml.stages.cache.tracking import file_names
from nipype_reml.stages.definition.stage import (
    PathLike,
)
from nipype_reml.stages.group.stack import (
    ErrorKind,
    EstimateFiles,
    separate_volumes,
)

Files = PathLike | Sequence[PathLike]


def source_names(files: Files, what: str) -> list[str]:
    return [str(source) for source in parse_sources(file_names(files, what))]


def _subjects(names: list[str]) -> Sequence[str | Dataset]:
    """One map for each subject: the files, or the volumes of the file if there is only one."""
    if len(names) != 1:
        return names
    merged = open_dataset(names[0])
    labels = {label for label in merged.labels if not re.fullmatch("#[0-9]+", label)}
    if len(labels) > 1 and parse_source(names[0]).columns is None:
        raise InputError(
            f"{merged.name}: its volumes are labelled {listed(merged.labels, 4)}, as one "
            "subject's results are. If each is a subject, add [0..$] to its name"
        )
    return separate_volumes(merged)


def _in_bucket(name: str, label: str) -> EstimateFiles:
    """Find a stimulus's or GLT's estimate in a bucket, with all its rows. ``label#1`` picks one."""
    bucket = open_dataset(name)
    row = label if "#" in label else f"{label}#0"
    with about(name):
        if f"{row}_Coef" not in bucket.labels:
            known = [
                volume.removesuffix("#0_Coef") for volume in bucket.labels if "#0_Coef" in volume
            ]
            raise InputError(f"it has no volume {row}_Coef{suggestion(label, known)}")
        if bucket.labels.count(f"{row}_Coef") > 1:
            raise InputError(f"more than one of its tests is labelled {label!r}")
        rows = [row]
        while row != label and f"{label}#{len(rows)}_Coef" in bucket.labels:
            rows.append(f"{label}#{len(rows)}")

        def volumes(ending: str) -> str:
            indices = [str(bucket.labels.index(f"{own}_{ending}")) for own in rows]
            return f"{name}[{','.join(indices)}]"

        kinds: dict[str, ErrorKind] = {"SE": "se", "Tstat": "t"}
        for ending, kind in kinds.items():
            if all(f"{own}_{ending}" in bucket.labels for own in rows):
                return EstimateFiles(volumes("Coef"), volumes(ending), kind, n_rows=len(rows))
        raise InputError(f"it has no t and no standard error of {label!r}. Make it with -tout")


def given_estimates(
    effect_files: Files,
    errors: dict[ErrorKind, Files],
    label: str | None,
    method: str | None,
    n_rows: int,
) -> list[EstimateFiles]:
    if whole_number(n_rows, "f_rows") < 1 or (label and n_rows > 1):
        raise InputError("f_rows is a number from 1. With a label, the buckets say how many")
    effects = source_names(effect_files, "effect_files")
    if not effects:
        raise InputError("effect_files is empty")
    if repeated := [name for name in dict.fromkeys(effects) if effects.count(name) > 1]:
        raise InputError(f"effect_files lists {listed(repeated)} more than once")
    given = {
        kind: _subjects(source_names(files, f"{kind}_files"))
        for kind, files in errors.items()
        if files
    }
    n_sources = len(given) + bool(label)
    if n_sources > 1 or (n_sources == 0 and needs_variances(method)):
        raise InputError("give one of variance_files, se_files, t_files and label")
    if label:
        estimates = [_in_bucket(name, label) for name in effects]
        for name, files in zip(effects, estimates, strict=True):
            if files.n_rows != estimates[0].n_rows:
                raise InputError(
                    f"{label!r} has {counted(files.n_rows, 'row')} in {name}, and "
                    f"{estimates[0].n_rows} in {effects[0]}"
                )
        return estimates
    subjects = _subjects(effects)
    if not given:
        return [EstimateFiles(subject, n_rows=n_rows) for subject in subjects]
    ((kind, names),) = given.items()
    if len(names) != len(subjects):
        raise InputError(
            f"there are {counted(len(subjects), 'effect')}, and {len(names)} {kind}_files"
        )
    return [EstimateFiles(*pair, kind, n_rows=n_rows) for pair in zip(subjects, names, strict=True)]
