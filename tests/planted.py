"""Small BIDS studies whose data hold known effects. No code of the package makes their designs."""

import json
from pathlib import Path
from unittest import mock

import nibabel as nb
import numpy as np
import pandas
from nilearn.glm.first_level import compute_regressor, spm_hrf
from scipy.signal import fftconvolve

TR, VOLUMES, SHAPE = 2.0, 120, (3, 3, 2)
MOTION = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
AB = ["trial_type.a", "trial_type.b"]
RAW, PREPROCESSED, OUT = Path("raw"), Path("preprocessed"), Path("out")
AFFINE = np.diag([3.0, 3, 3, 1])


def trials(seed=0, duration=1.0, kinds="ab"):
    """Thirty events off the grid of the volumes, with a reaction time and an answer each."""
    rng = np.random.default_rng(seed)
    return pandas.DataFrame(
        {
            "onset": (6 + 7 * np.arange(30) + rng.uniform(0, 3, 30)).round(1),
            "duration": duration,
            "trial_type": rng.permutation(np.resize(list(kinds), 30)),
            "rt": rng.uniform(0.5, 2, 30).round(2),
            "answer": rng.permutation(np.resize(["hit", "miss"], 30)),
        }
    )


def response(events, heights=1.0, start=0.0, model="spm"):
    """nilearn's regressor. An event whose height is n/a adds nothing."""
    heights = np.nan_to_num(np.asarray(heights, float) * np.ones(len(events)))
    timing = np.array([events.onset, events.duration, heights], float)
    times = start + TR * np.arange(VOLUMES)
    with mock.patch("numpy.convolve", fftconvolve):  # the same sums, a hundred times sooner
        return compute_regressor(timing, model, times, oversampling=400)[0].squeeze()


def impulses(onsets):
    """The response to instantaneous events, each of which weighs as much as a second."""
    kernel = 100 * spm_hrf(1.0, 100)
    lags = np.subtract.outer(TR * np.arange(VOLUMES), np.asarray(onsets))
    return np.interp(lags, np.arange(len(kernel)) / 100, kernel, left=0, right=0).sum(axis=1)


def two_and_one(events, start=0.0):
    """The signal when condition a has the effect 2, and b the effect 1."""
    return response(events, events.trial_type.map({"a": 2, "b": 1}), start)


def write_table(table, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    pandas.DataFrame(table).to_csv(path, sep="\t", index=False, na_rep="n/a")


def write_image(values, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    nb.Nifti1Image(np.asarray(values, "f4"), AFFINE).to_filename(path)


def folder_of(stem):
    return Path(*(part for part in stem.split("_") if part[:4] in ("sub-", "ses-")), "func")


def add_run(
    stem, events, signal=0.0, noise=0.01, confounds=(), space="space-T1w", shape=SHAPE, **sidecar
):
    """A run in which ``signal``, in percent, lies in every voxel. Returns its image's path."""
    rng = np.random.default_rng(list(stem.encode()))
    RAW.mkdir(exist_ok=True)
    if events is not None:
        write_table(events, RAW / folder_of(stem) / f"{stem}_events.tsv")
    folder = PREPROCESSED / folder_of(stem)
    columns = {name: rng.normal(0, 0.05, VOLUMES) for name in MOTION} | dict(confounds)
    write_table(columns, folder / f"{stem}_desc-confounds_timeseries.tsv")
    signal = np.zeros(VOLUMES) + signal
    signal = signal - signal.mean(axis=-1, keepdims=True)
    bold = folder / f"{stem}_{space}_desc-preproc_bold.nii.gz"
    write_image(1000 + 10 * (signal + rng.normal(0, noise, (*shape, VOLUMES))), bold)
    Path(str(bold).replace(".nii.gz", ".json")).write_text(
        json.dumps({"RepetitionTime": TR} | sidecar)
    )
    return bold


def step(name, *inputs, **parameters):
    return {"Name": name, "Input": list(inputs), **parameters}


FACTOR, CONVOLVE = step("Factor", "trial_type"), step("Convolve", "trial_type.*")


def contrast(name, conditions, weights, test="t"):
    return {"Name": name, "ConditionList": conditions, "Weights": weights, "Test": test}


def node(level, name, group_by, terms, steps=(), contrasts=None, **model):
    """With no ``contrasts``, it has dummy contrasts."""
    fields = {"Level": level, "Name": name, "GroupBy": group_by}
    fields["Model"] = {"Type": "glm" if level == "Run" else "meta", "X": terms} | model
    fields["Transformations"] = {"Transformer": "pybids-transforms-v1", "Instructions": list(steps)}
    return fields | (
        {"DummyContrasts": {"Test": "t"}} if contrasts is None else {"Contrasts": contrasts}
    )


def run_node(terms=AB, steps=(FACTOR, CONVOLVE), **more):
    return node("Run", "run", ["run", "session", "subject"], [*terms, 1], steps, **more)


def mean_node(name="subject", level="Subject", group_by=("subject", "contrast"), **more):
    return node(level, name, list(group_by), [1], **more)


def write_model(*nodes, **more):
    """Returns the option that chooses it."""
    document = {"Name": "m", "BIDSModelVersion": "1.0.0"} | ({"Nodes": nodes} if nodes else {})
    Path("model.json").write_text(json.dumps(document | more))
    return "--model model.json"


def plan(**options):
    from nipype_reml.bids.plan.study import Study
    from nipype_reml.options.study import Analysis

    study = Study(Analysis(RAW, OUT, PREPROCESSED, **options))
    assert not study.failures, study.failures
    return study


def planned_columns(fit):
    return pandas.DataFrame(fit.design.matrix, fit.design.timeline.kept, fit.design.labels)


def output(pattern):
    (path,) = OUT.rglob(pattern)
    return path


def image(name, stat="effect"):
    """``name`` is the end of a map's stem, such as ``node-subject_contrast-d``."""
    return nb.load(output(f"*{name}_stat-{stat}_statmap.nii.gz")).get_fdata().ravel(order="F")


def effect(name):
    return float(np.median(image(name)))


def sidecar(name, stat="effect"):
    return json.loads(output(f"*{name}_stat-{stat}_statmap.json").read_text())


def design(name=""):
    return pandas.read_csv(output(f"*{name}_design.tsv"), sep="\t")
