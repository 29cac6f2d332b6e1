"""From FEAT's ``.fsf`` file to its design and contrasts, as ``feat_model`` writes them."""

from pathlib import Path
from typing import BinaryIO

import numpy as np

from nipype_reml.design.fsl import count_overlaps, feat_design, peak_heights
from nipype_reml.design.inputs.feat import FeatSetup, read_setup
from nipype_reml.design.inputs.runs import Clock, note_event_times
from nipype_reml.engine.arrays import Floats
from nipype_reml.errors import InputError, counted, log
from nipype_reml.io.text.vest import write_vest
from nipype_reml.stages.definition.stage import PathLike, Written, output_folder

# If the fit is not to prewhiten, the design file has this field in place of FSL's blank line.
PREWHITEN = "Prewhiten"
_BLANK_LINE = {"": ""}  # as a header entry of `write_vest`
_COLUMN_PIXELS = 32
_DESIGN_PIXELS = 600  # from the first volume to the last


def _write_picture(file: BinaryIO, shades: Floats, height: int) -> None:
    """Write a matrix as a PNG image. ``shades`` run from 0 for black to 1 for white."""
    from PIL import Image

    image = Image.fromarray(np.rint(255 * shades).astype(np.uint8))
    image.resize((_COLUMN_PIXELS * image.width, height), Image.Resampling.NEAREST).save(file, "png")


def _tab_separated(numbers: Floats) -> str:
    return "\t".join(f"{value:e}" for value in numbers)


def _warn_of_timing(setup: FeatSetup, name: str) -> None:
    notes: list[str] = []
    clock = Clock(setup.tr, 0, setup.n_volumes)
    for ev in setup.evs:
        if ev.values.ndim != 2:  # a value for each volume, and no events
            continue
        onsets, durations = ev.values[:, 0], ev.values[:, 1]
        note_event_times(f"{name}: {ev.name}", onsets, durations, clock, notes)
        n_overlaps = count_overlaps(ev)
        if n_overlaps:
            notes.append(
                f"{name}: {ev.name}: events overlap in {counted(n_overlaps, 'place')}. "
                "As in FEAT, they are not added: the one that comes later in the file is used. "
                "Shorten them, or use init_first_level_wf, which adds them"
            )
    for note in notes:
        log.warning("%s", note)


def feat_model(fsf_file: PathLike, *, out_dir: PathLike = ".") -> Written:
    """Write the ``.mat``, ``.con`` and ``.fts`` files and two pictures, named as the input is."""
    path = Path(fsf_file)
    setup = read_setup(path)
    if setup.cutoff <= 2 * setup.tr:
        raise InputError(
            f"{path}: a high-pass cutoff of {setup.cutoff:g} would remove every frequency. "
            "Give the cutoff in seconds, such as 100"
        )
    _warn_of_timing(setup, path.name)
    design, unfiltered = feat_design(setup)
    n_volumes, n_columns = design.shape
    n_contrasts = len(setup.t_weights)

    header: dict[str, object] = {"NumWaves": n_columns, "NumPoints": n_volumes}
    header["PPheights"] = _tab_separated(peak_heights(unfiltered))
    if setup.prewhitens:
        header |= _BLANK_LINE
    else:
        header[PREWHITEN] = 0
    t_header: dict[str, object] = {
        f"ContrastName{number}": name for number, name in enumerate(setup.t_names, 1)
    }
    t_header |= {"NumWaves": n_columns, "NumContrasts": n_contrasts}
    t_header["PPheights"] = _tab_separated(peak_heights(unfiltered, setup.t_weights))
    t_header |= _BLANK_LINE
    f_header = {"NumWaves": n_contrasts, "NumContrasts": len(setup.f_marks), **_BLANK_LINE}

    tiny = np.finfo(float).tiny
    shades = (design - design.min(axis=0)) / np.ptp(design, axis=0).clip(tiny)
    unit_columns = design / np.linalg.norm(design, axis=0).clip(tiny)
    correlations = np.abs(unit_columns.T @ unit_columns)

    root = path.name.split(".")[0]
    with output_folder(out_dir) as folder:
        folder.file("design_file", f"{root}.mat", write_vest, header, design)
        folder.file("con_file", f"{root}.con", write_vest, t_header, setup.t_weights)
        if len(setup.f_marks):
            folder.file("fcon_file", f"{root}.fts", write_vest, f_header, setup.f_marks)
        folder.file("design_image", f"{root}.png", _write_picture, shades, _DESIGN_PIXELS)
        side = _COLUMN_PIXELS * n_columns
        folder.file("design_cov", f"{root}_cov.png", _write_picture, correlations, side)
    return folder.written
