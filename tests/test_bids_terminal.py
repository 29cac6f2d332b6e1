"""What the BIDS app prints: a line for each subject, and at the end what needs attention."""

import numpy as np
import planted
import pytest
from planted import OUT, VOLUMES, add_run

EVENTS = planted.trials()
SUBJECTS = "12345"


@pytest.fixture
def run(remlfit_bids, without_figures):
    """Each run has a censored volume, and the last subject moves too much."""
    for subject in SUBJECTS:
        confounds = {
            "non_steady_state_outlier00": 1 * (np.arange(VOLUMES) == 0),
            "framewise_displacement": np.full(VOLUMES, 0.9 if subject == "5" else 0.1),
        }
        add_run(f"sub-{subject}_task-t", EVENTS, noise=1, confounds=confounds)

    def lines(options="", status=0):
        line = f"raw out participant --derivatives preprocessed --nprocs 1 {options}"
        return remlfit_bids(line, status).err.splitlines()

    return lines


def having(words, lines):
    return [line for line in lines if words in line]


def test_repeats_are_counted_and_the_exclusion_comes_last(run):
    lines = run("--exclude-fd 0.5")
    for subject in "1234":
        (line,) = having(f"sub-{subject}: ", lines)
        assert line.startswith(f"sub-{subject}: fitted 1 run; wrote")
    (censored,) = having("censored", lines)
    assert censored.endswith("censored 1 of 120 volumes (and 3 more like it)")
    assert not having("computed", lines)
    assert lines[-2] == "Needs attention:"
    assert "sub-5 is excluded: mean framewise displacement 0.9 mm" in lines[-1]
    assert "censored 1 of 120 volumes" in (OUT / "sub-3.html").read_text()


def test_verbose_gives_the_rest_and_quiet_only_the_warnings(run):
    lines = run("--exclude-fd 0.5 --verbose")
    for subject in "1234":
        assert having(f"sub-{subject}: GLSQFit: computed", lines)
        assert having(f"sub-{subject}_", having("censored 1 of 120", lines))
    (line,) = run("--exclude-fd 0.5 --quiet")
    assert "warning: sub-5 is excluded" in line


def test_a_failure_is_repeated_at_the_end(run):
    next(planted.PREPROCESSED.rglob("sub-1*bold.nii.gz")).write_bytes(b"damaged")
    lines = run(status=1)
    ending = lines[lines.index("Needs attention:") :]
    assert having("sub-1_task-t_space-T1w_desc-preproc_bold.nii.gz", ending)
    assert "1 of 5 subjects failed: 1" in ending[-1]


def test_a_warning_that_many_subjects_get_names_them_all(run):
    for subject in SUBJECTS:
        events = EVENTS.assign(onset=EVENTS.onset.mask(EVENTS.index == 0))
        planted.write_table(
            events, planted.RAW / f"sub-{subject}/func/sub-{subject}_task-t_events.tsv"
        )
    (line,) = having("warning", run("--dry-run"))
    assert line.endswith("(and 4 more like it, of sub-2, sub-3, sub-4, sub-5)")


@pytest.mark.parametrize("name", ["a:rt:size", "rt:size", "a[1]", "a:answer"])
def test_a_name_that_no_subject_could_have_is_refused(fit_study, name):
    add_run("sub-1_task-t", EVENTS.assign(size=EVENTS.rt**2))
    said = fit_study(f"--modulators rt size --contrast 'd={name}'", status=1)
    assert name.partition("[")[0] in said
    assert not OUT.exists()
