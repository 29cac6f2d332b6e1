"""The options of a study: those of the BIDS app, some of which the stages take too.

A new option is a field here, and the code that reads it. `declaration.Option` says what follows
from each argument. Afterwards, ``remlfit-setup`` prints the new descriptor and manual page.
"""

import argparse
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nipype_reml.engine.group.methods import METHODS, MIN_COVERAGE
from nipype_reml.errors import InputError, listed
from nipype_reml.options.declaration import (
    COUNT,
    MAPPING,
    NUMBER,
    PATH,
    PATHS,
    POSITIVE,
    POSITIVE_COUNT,
    SHARE,
    SWITCH,
    TEXT,
    TEXTS,
    Declared,
    Flagged,
    Level,
    option,
    options_of,
)
from nipype_reml.options.ignored import FIT_OPTIONS

COMMON = "Common options"
EXCLUSIONS = "What to leave out"
GROUP_DESIGN = "The group's design"
CORRECTIONS = "Corrections and tables"
FIRST_LEVEL = "The subjects' data and design"
RUNNING = "Running"
NOISE = "The noise model's details, as in remlfit"
SECTIONS = (COMMON, EXCLUSIONS, GROUP_DESIGN, CORRECTIONS, FIRST_LEVEL, RUNNING, NOISE)

CLUSTER_P = 0.001
TAILS = {"both": 0, "positive": 1, "negative": -1}
PLUGINS = {
    "nipype": ("MultiProc", "SLURM", "SGE", "PBS", "LSF"),
    "pydra": ("cf", "slurm"),
}


def _slice_time_ref(text: str) -> float:
    try:
        return float({"start": "0", "middle": "0.5"}.get(text, text))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not start, middle or a number") from None


def _recorded_drift(analysis: "Analysis") -> str | None:
    """None if it is left to a Stats Model."""
    return None if analysis.model and "drift" not in analysis.given else analysis.drift


def _recorded_high_pass(analysis: "Analysis") -> float | None:
    """None if it is left to a Stats Model, or if there are no cosine terms."""
    is_left_to_model = analysis.model and "high_pass" not in analysis.given
    return None if is_left_to_model or analysis.drift != "cosine" else analysis.high_pass


@dataclass(frozen=True, kw_only=True)
class DesignOptions(Declared):
    """What turns events and confounds into a design matrix. DesignBuild takes these too."""

    hrf: str = option(
        TEXT,
        "--hrf MODEL",
        "The response model: spm (the default) or glover, each also with +derivative or "
        "+derivative+dispersion; or FIR(n), BLOCK(d,p), GAM or TENT(b,c,n).",
        FIRST_LEVEL,
        default="spm",
        sidecar="HRF",
        is_set_by_model=True,
    )
    modulators: tuple[str, ...] = option(
        TEXTS,
        "--modulators COLUMN",
        "Columns of the events that are parametric modulators of each condition.",
        FIRST_LEVEL,
        sidecar="Modulators",
        is_set_by_model=True,
    )
    condition_column: str | None = option(
        TEXT,
        "--condition-column COLUMN",
        "The column of the events that names the conditions (default trial_type).",
        FIRST_LEVEL,
        sidecar="ConditionColumn",
        recorded=lambda options: options.condition_column or "trial_type",
        is_set_by_model=True,
    )
    factors: tuple[str, ...] = option(
        TEXTS,
        "--factors COLUMN",
        "Columns of the events that form a factorial design. Each combination of their levels is "
        "a condition, and their main effects and interactions are tested.",
        FIRST_LEVEL,
        sidecar="Factors",
        is_set_by_model=True,
    )
    shift_onsets: float | None = option(
        NUMBER,
        "--shift-onsets SECONDS",
        "Add this many seconds to every onset. It is negative if the events count dummy scans that "
        "were removed from the images.",
        FIRST_LEVEL,
        sidecar="ShiftOnsets",
        recorded=lambda options: options.shift_onsets or None,
    )
    confounds: tuple[str, ...] = option(
        TEXTS,
        "--confounds TERM",
        "The nuisance regressors: any of motion6 (the default), motion12, motion24, wm_csf, "
        "global, acompcor and none, or names or patterns of columns of the confounds.",
        COMMON,
        default=("motion6",),
        sidecar="Confounds",
        is_set_by_model=True,
        stage_name="confound_columns",
    )
    drift: str = option(
        TEXT,
        "--drift",
        "The drift terms (default cosine).",
        FIRST_LEVEL,
        default="cosine",
        choices=("cosine", "legendre", "none"),
        sidecar="Drift",
        recorded=_recorded_drift,
    )
    high_pass: float = option(
        POSITIVE,
        "--high-pass HZ",
        "The cutoff of the cosine drift terms, in Hz (default 1/128).",
        FIRST_LEVEL,
        default=1 / 128,
        sidecar="HighPassHz",
        recorded=_recorded_high_pass,
    )
    fd_threshold: float | None = option(
        POSITIVE,
        "--fd-threshold MM",
        "Censor the volumes whose framewise displacement is larger than this, in mm.",
        EXCLUSIONS,
        sidecar="FDThresholdMM",
    )
    dummy_scans: int | None = option(
        COUNT,
        "--dummy-scans N",
        "Censor this many first volumes (default: those that the confounds mark as not steady).",
        EXCLUSIONS,
        sidecar="DummyScans",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(set(self.factors)) < len(self.factors):
            raise InputError(f"{self.spelled('factors')} names a column more than once")
        if "high_pass" in self.given and self.drift != "cosine":
            raise InputError(
                f"{self.spelled('high_pass')} applies to cosine drift terms, not to {self.drift}"
            )


@dataclass(frozen=True, kw_only=True)
class PreparationOptions(Declared):
    """What is done to the data before the fit. BoldPrep takes these too."""

    smoothing: float | None = option(
        POSITIVE,
        "--smoothing MM",
        "The FWHM of Gaussian smoothing in mm, within the brain mask or along the mesh.",
        COMMON,
        sidecar="SmoothingFWHM",
    )
    scale: bool = option(
        SWITCH,
        "--scale",
        "Scale each run to percent of its mean in each voxel.",
        FIRST_LEVEL,
        default=True,
        sidecar="Scale",
    )


@dataclass(frozen=True, kw_only=True)
class ExclusionOptions(Declared):
    """The rules that leave out whole runs."""

    exclude_fd: float | None = option(
        POSITIVE,
        "--exclude-fd MM",
        "Leave out the runs whose mean framewise displacement is larger than this, in mm.",
        EXCLUSIONS,
        level=Level.BOTH,
        sidecar="ExcludeFDMM",
    )
    exclude_censored: float | None = option(
        SHARE,
        "--exclude-censored SHARE",
        "Leave out the runs in which a larger share of the volumes is censored.",
        EXCLUSIONS,
        level=Level.BOTH,
        sidecar="ExcludeCensored",
    )
    exclude: Path | None = option(
        PATH,
        "--exclude FILE",
        "Leave out what this table lists, by its columns participant_id, session, task and run.",
        EXCLUSIONS,
        level=Level.BOTH,
        sidecar="Exclude",
        recorded=lambda options: options.exclude and options.exclude.name,
    )


@dataclass(frozen=True)
class Analysis(Flagged, ExclusionOptions, PreparationOptions, DesignOptions):
    """What the user asks of the subjects' level. `init_bids_wf` takes the same options."""

    bids_dir: Path
    out_dir: Path
    derivatives: Path | None = option(
        PATH,
        "--derivatives DIR",
        "fMRIPrep's output folder. The participant level needs it, and the group level does not.",
        COMMON,
        level=Level.BOTH,
    )
    contrasts: tuple[str, ...] = option(
        TEXTS,
        "--contrast 'NAME=a - b'",
        "A contrast of conditions, written 'NAME=a - b'. Rows joined by ; make an F test. By "
        "default each condition is tested. At the group level, a NAME alone chooses its maps.",
        COMMON,
        level=Level.BOTH,
    )
    participants: tuple[str, ...] = option(
        TEXTS,
        "--participant-label --participant_label LABEL",
        "The labels of the subjects (default: all).",
        COMMON,
        level=Level.BOTH,
    )
    task: tuple[str, ...] = option(
        TEXTS, "--task LABEL", "The tasks (default: all).", COMMON, level=Level.BOTH
    )
    session: tuple[str, ...] = option(
        TEXTS,
        "--session --session-label --session_label LABEL",
        "The sessions (default: all).",
        FIRST_LEVEL,
        level=Level.BOTH,
    )
    space: str | None = option(
        TEXT,
        "--space SPACE",
        "The space, if there are several: such as T1w, fsaverage5, MNI152NLin2009cAsym:res-2 or "
        "native.",
        COMMON,
        level=Level.BOTH,
    )
    bids_filter_file: Path | None = option(
        PATH,
        "--bids-filter-file JSON",
        "A JSON file of the entities or metadata that the BOLD files must have.",
        FIRST_LEVEL,
        level=Level.BOTH,
    )
    filters: Mapping[str, Any] = option(
        MAPPING,
        "",
        'The entities or metadata that the BOLD files must have, such as `{"task": "faces"}`.',
        FIRST_LEVEL,
        level=Level.BOTH,
        default={},
    )
    model: Path | None = option(
        PATH,
        "--model JSON",
        "A BIDS Stats Model, which sets the design and the contrasts.",
        FIRST_LEVEL,
        level=Level.BOTH,
        sidecar="Model",
        recorded=lambda analysis: analysis.model and analysis.model.name,
    )
    extra_confounds: tuple[str, ...] = option(
        TEXTS,
        "--extra-confounds ENDING",
        "A further table of nuisance regressors for each run, by the end of its BIDS name, such as "
        "desc-physio_timeseries.tsv. Put its dataset's folder in front if that is another one.",
        FIRST_LEVEL,
        sidecar="ExtraConfounds",
        recorded=lambda analysis: [Path(own).name for own in analysis.extra_confounds],
    )
    slice_time_ref: float | None = option(
        SHARE._replace(parse=_slice_time_ref),
        "--slice-time-ref SHARE",
        "The share of the TR at which a volume is modelled. On the command line it may also be "
        "start or middle. By default the sidecars say.",
        FIRST_LEVEL,
        sidecar="SliceTimeRef",
    )
    trials: str | None = option(
        TEXT,
        "--trials",
        "Also estimate each trial, by least squares all or least squares separate.",
        FIRST_LEVEL,
        choices=("lsa", "lss"),
        is_set_by_model=True,
    )
    run_by_run: bool = option(
        SWITCH,
        "--run-by-run",
        "Fit each run alone, and then combine the runs by fixed effects.",
        FIRST_LEVEL,
        default=False,
        sidecar="RunByRun",
        is_set_by_model=True,
    )
    mask: tuple[Path, ...] = option(
        PATHS,
        "--mask FILE",
        "Analyse only the voxels inside this mask or ROI. GIFTI data need one for each hemisphere. "
        "{subject} in the path gives each subject their own, as it does for --atlas and --mesh.",
        EXCLUSIONS,
        level=Level.BOTH,
        sidecar="Mask",
        may_differ=True,
    )
    atlas: tuple[Path, ...] = option(
        PATHS,
        "--atlas FILE",
        "A label image, which names the clusters and gives a table of each region's mean effect.",
        CORRECTIONS,
        level=Level.BOTH,
    )
    mesh: tuple[Path, ...] = option(
        PATHS,
        "--mesh FILE",
        "Each hemisphere's mesh, to smooth along and to form clusters on. By default, those in "
        "the derivatives.",
        CORRECTIONS,
        level=Level.BOTH,
        sidecar="Meshes",
        may_differ=True,
    )
    figures: bool = option(
        SWITCH,
        "--figures",
        "Also write each figure of the report as a PNG file at 300 dpi, in a folder named figures.",
        CORRECTIONS,
        level=Level.BOTH,
        default=False,
    )
    fit: Mapping[str, Any] = option(
        MAPPING,
        "",
        'The noise options by their Python names, such as `{"noise": "auto"}`; and `jobs` and '
        "`maxmem`. Any other is refused.",
        NOISE,
        default={},
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("bids_dir", "out_dir"):
            object.__setattr__(self, name, PATH.checked(getattr(self, name), name))
        for folder in filter(None, (self.bids_dir, self.derivatives)):
            if not folder.is_dir():
                raise InputError(f"{folder}: no such folder")
            if folder.resolve() == self.out_dir.resolve():
                raise InputError(f"{folder} is an input, so it cannot be the output folder")
        overruled = [self.spelled(name) for name in self.left_to_a_model() if getattr(self, name)]
        if self.model and overruled:
            raise InputError(
                f"{self.model} sets the design, so {listed(overruled)} cannot be used with it"
            )
        for name in self.fit:
            if name not in FIT_OPTIONS:
                advice = f"; {name} is an option of its own" if name in options_of(Analysis) else ""
                raise InputError(f"fit takes {listed(FIT_OPTIONS, 30)}, but not {name!r}{advice}")


@dataclass(frozen=True, kw_only=True)
class GroupTestOptions(Declared):
    """How a group model is fitted and corrected. GroupFit takes these too."""

    group_method: str | None = option(
        TEXT,
        "--group-method",
        "The estimator (default: mixed for a plain mean of independent subjects, and robust for "
        "any other design).",
        GROUP_DESIGN,
        level=Level.GROUP,
        choices=tuple(METHODS),
        sidecar="GroupMethod",
        stage_name="method",
    )
    weigh_subjects: bool = option(
        SWITCH,
        "--weigh-subjects",
        "Estimate each subject's overall noise from all the voxels, and give noisy subjects less "
        "weight. It uses the method robust.",
        GROUP_DESIGN,
        level=Level.GROUP,
        default=False,
        sidecar="WeighSubjects",
    )
    min_coverage: float = option(
        SHARE,
        "--min-coverage SHARE",
        f"Test a voxel only if this share of the subjects has data there (default {MIN_COVERAGE}).",
        GROUP_DESIGN,
        level=Level.GROUP,
        default=MIN_COVERAGE,
        sidecar="MinCoverage",
    )
    tail: str = option(
        TEXT,
        "--tail",
        "Make the FDR, the thresholds and the permutations of t tests one-sided (default both).",
        CORRECTIONS,
        level=Level.GROUP,
        default="both",
        choices=tuple(TAILS),
        sidecar="Tail",
    )
    permutations: int | None = option(
        POSITIVE_COUNT,
        "--permutations N",
        "Draw this many permutations, for the family-wise p of voxels and clusters.",
        CORRECTIONS,
        level=Level.GROUP,
        sidecar="Permutations",
    )
    cluster_p: float = option(
        NUMBER,
        "--cluster-p P",
        f"The cluster-forming threshold of the permutations (default {CLUSTER_P}). It is "
        "two-sided, unless a tail is chosen.",
        CORRECTIONS,
        level=Level.GROUP,
        default=CLUSTER_P,
        sidecar="ClusterFormingP",
        recorded=lambda options: options.permutations and options.cluster_p,
    )
    tfce: bool | None = option(
        SWITCH,
        "--tfce",
        "Also test by threshold-free cluster enhancement. It needs permutations.",
        CORRECTIONS,
        level=Level.GROUP,
        sidecar="TFCE",
    )
    correction: str | None = option(
        TEXT,
        "--correction",
        "The correction that thresholds the results. Default: tfce if it was asked for, else mass "
        "with permutations, else fdr.",
        CORRECTIONS,
        level=Level.GROUP,
        choices=("fdr", "voxel", "size", "mass", "tfce"),
        sidecar="Correction",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < self.cluster_p < 1:
            raise InputError(
                f"the p that forms clusters lies between 0 and 1, not {self.cluster_p}"
            )
        for name in () if self.permutations else ("cluster_p", "tfce", "correction"):
            if name in self.given and getattr(self, name) != "fdr":
                raise InputError(f"{self.spelled(name)} needs {self.spelled('permutations')}")


@dataclass(frozen=True, kw_only=True)
class GroupOptions(Flagged, GroupTestOptions):
    """What the user asks of the group level."""

    name: str | None = option(
        TEXT,
        "--name LABEL",
        "Keep this group analysis apart from the others, in group-LABEL/ and group-LABEL.html.",
        GROUP_DESIGN,
        level=Level.GROUP,
    )
    covariates: tuple[str, ...] = option(
        TEXTS,
        "--covariates COLUMN",
        "Columns of participants.tsv, or mean_fd. Each is centred and tested.",
        GROUP_DESIGN,
        level=Level.GROUP,
        sidecar="Covariates",
        is_set_by_model=True,
    )
    adjust_for: tuple[str, ...] = option(
        TEXTS,
        "--adjust-for COLUMN",
        "Covariates of no interest, such as the site. They are fitted, but not tested.",
        GROUP_DESIGN,
        level=Level.GROUP,
        sidecar="AdjustFor",
        is_set_by_model=True,
    )
    group_by: tuple[str, ...] = option(
        TEXTS,
        "--group-by COLUMN",
        "Test each group that these columns of participants.tsv define, and their differences.",
        GROUP_DESIGN,
        level=Level.GROUP,
        sidecar="GroupBy",
        is_set_by_model=True,
    )
    blocks: str | None = option(
        TEXT,
        "--blocks COLUMN",
        "The column of participants.tsv that names each subject's family or site. Each gets a "
        "random intercept, and permutations keep it whole.",
        GROUP_DESIGN,
        level=Level.GROUP,
        sidecar="Blocks",
    )
    paired: str | None = option(
        TEXT,
        "--paired",
        "Test each subject's differences between sessions, or between tasks. More than two also "
        "get an omnibus F test.",
        GROUP_DESIGN,
        level=Level.GROUP,
        choices=("session", "task"),
        sidecar="Paired",
        is_set_by_model=True,
    )
    group_formula: str | None = option(
        TEXT,
        "--group-formula FORMULA",
        "The whole group design as a formula, such as 'center(age) * diagnosis + sex'. With a "
        "column that differs between sessions, each session is an estimate of its own.",
        GROUP_DESIGN,
        level=Level.GROUP,
        sidecar="GroupFormula",
        is_set_by_model=True,
    )
    group_contrasts: tuple[str, ...] = option(
        TEXTS,
        "--group-contrast 'NAME=a - b'",
        "A second-level contrast, written with the column names of the group design matrix.",
        GROUP_DESIGN,
        level=Level.GROUP,
        is_set_by_model=True,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.name is not None and not re.fullmatch("[A-Za-z0-9-]{1,100}", self.name):
            raise InputError(f"--name takes letters, digits and hyphens, not {self.name!r}")
        columns = [*self.covariates, *self.adjust_for, *self.group_by]
        for name in columns:
            if columns.count(name) > 1:
                raise InputError(
                    f"--covariates, --adjust-for and --group-by name {name!r} more than once"
                )
        if self.group_formula is not None and (self.covariates or self.group_by):
            raise InputError(
                "--group-formula sets the whole design. Put the columns of --covariates and "
                "--group-by in it"
            )


@dataclass(frozen=True, kw_only=True)
class RunningOptions(Flagged):
    """How the command does its work. None of these changes a result."""

    work_dir: Path | None = option(
        PATH,
        "--work-dir -w DIR",
        "A folder for the cache, so that a rerun does only the new work.",
        COMMON,
        level=Level.BOTH,
    )
    dry_run: bool | None = option(
        SWITCH,
        "--dry-run",
        "Check and print the plan, and write nothing.",
        COMMON,
        level=Level.BOTH,
    )
    nprocs: int | None = option(
        POSITIVE_COUNT,
        "--nprocs --n_cpus --n-cpus N",
        "The number of CPUs (default: all that the container or the cluster's job may use). "
        "With a Slurm plugin, it is that of each job.",
        RUNNING,
        level=Level.BOTH,
    )
    mem: str | None = option(
        TEXT,
        "--mem SIZE",
        "A cap on memory, such as 4G. A bare number is in MB.",
        RUNNING,
        level=Level.BOTH,
    )
    engine: str = option(
        TEXT,
        "--engine",
        "The workflow engine that runs and caches the stages (default nipype).",
        RUNNING,
        default="nipype",
        choices=tuple(PLUGINS),
    )
    plugin: str | None = option(
        TEXT,
        "--plugin NAME",
        "Let the engine schedule the stages: MultiProc or SLURM for Nipype, cf or slurm for Pydra.",
        RUNNING,
    )
    plugin_args: str | None = option(
        TEXT,
        "--plugin-args JSON",
        """The plugin's arguments, such as '{"sbatch_args": "-p short"}'.""",
        RUNNING,
    )
    quiet: bool | None = option(
        SWITCH, "--quiet", "Print only warnings and errors.", RUNNING, level=Level.BOTH
    )
    verbose: bool | None = option(
        SWITCH,
        "--verbose",
        "Print every message as it comes, and say which stages were computed or reused.",
        RUNNING,
        level=Level.BOTH,
    )

    skip_bids_validator: bool | None = option(
        SWITCH,
        "--skip-bids-validator --skip_bids_validator --skip-bids-validation",
        "Accepted, as by other BIDS apps. No validator is run, with or without it.",
        RUNNING,
        level=Level.BOTH,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.quiet and self.verbose:
            raise InputError("--quiet and --verbose exclude one another")
