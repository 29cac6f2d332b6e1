"""`remlfit` as a user calls it."""

import os
import pty
import re
import subprocess
import termios
import tracemalloc
import weakref
from pathlib import Path

import nibabel as nb
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import (
    BASE,
    COMMAND,
    ROOT,
    attribute,
    bold_array,
    by_label,
    inside,
    listing,
    save_like,
    spawn,
    values,
)

import nipype_reml
from nipype_reml.job.arguments import JOB_FLAGS, parse_arguments
from nipype_reml.job.request import OUTPUTS, STIMULUS_OUTPUTS
from nipype_reml.options.fit import OPTIONS, flag_of
from nipype_reml.stages.data import bold
from nipype_reml.stages.data.masked_series import MaskedSeries
from nipype_reml.stages.data.memory import Budget


def test_the_shipped_example_finds_its_active_region(remlfit, monkeypatch):
    data = ROOT / "data"
    said = remlfit(
        f"-input '{data}/bold.nii.gz' -mask '{data}/mask.nii.gz' -matrix "
        f"'{data}/design.xmat.1D' -tout -Rbuck s.nii.gz"
    )
    t, active = by_label("s.nii.gz")["face-house#0_Tstat"], values(data / "active.nii.gz")[:, 0] > 0
    assert np.mean(t[active] > 3.1) > 0.9
    assert np.mean(np.abs(t[~active]) > 3.1) < 0.005
    assert "194 of 200 volumes in 2 runs" in said.err
    assert "s.nii.gz" in said.err


def test_every_output_holds_the_array_fit(remlfit, example):
    flags = " ".join(f"{flag} {flag[1:]}.nii" for flag in OUTPUTS)
    remlfit(f"{BASE} -fout -tout -rout -seout -gltsym 'SYM: face \\ house' both {flags}")
    timeline, data = example.design.timeline, values("bold.nii.gz")[inside()].T
    for kind in "RO":
        expected = nipype_reml.fit(
            data,
            example.design.matrix,
            keep=timeline.kept,
            run_starts=timeline.run_starts,
            ols=kind == "O",
        )
        both, bucket = expected.test(np.eye(6)[4:]), by_label(f"{kind}buck.nii")
        pairs = {
            "Full_Fstat": both.f,
            "both_R^2": both.r2,
            "house#0_Tstat": both.t[1],
            "both#0_SE": both.se[0],
        }
        for label, volume in pairs.items():
            assert_allclose(bucket[label][inside()], volume, rtol=1e-6)
        assert_array_equal(values(f"{kind}glt.nii"), values(f"{kind}buck.nii")[:, -8:])
        for name, volumes in {
            "beta": expected.beta,
            "fitts": expected.fitted,
            "errts": expected.residuals,
        }.items():
            assert_allclose(values(f"{kind}{name}.nii")[inside()], volumes.T, rtol=1e-6)
            assert not values(f"{kind}{name}.nii")[~inside()].any()
        assert_allclose(by_label(f"{kind}var.nii")["StDev"][inside()], expected.sigma, rtol=1e-6)
    assert list(bucket)[:7] == [
        "Full_R^2",
        "Full_Fstat",
        "face#0_Coef",
        "face#0_SE",
        "face#0_Tstat",
        "face_R^2",
        "face_Fstat",
    ]
    assert attribute("Rbuck.nii", "BRICK_STATSYM").startswith(
        "Beta(1,54.5);Ftest(2,109);none;none;Ttest(109)"
    )
    assert nb.load("Rbuck.nii").shape == (9, 10, 6, 1, 25)
    assert nb.load("Rwherr.nii").header.get_zooms() == (4, 4, 4, 2)


def null_distributions(path):
    """Each volume's entry in the header, as a name and its parameters, by label."""
    labels = attribute(path, "BRICK_LABS").split("~")
    nulls = {}
    for label, entry in zip(labels, attribute(path, "BRICK_STATSYM").split(";"), strict=True):
        if match := re.fullmatch(r"(\w+)\((.*)\)", entry):
            nulls[label] = (match[1], *map(float, match[2].split(",")))
    return nulls


def test_headers_have_each_tests_own_degrees_of_freedom_under_auto(remlfit):
    glts = "-gltsym 'SYM: Col[1]' drift -gltsym 'SYM: face \\ Col[1]' both"
    remlfit(f"{BASE} -noise auto -fout -tout -rout {glts} -Rbuck b.nii")
    volumes = by_label("b.nii")
    ranks = {"Full": 2, "face": 1, "house": 1, "face-house": 1, "drift": 1, "both": 2}
    dofs = {}
    expected = {}
    for name, rank in ranks.items():
        # R² = qF / (qF + ν), so the voxels' own values tell ν.
        f = volumes[f"{name}_Fstat"][inside()]
        r2 = volumes[f"{name}_R^2"][inside()]
        dofs[name] = np.median(rank * f * (1 - r2) / r2)
        expected[f"{name}_Fstat"] = ("Ftest", rank, dofs[name])
        expected[f"{name}_R^2"] = ("Beta", rank / 2, dofs[name] / 2)
        if rank == 1:
            expected[f"{name}#0_Tstat"] = ("Ttest", dofs[name])
    expected["both#0_Tstat"] = ("Ttest", dofs["face"])
    expected["both#1_Tstat"] = ("Ttest", dofs["drift"])

    # The design leaves 109. Neither that, nor another test's ν, may pass for the right one.
    assert max(dofs.values()) < 108
    assert np.diff(sorted(dofs[name] for name in ("face", "drift", "both"))).min() > 0.15
    nulls = null_distributions("b.nii")
    assert set(nulls) == set(expected)
    for label, null in expected.items():
        assert nulls[label] == pytest.approx(null, abs=0.01), label


def test_bucket_defaults_and_nobout(remlfit):
    remlfit(f"{BASE} -Rbuck b.nii -nobout -Rbeta beta.nii")
    assert list(by_label("b.nii"))[:3] == ["Full_Fstat", "face#0_Coef", "face_Fstat"]
    assert list(by_label("beta.nii")) == ["face#0", "house#0"]


@pytest.mark.parametrize(
    "names",
    ["'run1.nii run2.nii'", "run1.nii run2.nii", "'run?.nii'", "'bold.nii.gz[0..63] run2.nii'"],
)
def test_runs_are_joined(remlfit, names):
    save_like("run1.nii", bold_array()[..., :64])
    save_like("run2.nii", bold_array()[..., 64:])
    remlfit(f"{BASE} -Rbeta one.nii")
    assert "warning" not in remlfit(f"-input {names} -matrix design.xmat.1D -Rbeta two.nii").err
    assert_array_equal(values("one.nii"), values("two.nii"))


@pytest.mark.parametrize(
    ("option", "holds"),
    [
        (
            "-Grid 5",
            lambda a, b: (
                not np.allclose(a * 10, np.round(a * 10)) and np.allclose(a * 40, np.round(a * 40))
            ),
        ),
        ("-MAXa 0.4 -MAXb 0.2", lambda a, b: np.allclose([a.max(), np.abs(b).max()], [0.4, 0.2])),
        ("-NEGcor", lambda a, b: a.min() < 0),
        ("-NEGcor -POScor", lambda a, b: a.min() == 0),
        ("-WNplus", lambda a, b: b.max() == 0),
        ("-ABfile =0.35,-0.15", lambda a, b: np.allclose(a, 0.35) and np.allclose(b, -0.15)),
        ("-Mfilt 1000", lambda a, b: np.ptp(a) == np.ptp(b) == 0),
    ],
)
def test_noise_options_take_effect(remlfit, option, holds):
    remlfit(f"{BASE} {option} -Rvar var.nii")
    assert holds(*values("var.nii")[inside(), :2].T)


def test_exhaustive_and_corcut_change_the_criterion(remlfit):
    criteria = []
    for option in ("", "-exhaustive", "-CORcut 0.01"):
        remlfit(f"{BASE} {option} -Rvar var.nii -overwrite")
        criteria.append(by_label("var.nii")["-LogLik"])
    assert (criteria[1] <= criteria[0]).all()
    assert (criteria[1] < criteria[0]).any()
    assert (criteria[2] != criteria[0]).any()


def test_fdr_curves_and_their_masks(remlfit, monkeypatch):
    def curve(options):
        remlfit(f"{BASE} -tout -Rbuck b.nii -overwrite {options}")
        return attribute("b.nii", "FDRCURVE_000002")

    half = np.asarray(nb.load("mask.nii.gz").dataobj).copy()
    half[:4] = 0
    save_like("half.nii", half)
    assert (
        curve("")
        == curve("-noFDR -FDR")
        == curve("-noFDR --FDR")
        != curve("-STATmask half.nii")
        == curve("-FDRmask half.nii")
    )
    assert curve("-noFDR") is None
    monkeypatch.setenv("AFNI_AUTOMATIC_FDR", "NO")
    assert curve("") is None


def test_without_a_mask_fdr_counts_the_brain_only(remlfit):
    rng, radius = np.random.default_rng(0), np.linalg.norm(np.indices((18, 18, 18)) - 8.5, axis=0)
    save_like(
        "head.nii",
        (rng.normal(size=(18, 18, 18, 120)) + 5 + 900 * (radius < 7)[..., None]).astype("f4"),
    )
    for name, option in (("whole", ""), ("brain", "-automask")):
        remlfit(f"-input head.nii -matrix design.xmat.1D {option} -Obuck {name}.nii")
    assert values("whole.nii").all()
    assert_array_equal(values("brain.nii")[:, 0] != 0, (radius < 7).ravel(order="F"))
    assert attribute("whole.nii", "FDRCURVE_000000") == attribute("brain.nii", "FDRCURVE_000000")


def test_loose_spelling():
    line = (
        "-INPUT a b -rbucket_prefix x -maxrho 0.7 -GoForIt 3 -virtvec "
        "-gltsym SYM:a --tout -DAFNI_COMPRESSOR=GZIP"
    )
    job = parse_arguments(line.split(), {})
    assert job.options.given() == {
        "bold": ("a", "b"),
        "goforit": True,
        "max_a": 0.7,
        "glts": (("SYM:a", "GLTsym01"),),
        "tout": True,
    }
    assert (job.outputs, job.usetemp, job.compressor) == ({"-Rbuck": "x"}, True, "GZIP")


def test_a_reml_cmd_file_runs_under_our_name(here):
    save_like("run1.nii", bold_array()[..., :64])
    save_like("run2.nii", bold_array()[..., 64:])
    Path("stats.REML_cmd").write_text(
        f"# 3dDeconvolve ...\n\n{' '.join(COMMAND)} -matrix "
        f'design.xmat.1D \\\n -input "run1.nii run2.nii" \\\n'
        " -mask mask.nii.gz -fout -tout -Rbuck stats_REML -Rvar "
        "stats_REMLvar \\\n -Rerrts e_REML -verb $*\n"
    )
    subprocess.run(["sh", "stats.REML_cmd", "-GOFORIT"], check=True)
    assert nb.load("stats_REML+orig.HEAD").header.get_volume_labels()[0] == "Full_Fstat"


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (f"{BASE} -Rbuck b.nii -tuot", ["-tuot", "Did you mean -tout?"]),
        (f"{BASE} -Rbuck", ["-Rbuck needs a value"]),
        (f"{BASE} -Rbuck -tout", ["-Rbuck needs a value"]),
        (f"{BASE} -Rbuck b.nii -Grid five", ["-Grid", "five"]),
        (f"{BASE} -Rbuck b.nii -CORcut 0.5", ["0.01", "0.5"]),
        (f"{BASE} -Rbuck b.nii -automask", ["-mask and -automask"]),
        (f"{BASE} -Rbuck b.nii -mask active.nii.gz", ["-mask is given twice"]),
        (f"{BASE} -Rbuck b.nii -ABfile =0.5", ["=a,b"]),
        (f"{BASE} -Rbuck b.nii -ABfile bold.nii.gz", ["bold.nii.gz", "between -0.9 and 0.9"]),
        (f"{BASE} -Rbuck b.nii -engine pydra", ["-engine needs -work"]),
        (f"{BASE} -Rbuck b.nii -maxmem 20M", ["-maxmem is 20M", "at least"]),
        (f"{BASE} -Rbuck b.nii -gltsym 'SYM: face -hose' x", ["hose", "face, house"]),
        (f"{BASE} -Rbuck b.gii", ["b.gii", "voxels"]),
        (f"{BASE} -Rbuck b.niml.dset", ["b.niml.dset", "voxels"]),
        (BASE, ["output"]),
        ("-matrix design.xmat.1D -Rbuck b.nii", ["-input"]),
        ("-input 'bold.nii.gz[0..99]' -matrix design.xmat.1D -Rbuck b.nii", ["100 volumes", "120"]),
        ("-input 'bold.nii.gz[0..120]' -Rvar b.nii", ["120 is outside 0..119"]),
        ("-input nothing.nii -Rvar b.nii", ["nothing.nii: no such file"]),
    ],
)
def test_refusals(refused, line, words):
    refused(line, *words)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("-Rvar v.nii -ABfile =0.5,0 -Mfilt 5 -exhaustive", "-exhaustive, -Mfilt have no effect"),
        ("-Rvar v.nii -tout", "-tout has no effect"),
        ("-Rvar v.nii -Rglt g.nii", "g.nii is not written"),
        ("-Ovar v.nii -Grid 5", "-Grid has no effect"),
        ("-Rvar v.nii -dsort_nods", "-dsort_nods has no effect"),
        ("-Rvar v.nii -polort 2", "-polort has no effect"),
        ("-Rvar v.nii -MAXa 0.95", "using 0.9"),
        ("-Rbuck v.nii -STATmask active.nii.gz", "too few for FDR"),
        ("-Rbuck v.nii -gltsym 'SYM: face -face' x", "replaces an earlier weight"),
        ("-Rbuck v.nii -gltsym 'SYM: face' face-house", "more than one test is labelled"),
    ],
)
def test_what_afni_lets_pass_is_warned_of_even_when_quiet(remlfit, options, words):
    said = remlfit(f"{BASE} -quiet {options}").err
    assert words in said
    assert all(line.startswith("remlfit: warning: ") for line in said.splitlines())


def test_quiet_and_verb(remlfit):
    assert remlfit(f"{BASE} -Rbuck a.nii -quiet").err == ""
    assert (
        "GLT x has the weights" in remlfit(f"{BASE} -Rbuck b.nii -verb -gltsym 'SYM: face' x").err
    )


def test_help_and_manual_name_every_option(remlfit):
    flags = {*OUTPUTS, *STIMULUS_OUTPUTS, *JOB_FLAGS, *filter(None, map(flag_of, OPTIONS))}
    manual = (ROOT / "docs" / "options.md").read_text()
    for text in (remlfit("-help").out, manual):
        assert flags <= set(re.findall(r"-\w+", text))
    assert [name for name in OPTIONS if f"`{name}`" not in manual] == []


def test_existing_outputs(remlfit, refused, monkeypatch):
    remlfit(f"{BASE} -Ovar v")
    first = Path("v+orig.BRIK").read_bytes()
    refused(f"{BASE} -Rvar v", "v+orig.HEAD exists", "-overwrite")
    monkeypatch.setenv("AFNI_DECONFLICT", "YES")
    remlfit(f"{BASE} -Rvar v")
    assert Path("v+orig.BRIK").read_bytes() == first
    monkeypatch.setenv("AFNI_DECONFLICT", "OVERWRITE")
    monkeypatch.setenv("AFNI_COMPRESSOR", "GZIP")
    remlfit(f"{BASE} -Rvar v")
    assert [name for name in listing() if name.startswith("v+")] == [
        "v+orig.BRIK.gz",
        "v+orig.HEAD",
    ]
    assert_array_equal(values("v+orig.HEAD"), values("v_AA1+orig.HEAD"))


def test_a_terminal_gets_a_progress_bar(here):
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (20, 60))
    environment = os.environ | {"TQDM_MININTERVAL": "0"}
    process = subprocess.Popen(
        [*COMMAND, *BASE.split(), "-Rvar", "v.nii"], stderr=terminal, env=environment
    )
    os.close(terminal)
    shown = b""
    try:
        while chunk := os.read(screen, 4096):
            shown += chunk
    except OSError:  # how Linux says that the other end has closed
        pass
    os.close(screen)
    assert process.wait() == 0
    assert re.search(rb"scan +\d+% \|", shown)


def test_a_plain_fit_imports_no_heavy_library(here):
    prelude = (
        "import atexit; atexit.register(lambda: "
        "print(*{name.split('.')[0] for name in sys.modules}))"
    )
    loaded = set(spawn(f"{BASE} -Rbuck b.nii -savefit fit.npz", prelude).stdout.split())
    assert "llvmlite" in loaded
    assert not loaded & {"nipype", "pydra", "pandas", "matplotlib"}
    loaded = set(spawn("-fit fit.npz -Rbuck c.nii", prelude).stdout.split())
    assert "numpy" in loaded
    assert not loaded & {"llvmlite", "nibabel", "scipy"}


@pytest.fixture
def pieces(monkeypatch):
    """Collects the ranges of voxels whose series are taken into memory together."""
    ranges = set()
    real_piece = MaskedSeries.piece

    def piece(self, span):
        ranges.add((span.start, span.stop))
        return real_piece(self, span)

    monkeypatch.setattr(MaskedSeries, "piece", piece)
    return ranges


@pytest.mark.parametrize(
    "options",
    [
        "",
        "-dsort other.nii.gz -Mfilt 6",
        "-noise auto",
        "-noise pooled",
        "-noise ar:2 -ACFfwhm 6 -iterate",
    ],
)
def test_results_do_not_depend_on_threads_or_pieces(remlfit, monkeypatch, pieces, options):
    rng = np.random.default_rng(0)
    data = 100 + rng.normal(size=(30, 30, 24 if not options else 4, 120)).cumsum(axis=3) / 4
    data[3, 4], data[5, 5, 0, 7] = 0, np.nan
    save_like("large.nii.gz", data)
    save_like("other.nii.gz", rng.normal(size=data.shape).astype("f4"))
    line = f"-input large.nii.gz -matrix design.xmat.1D {options} -tout"
    outputs = "-Rbuck {0}b.nii -Rvar {0}v.nii -Rbeta {0}c.nii -Rwherr {0}w.nii"
    remlfit(f"{line} -jobs 3 {outputs.format('free')}")
    assert len(pieces) == 1
    pieces.clear()
    # A real cap would leave data this small whole.
    monkeypatch.setattr(bold, "budget_for", lambda *_: Budget(1024, 0, 1 << 18))
    remlfit(f"{line} -jobs 1 {outputs.format('capped')}")
    assert len(pieces) >= 4
    for name in "bvcw":
        assert_array_equal(values(f"free{name}.nii"), values(f"capped{name}.nii"))


@pytest.mark.parametrize(
    "options",
    ["", "-dsort wide.nii", "-refine", "-noise ar:2", "-noise pooled", "-noise auto"],
)
def test_under_a_cap_a_piece_is_freed_before_the_next_is_read(remlfit, monkeypatch, options):
    save_like("wide.nii", np.random.default_rng(0).normal(size=(16, 16, 9, 120)).astype("f4"))
    last_piece = {}
    n_held = []
    read_piece = MaskedSeries.piece

    def watched_piece(self, span):
        n_held.append(self in last_piece and last_piece[self]() is not None)
        piece = read_piece(self, span)
        last_piece[self] = weakref.ref(piece.values)
        return piece

    monkeypatch.setattr(MaskedSeries, "piece", watched_piece)
    monkeypatch.setattr(bold, "budget_for", lambda *_: Budget(1024, 0, 1 << 22))
    remlfit(f"-input wide.nii -matrix design.xmat.1D -jobs 2 -Rbuck b.nii {options}")
    assert len(n_held) >= 6
    assert sum(n_held) == 0


def test_a_cap_that_the_report_may_pass_draws_a_warning(remlfit, without_figures):
    warning = "-maxmem is 250M, but the report may take up to"
    assert warning in remlfit(f"{BASE} -report a.html -maxmem 250M").err
    assert "-maxmem is" not in remlfit(f"{BASE} -report b.html -maxmem 400M").err


def test_a_cap_divides_the_data_and_changes_no_result(remlfit, pieces):
    data = np.random.default_rng(0).integers(900, 1100, (64, 64, 40, 120), np.int16)
    save_like("large.nii", data)
    n_voxels = 64 * 64 * 40
    series_bytes = 4 * data.size  # 75 MB in single precision
    line = "-input large.nii -matrix design.xmat.1D -jobs 1 -tout"

    refusal = remlfit(f"{line} -Rbuck b.nii -maxmem 1M", status=1).err
    least = int(re.search(r"needs at least (\d+)M", refusal)[1])
    remlfit(f"{line} -Rbuck b.nii -maxmem {least - 2}M", status=1)

    remlfit(f"{line} -Rbuck free_b.nii -Rvar free_v.nii")
    assert pieces == {(0, n_voxels)}
    pieces.clear()
    tracemalloc.start()
    try:
        remlfit(f"{line} -Rbuck capped_b.nii -Rvar capped_v.nii -maxmem {least}M")
        _, peak_bytes = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()

    assert len(pieces) >= 4
    starts, stops = zip(*sorted(pieces), strict=True)
    assert (*starts, n_voxels) == (0, *stops)  # each voxel is in one piece
    assert peak_bytes < series_bytes
    for name in "bv":
        assert values(f"free_{name}.nii").any(axis=1).all()
        assert_array_equal(values(f"capped_{name}.nii"), values(f"free_{name}.nii"))
