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
    FRACTION,
    MAPPING,
    NUMBER,
    PATH,
    PATHS,
    POSITIVE,
    POSITIVE_COUNT,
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
FIRST_LEVEL = "First level: data and design matrix"
EXCLUSIONS = "Head motion and exclusions"
REGIONS = "Masks, ROIs and surfaces"
GROUP_DESIGN = "Second level: the group design"
CORRECTIONS = "Second level: multiple comparisons"
RUNNING = "Resources and messages"
NOISE = "Details of the noise model, as in remlfit"
SECTIONS = (COMMON, FIRST_LEVEL, EXCLUSIONS, REGIONS, GROUP_DESIGN, CORRECTIONS, RUNNING, NOISE)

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
        "The haemodynamic response function (HRF): spm (the default) or glover, to which you can "
        "append +derivative or +derivative+dispersion; a finite impulse response model, FIR(n); "
        "or AFNI's BLOCK(d,p), GAM or TENT(b,c,n).",
        FIRST_LEVEL,
        default="spm",
        sidecar="HRF",
        is_set_by_model=True,
    )
    modulators: tuple[str, ...] = option(
        TEXTS,
        "--modulators COLUMN",
        "Parametric modulation: these columns of the events file, such as a rating, modulate the "
        "response to each condition. The new regressors are named CONDITION:COLUMN.",
        FIRST_LEVEL,
        sidecar="Modulators",
        is_set_by_model=True,
    )
    condition_column: str | None = option(
        TEXT,
        "--condition-column COLUMN",
        "The column of the events file that names the conditions (default trial_type).",
        FIRST_LEVEL,
        sidecar="ConditionColumn",
        recorded=lambda options: options.condition_column or "trial_type",
        is_set_by_model=True,
    )
    factors: tuple[str, ...] = option(
        TEXTS,
        "--factors COLUMN",
        "A factorial design (ANOVA) within subjects: these columns of the events file are its "
        "factors. Each combination of their levels is a condition, and all main effects and "
        "interactions are tested.",
        FIRST_LEVEL,
        sidecar="Factors",
        is_set_by_model=True,
    )
    shift_onsets: float | None = option(
        NUMBER,
        "--shift-onsets SECONDS",
        "Add this many seconds to every onset. Give a negative number if the onsets count dummy "
        "scans that were removed from the images.",
        FIRST_LEVEL,
        sidecar="ShiftOnsets",
        recorded=lambda options: options.shift_onsets or None,
    )
    confounds: tuple[str, ...] = option(
        TEXTS,
        "--confounds TERM",
        "The nuisance regressors, from fMRIPrep's confounds file: any of motion6 (the default), "
        "motion12, motion24, wm_csf, global, acompcor and none, or the names of columns, with * "
        "as a wildcard.",
        COMMON,
        default=("motion6",),
        sidecar="Confounds",
        is_set_by_model=True,
        stage_name="confound_columns",
    )
    drift: str = option(
        TEXT,
        "--drift",
        "The regressors that model slow drift (default cosine).",
        FIRST_LEVEL,
        default="cosine",
        choices=("cosine", "legendre", "none"),
        sidecar="Drift",
        recorded=_recorded_drift,
    )
    high_pass: float = option(
        POSITIVE,
        "--high-pass HZ",
        "The cutoff of the high-pass filter that the cosine drift regressors form, in Hz "
        "(default 1/128).",
        FIRST_LEVEL,
        default=1 / 128,
        sidecar="HighPassHz",
        recorded=_recorded_high_pass,
    )
    fd_threshold: float | None = option(
        POSITIVE,
        "--fd-threshold MM",
        "Censor (scrub) the volumes whose framewise displacement is above this, in mm.",
        EXCLUSIONS,
        sidecar="FDThresholdMM",
    )
    dummy_scans: int | None = option(
        COUNT,
        "--dummy-scans N",
        "Censor this many volumes at the start of each run. By default, those that fMRIPrep "
        "marked as non-steady-state are censored.",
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
        "Smooth the data with a Gaussian kernel of this FWHM in mm. Volumes are smoothed within "
        "the brain mask, and surface data along the cortex.",
        COMMON,
        sidecar="SmoothingFWHM",
    )
    scale: bool = option(
        SWITCH,
        "--scale",
        "Scale each voxel's time series to percent of its mean in each run, so that effects are "
        "in percent signal change.",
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
        "Exclude the runs whose mean framewise displacement is above this, in mm.",
        EXCLUSIONS,
        level=Level.BOTH,
        sidecar="ExcludeFDMM",
    )
    exclude_censored: float | None = option(
        FRACTION,
        "--exclude-censored FRACTION",
        "Exclude the runs in which more than this fraction of the volumes is censored.",
        EXCLUSIONS,
        level=Level.BOTH,
        sidecar="ExcludeCensored",
    )
    exclude: Path | None = option(
        PATH,
        "--exclude FILE",
        "Exclude the subjects, sessions or runs that this table lists. Its columns can be "
        "participant_id, session, task and run.",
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
        "The folder with fMRIPrep's output. The participant level needs it, and the group level "
        "does not.",
        COMMON,
        level=Level.BOTH,
    )
    contrasts: tuple[str, ...] = option(
        TEXTS,
        "--contrast 'NAME=a - b'",
        "A first-level contrast of conditions, written 'NAME=a - b'. Join several rows with ; "
        "for an F test. By default, each condition is tested against the baseline. At the group "
        "level, give just a NAME to test only that contrast.",
        COMMON,
        level=Level.BOTH,
    )
    participants: tuple[str, ...] = option(
        TEXTS,
        "--participant-label --participant_label LABEL",
        "Analyse only these subjects (default: all).",
        COMMON,
        level=Level.BOTH,
    )
    task: tuple[str, ...] = option(
        TEXTS, "--task LABEL", "Analyse only these tasks (default: all).", COMMON, level=Level.BOTH
    )
    session: tuple[str, ...] = option(
        TEXTS,
        "--session --session-label --session_label LABEL",
        "Analyse only these sessions (default: all).",
        COMMON,
        level=Level.BOTH,
    )
    space: str | None = option(
        TEXT,
        "--space SPACE",
        "The volume or surface space to analyse, if fMRIPrep wrote several. Examples are T1w, "
        "MNI152NLin2009cAsym:res-2, native, fsaverage5 (GIFTI) and fsLR (CIFTI).",
        COMMON,
        level=Level.BOTH,
    )
    bids_filter_file: Path | None = option(
        PATH,
        "--bids-filter-file JSON",
        "Analyse only the BOLD files that have the BIDS entities or metadata in this JSON file.",
        FIRST_LEVEL,
        level=Level.BOTH,
    )
    filters: Mapping[str, Any] = option(
        MAPPING,
        "",
        "Analyse only the BOLD files that have these BIDS entities or metadata, such as "
        '`{"task": "faces"}`.',
        FIRST_LEVEL,
        level=Level.BOTH,
        default={},
    )
    model: Path | None = option(
        PATH,
        "--model JSON",
        "A BIDS Stats Model file, which then defines the design matrices and the contrasts.",
        FIRST_LEVEL,
        level=Level.BOTH,
        sidecar="Model",
        recorded=lambda analysis: analysis.model and analysis.model.name,
    )
    extra_confounds: tuple[str, ...] = option(
        TEXTS,
        "--extra-confounds ENDING",
        "Add the nuisance regressors of another table for each run, such as physiological ones. "
        "Give the end of the tables' BIDS names, such as desc-physio_timeseries.tsv. If they are "
        "in another dataset, put its folder in front.",
        FIRST_LEVEL,
        sidecar="ExtraConfounds",
        recorded=lambda analysis: [Path(own).name for own in analysis.extra_confounds],
    )
    slice_time_ref: float | None = option(
        FRACTION._replace(parse=_slice_time_ref),
        "--slice-time-ref FRACTION",
        "The slice timing reference: the time within each volume at which the regressors are "
        "sampled, as a fraction of the TR. The command line also takes start and middle. By "
        "default it is read from the JSON sidecars.",
        FIRST_LEVEL,
        sidecar="SliceTimeRef",
    )
    trials: str | None = option(
        TEXT,
        "--trials",
        "Also estimate single trials (a beta series, as for MVPA), by least squares all (lsa) or "
        "least squares separate (lss).",
        FIRST_LEVEL,
        choices=("lsa", "lss"),
        is_set_by_model=True,
    )
    run_by_run: bool = option(
        SWITCH,
        "--run-by-run",
        "Fit each run separately, and then combine the runs by fixed effects. By default, the "
        "runs of a session are fitted in one model.",
        FIRST_LEVEL,
        default=False,
        sidecar="RunByRun",
        is_set_by_model=True,
    )
    mask: tuple[Path, ...] = option(
        PATHS,
        "--mask FILE",
        "Analyse only the voxels inside this mask or ROI. At the group level, this gives a "
        "small-volume correction. GIFTI data need a file for each hemisphere. Write {subject} in "
        "the path to give each subject their own file, here and in --atlas and --mesh.",
        REGIONS,
        level=Level.BOTH,
        sidecar="Mask",
        may_differ=True,
    )
    atlas: tuple[Path, ...] = option(
        PATHS,
        "--atlas FILE",
        "An atlas or parcellation, for an ROI analysis. The mean effect in each region is "
        "written to a table, and tested at the group level. The atlas also names the clusters.",
        REGIONS,
        level=Level.BOTH,
    )
    mesh: tuple[Path, ...] = option(
        PATHS,
        "--mesh FILE",
        "The surface mesh of each hemisphere, which is used to smooth surface data and to form "
        "clusters. By default, the meshes in fMRIPrep's output are used.",
        REGIONS,
        level=Level.BOTH,
        sidecar="Meshes",
        may_differ=True,
    )
    figures: bool = option(
        SWITCH,
        "--figures",
        "Also save each figure of the report for publication, as a PNG file at 300 dpi in a "
        "folder named figures.",
        COMMON,
        level=Level.BOTH,
        default=False,
    )
    fit: Mapping[str, Any] = option(
        MAPPING,
        "",
        'The noise options by their Python names, such as `{"noise": "auto"}`, and `jobs` and '
        "`maxmem`. Any other key is refused.",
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
        "The second-level estimator: mixed effects with robust standard errors (robust), mixed "
        "effects (mixed), ordinary least squares (ols) or fixed effects (fixed). The default is "
        "mixed for a one-sample test of independent subjects, and robust for any other design.",
        GROUP_DESIGN,
        level=Level.GROUP,
        choices=tuple(METHODS),
        sidecar="GroupMethod",
        stage_name="method",
    )
    weigh_subjects: bool = option(
        SWITCH,
        "--weigh-subjects",
        "Give less weight to subjects whose whole map is noisy, which gains power if there are "
        "outliers. This uses the method robust.",
        GROUP_DESIGN,
        level=Level.GROUP,
        default=False,
        sidecar="WeighSubjects",
    )
    min_coverage: float = option(
        FRACTION,
        "--min-coverage FRACTION",
        "Test a voxel only if this fraction of the subjects has data there (default "
        f"{MIN_COVERAGE}).",
        GROUP_DESIGN,
        level=Level.GROUP,
        default=MIN_COVERAGE,
        sidecar="MinCoverage",
    )
    tail: str = option(
        TEXT,
        "--tail",
        "Choose positive or negative for one-sided (one-tailed) t tests, in the FDR, the "
        "thresholds and the permutations. The default is two-sided.",
        CORRECTIONS,
        level=Level.GROUP,
        default="both",
        choices=tuple(TAILS),
        sidecar="Tail",
    )
    permutations: int | None = option(
        POSITIVE_COUNT,
        "--permutations N",
        "Correct for multiple comparisons with this many permutations, which give family-wise "
        "error (FWE) p-values for voxels and clusters.",
        CORRECTIONS,
        level=Level.GROUP,
        sidecar="Permutations",
    )
    cluster_p: float = option(
        NUMBER,
        "--cluster-p P",
        "The cluster-forming threshold of the permutation test, as an uncorrected p-value "
        f"(default {CLUSTER_P}). It is two-sided, unless a tail is chosen.",
        CORRECTIONS,
        level=Level.GROUP,
        default=CLUSTER_P,
        sidecar="ClusterFormingP",
        recorded=lambda options: options.permutations and options.cluster_p,
    )
    tfce: bool | None = option(
        SWITCH,
        "--tfce",
        "Also test by threshold-free cluster enhancement (TFCE). This needs permutations.",
        CORRECTIONS,
        level=Level.GROUP,
        sidecar="TFCE",
    )
    correction: str | None = option(
        TEXT,
        "--correction",
        "The correction for multiple comparisons that thresholds the maps and the cluster "
        "tables: the false discovery rate (fdr), or the family-wise error by voxel, cluster "
        "size, cluster mass or TFCE. Default: tfce if it was asked for, else mass with "
        "permutations, else fdr.",
        CORRECTIONS,
        level=Level.GROUP,
        choices=("fdr", "voxel", "size", "mass", "tfce"),
        sidecar="Correction",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < self.cluster_p < 1:
            raise InputError(
                f"the cluster-forming threshold is a p-value between 0 and 1, not {self.cluster_p}"
            )
        if self.permutations:
            return
        for name in ("cluster_p", "tfce", "correction"):
            if name in self.given and getattr(self, name) != "fdr":
                raise InputError(f"{self.spelled(name)} needs {self.spelled('permutations')}")


@dataclass(frozen=True, kw_only=True)
class GroupOptions(Flagged, GroupTestOptions):
    """What the user asks of the group level."""

    name: str | None = option(
        TEXT,
        "--name LABEL",
        "Write this group analysis to group-LABEL/ and group-LABEL.html, so that it does not "
        "replace another.",
        GROUP_DESIGN,
        level=Level.GROUP,
    )
    covariates: tuple[str, ...] = option(
        TEXTS,
        "--covariates COLUMN",
        "Covariates of interest, such as age, for a regression or an ANCOVA. Each is a column of "
        "participants.tsv, or mean_fd for head motion. It is centred, and its effect is tested.",
        GROUP_DESIGN,
        level=Level.GROUP,
        sidecar="Covariates",
        is_set_by_model=True,
    )
    adjust_for: tuple[str, ...] = option(
        TEXTS,
        "--adjust-for COLUMN",
        "Covariates of no interest, such as the site or scanner of a multi-site study. They are "
        "in the design matrix, but are not tested.",
        GROUP_DESIGN,
        level=Level.GROUP,
        sidecar="AdjustFor",
        is_set_by_model=True,
    )
    group_by: tuple[str, ...] = option(
        TEXTS,
        "--group-by COLUMN",
        "Compare the groups that these columns of participants.tsv define: a two-sample t test "
        "for two groups, and a one-way ANOVA for more. Each group is also tested alone.",
        GROUP_DESIGN,
        level=Level.GROUP,
        sidecar="GroupBy",
        is_set_by_model=True,
    )
    blocks: str | None = option(
        TEXT,
        "--blocks COLUMN",
        "The column of participants.tsv that names each subject's family or site. Each of those "
        "gets a random intercept, and is an exchangeability block in permutations.",
        GROUP_DESIGN,
        level=Level.GROUP,
        sidecar="Blocks",
    )
    paired: str | None = option(
        TEXT,
        "--paired",
        "Compare each subject's sessions (the visits of a longitudinal study) or tasks by paired "
        "t tests. More than two also get a repeated-measures ANOVA.",
        GROUP_DESIGN,
        level=Level.GROUP,
        choices=("session", "task"),
        sidecar="Paired",
        is_set_by_model=True,
    )
    group_formula: str | None = option(
        TEXT,
        "--group-formula FORMULA",
        "The whole second-level design as a formula, such as 'center(age) * diagnosis + sex'. If "
        "a column differs between a subject's sessions, the model has a row for each session and "
        "a random intercept for each subject.",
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
        "Keep the fits in this cache folder. If you add a contrast later, the same command then "
        "tests it without fitting the model again.",
        COMMON,
        level=Level.BOTH,
    )
    dry_run: bool | None = option(
        SWITCH,
        "--dry-run",
        "Check the inputs, and print the design matrices' columns and the contrasts. Nothing is "
        "fitted or written.",
        COMMON,
        level=Level.BOTH,
    )
    nprocs: int | None = option(
        POSITIVE_COUNT,
        "--nprocs --n_cpus --n-cpus N",
        "The number of CPUs to use (default: all that the container or the cluster job may use). "
        "With a Slurm plugin, this is the number for each job.",
        RUNNING,
        level=Level.BOTH,
    )
    mem: str | None = option(
        TEXT,
        "--mem SIZE",
        "The most memory to use, such as 4G. A number without a unit is in MB.",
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
        "Let the workflow engine schedule the stages with this plugin: MultiProc or SLURM for "
        "Nipype, and cf or slurm for Pydra.",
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
        "Print every message at once, and say which stages were computed or reused.",
        RUNNING,
        level=Level.BOTH,
    )

    skip_bids_validator: bool | None = option(
        SWITCH,
        "--skip-bids-validator --skip_bids_validator --skip-bids-validation",
        "Accepted for compatibility with other BIDS apps. The BIDS validator is never run.",
        RUNNING,
        level=Level.BOTH,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.quiet and self.verbose:
            raise InputError("--quiet and --verbose cannot be used together")
