"""The subjects' estimates as GroupFit is given them: as maps, one 4-D file, or AFNI's buckets."""

import re
from collections import Counter
from collections.abc import Sequence

from nipype_reml.engine.arguments.numbers import whole_number
from nipype_reml.engine.group.methods import needs_variances
from nipype_reml.errors import InputError, about, counted, listed, suggestion
from nipype_reml.io.images.dataset import Dataset
from nipype_reml.io.images.reading import open_dataset
from nipype_reml.io.sources import parse_source, parse_sources
from nipype_reml.stages.cache.tracking import file_names
from nipype_reml.stages.definition.stage import PathLike
from nipype_reml.stages.group.stack import ErrorKind, EstimateFiles, separate_volumes

Files = PathLike | Sequence[PathLike]


def source_names(files: Files, what: str) -> list[str]:
    return [str(source) for source in parse_sources(file_names(files, what))]


def _subject_maps(names: list[str]) -> Sequence[str | Dataset]:
    """One map for each subject: the files, or the volumes of the file if there is only one."""
    if len(names) != 1:
        return names
    merged = open_dataset(names[0])
    labels = {label for label in merged.labels if not re.fullmatch("#[0-9]+", label)}
    if len(labels) > 1 and parse_source(names[0]).columns is None:
        raise InputError(
            f"{merged.name}: its volumes are labelled {listed(merged.labels, 4)}, so it looks like "
            "one subject's results. If each volume is a subject, add [0..$] to its name"
        )
    return separate_volumes(merged)


def _rows_in_bucket(bucket: Dataset, label: str) -> list[str]:
    """The rows of a stimulus or GLT, as ``label#0`` and so on. ``label#1`` picks that row alone."""
    is_one_row = "#" in label
    first_row = label if is_one_row else f"{label}#0"
    n_matches = bucket.labels.count(f"{first_row}_Coef")
    if n_matches == 0:
        known = [volume.removesuffix("#0_Coef") for volume in bucket.labels if "#0_Coef" in volume]
        raise InputError(f"it has no volume {first_row}_Coef{suggestion(label, known)}")
    if n_matches > 1:
        raise InputError(f"more than one of its tests is labelled {label!r}")
    rows = [first_row]
    while not is_one_row and f"{label}#{len(rows)}_Coef" in bucket.labels:
        rows.append(f"{label}#{len(rows)}")
    return rows


def _estimate_in_bucket(name: str, label: str) -> EstimateFiles:
    """Find a stimulus's or GLT's coefficients in a bucket, with their standard errors or t."""
    bucket = open_dataset(name)
    with about(name):
        rows = _rows_in_bucket(bucket, label)

        def volumes(ending: str) -> str:
            indices = [str(bucket.labels.index(f"{row}_{ending}")) for row in rows]
            return f"{name}[{','.join(indices)}]"

        kinds: dict[str, ErrorKind] = {"SE": "se", "Tstat": "t"}
        for ending, kind in kinds.items():
            if all(f"{row}_{ending}" in bucket.labels for row in rows):
                return EstimateFiles(volumes("Coef"), volumes(ending), kind, n_rows=len(rows))
        raise InputError(
            f"it has no t statistic and no standard error of {label!r}. Make the bucket with -tout"
        )


def _estimates_in_buckets(names: Sequence[str], label: str) -> list[EstimateFiles]:
    estimates = [_estimate_in_bucket(name, label) for name in names]
    for name, files in zip(names, estimates, strict=True):
        if files.n_rows != estimates[0].n_rows:
            raise InputError(
                f"{label!r} has {counted(files.n_rows, 'row')} in {name}, and "
                f"{estimates[0].n_rows} in {names[0]}. It must have the same rows in every bucket"
            )
    return estimates


def _effect_names(effect_files: Files) -> list[str]:
    names = source_names(effect_files, "effect_files")
    if not names:
        raise InputError("effect_files is empty")
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise InputError(f"effect_files lists {listed(repeated)} more than once")
    return names


def given_estimates(
    effect_files: Files,
    errors: dict[ErrorKind, Files],
    label: str | None,
    method: str | None,
    n_rows: int,
) -> list[EstimateFiles]:
    """Pair each effect map with its variance, standard error or t, of which ``errors`` has one."""
    if whole_number(n_rows, "f_rows") < 1:
        raise InputError(f"f_rows must be at least 1, not {n_rows}")
    if label and n_rows > 1:
        raise InputError(
            "f_rows cannot be used with label, because the number of rows is read from the buckets"
        )
    effect_names = _effect_names(effect_files)
    errors_by_kind = {}
    for kind, files in errors.items():
        if files:
            errors_by_kind[kind] = _subject_maps(source_names(files, f"{kind}_files"))
    n_sources = len(errors_by_kind) + bool(label)
    if n_sources > 1 or (n_sources == 0 and needs_variances(method)):
        raise InputError(
            "the first-level variances must come from exactly one source: give one of "
            "variance_files, se_files, t_files and label"
        )
    if label:
        return _estimates_in_buckets(effect_names, label)

    effect_maps = _subject_maps(effect_names)
    if not errors_by_kind:
        return [EstimateFiles(effect, n_rows=n_rows) for effect in effect_maps]
    kind, error_maps = errors_by_kind.popitem()
    if len(error_maps) != len(effect_maps):
        raise InputError(
            f"there are {counted(len(effect_maps), 'effect')}, and {len(error_maps)} {kind}_files. "
            "Give one for each effect"
        )
    pairs = zip(effect_maps, error_maps, strict=True)
    return [EstimateFiles(effect, error, kind, n_rows=n_rows) for effect, error in pairs]
