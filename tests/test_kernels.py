"""Each kernel against its NumPy twin, for each kind of CPU; and the twins standing in for them.

To cover a new kernel, add a function of its name, marked ``@example``, that yields its arguments.
"""

import ctypes
import inspect
import os
import platform
import subprocess
import sys
import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import make_problem, spawn, values

import nipype_reml
from nipype_reml.engine.native import calls, code_cache, compiler, dispatch, scalar, twins
from nipype_reml.engine.native.assembly import EMITTERS
from nipype_reml.engine.native.compiler import Cpu
from nipype_reml.engine.native.operators import band_solver, multiplier
from nipype_reml.engine.native.tables import (
    Candidates,
    GammaModel,
    PackedChains,
    Prediction,
    RunFilter,
    filter_scratch,
)
from nipype_reml.engine.native.tiles import FEATURES, LAGS, PANEL, PITCH, as_tile

pytestmark = pytest.mark.skipif(
    not dispatch.can_execute_memory(), reason="this system forbids executable memory"
)
x86_only = pytest.mark.skipif(platform.machine() != "x86_64", reason="it names x86 CPUs")

X86_CPUS = {
    "SSE2": Cpu.of("x86-64", "+sse2"),
    "AVX2": Cpu.of("haswell", "+avx,+avx2,+fma"),
    "AVX-512": Cpu.of("skylake-avx512", "+avx,+avx2,+fma,+avx512f,+avx512vl,+avx512dq,+avx512bw"),
}
# LLVM splits or joins vectors to suit the registers, so any CPU can run another's layout.
LAYOUTS = {"AVX-512 layout": X86_CPUS["AVX-512"], "ARM layout": Cpu.of("generic", "+neon")}


def forget_kernels():
    dispatch.machine_code.cache_clear()
    dispatch._host_lanes.cache_clear()


@pytest.fixture(params=[*X86_CPUS, *LAYOUTS])
def cpu(request, monkeypatch):
    """Kernels are compiled for this CPU until the test ends."""
    host = compiler.host()
    if request.param in LAYOUTS:
        chosen = LAYOUTS[request.param]._replace(name=host.name, features=host.features)
    else:
        chosen = X86_CPUS[request.param]
        if not set(chosen.features.split(",")) <= set(host.features.split(",")):
            pytest.skip(f"this CPU cannot run {request.param} code")
    monkeypatch.setattr(compiler, "host", lambda: chosen)
    forget_kernels()
    yield
    forget_kernels()


EXAMPLES = {}


def example(arguments):
    """Register a generator of argument tuples for the kernel of the same name."""
    EXAMPLES[arguments.__name__] = arguments
    return arguments


def sparse_matrix(rng, rows, columns):
    return rng.normal(size=(rows, columns)) * (rng.random((rows, columns)) < 0.2)


def whitening_operator(dtype):
    """23 rows, with a censored volume and a break between runs."""
    clock = np.r_[0:6, 7:14, 30:40]
    return band_solver(twins.band_cholesky(0.4 ** np.arange(7), clock)).astype(dtype)


@example
def product(rng):
    for dtype in (np.float64, np.float32):
        tile = as_tile(rng.normal(size=(23, 3 * PANEL)), dtype)
        sparse = multiplier(sparse_matrix(rng, 10, 23), dtype)
        for accumulate in (False, True):
            result = as_tile(rng.normal(size=(10, 3 * PANEL)), dtype)
            yield sparse.packed, tile, result, accumulate
        result = as_tile(np.full(tile.shape, np.nan), dtype)
        yield whitening_operator(dtype).packed, tile, result, False


@example
def grouped_product(rng):
    tile = as_tile(rng.normal(size=(23, 2 * PANEL)))
    yield (
        rng.normal(size=(3, 3, 23, 4)),
        np.array([2, 0, 1, 2]),
        np.array([0, 1, 70, 127, 128]),
        tile,
    )


@example
def chained_energies(rng):
    for dtype in (np.float64, np.float32):
        chains = [
            [
                whitening_operator(dtype).packed,
                multiplier(sparse_matrix(rng, 6, 23), dtype).packed,
                multiplier(rng.normal(size=(5, 6)), dtype).packed,
            ]
            for _ in range(2)
        ]
        yield PackedChains(chains), as_tile(rng.normal(size=(23, 2 * PANEL)), dtype)


@example
def listed_energies(rng):
    chains = [
        [
            whitening_operator(np.float32).packed,
            multiplier(sparse_matrix(rng, 6, 23), np.float32).packed,
        ]
        for _ in range(4)
    ]
    series = rng.normal(size=(90, 23)).astype(np.float32)
    yield PackedChains(chains), series, rng.integers(90, size=140), np.array([0, 3, 3, 139, 140])


@example
def pack_blocks(rng):
    yield sparse_matrix(rng, 40, 19), rng.random(40)
    yield rng.normal(size=(8, 5)), np.zeros(8)
    yield np.zeros((4, 3)), np.zeros(4)
    equal_gaps = np.tile([0.0, 1, 0, 0, -2, 0, 0, 3, 0], (4, 1))
    yield equal_gaps, np.zeros(4)
    yield equal_gaps, np.ones(4)  # an entry that equals its floor is dropped


@example
def band_cholesky(rng):
    yield 0.5 ** np.arange(9), np.r_[0:6, 8:20, 40:51]
    yield 0.5 ** np.arange(9), np.array([0, 2, 8])  # a band wider than the matrix
    yield np.ones(1), np.arange(5)
    yield np.array([1, 0.9]), np.arange(10)  # not positive definite


@example
def substitution_weights(rng):
    for reach in (0, 2, 9):
        band = np.pad(rng.uniform(0.5, 1, (12, reach + 1)), [(0, 0), (4, 0)])
        feedback = np.minimum([0, 3, 8], reach)
        yield band, np.column_stack([[0, 4, 8], [4, 4, 3], [0, 4, 8] - feedback, feedback])


@example
def nearest_cells(rng):
    features = rng.normal(size=(50, FEATURES))
    features[3] = 0  # a voxel without noise
    yield rng.normal(size=(5, LAGS)), rng.normal(size=(5, FEATURES, FEATURES)), features


@example
def contenders(rng):
    errors = rng.random((3, 12, 12)) * (1 - np.eye(12))
    features = rng.normal(size=(60, FEATURES))
    features[3] = 0
    of_voxels = features, rng.uniform(0, 6, 60), rng.integers(3, size=60)
    prediction = Prediction(rng.normal(size=(3, 12, FEATURES)), errors, *of_voxels)
    lists = np.array([rng.permutation(12)[:7] for _ in range(4)])
    chosen, lengths, slices = rng.integers([0, 1, 0], [4, 8, 2], (60, 3)).T.copy()
    yield prediction, Candidates(lists, chosen, lengths, slices, rng.uniform(1, 2, (2, 12)))


@example
def transpose(rng):
    for shape in ((8, 8), (13, 70), (3, 20)):
        result = np.zeros((shape[1], 30), np.float32)
        yield rng.normal(size=shape).astype(np.float32), result[:, 5 : 5 + shape[0]]


@example
def lag_products(rng):
    for n_lags in (8, 24):
        end = [-1] * n_lags
        runs = [np.r_[0:5, -1, -1, 5:18, end], np.r_[18:25, -1, end]]
        yield as_tile(rng.normal(size=(25, 2 * PANEL))), runs, n_lags


@example
def gather(rng):
    for dtype in (np.float64, np.float32):
        series = rng.normal(size=(90, 21)).astype(dtype)
        yield series, rng.permutation(90)[:70], np.r_[1:7, 9:21]
        yield series[::-2, 3:11], np.array([44, 0]), np.arange(8)


@example
def scaled_singles(rng):
    yield as_tile(rng.normal(size=(7, 2 * PANEL))), rng.normal(size=2 * PANEL)


@example
def scaled_series(rng):
    for rows in (8, 21):
        result = np.zeros((2 * PANEL, rows), np.float32)
        yield as_tile(rng.normal(size=(rows, 2 * PANEL))), rng.normal(size=2 * PANEL), result


def arma_state(rng, order):
    """φ, the shock's loading, and the first row of the stationary covariance, by iteration."""
    phi = rng.uniform(-0.8, 0.8, (order, PITCH)) / order
    loading = rng.uniform(0.2, 1, (order, PITCH))
    transition = np.tile(np.eye(order, k=1), (PITCH, 1, 1))
    transition[:, :, 0] = phi.T
    shock = np.einsum("iv,jv->vij", loading, loading)
    covariance = shock
    for _ in range(200):
        covariance = transition @ covariance @ transition.transpose(0, 2, 1) + shock
    return phi, loading, covariance[:, 0].T.copy()


@example
def kalman_gains(rng):
    for order in (1, 2, 5):
        yield *arma_state(rng, order), np.array([1.0, 1, 0, 0, 1, 1, 1, 0, 1])


def run_filter(rng, order):
    """A filter for 11 rows among 14 volumes, with arbitrary gains."""
    phi = rng.uniform(-0.3, 0.3, (order, PITCH))
    gains = rng.uniform(-0.5, 0.5, (6, order + 1, PITCH))
    rows = np.r_[0:3, -1, -1, 3:9, -1, 9:11]
    return RunFilter(phi, gains, rows, rng.integers(6, size=14), filter_scratch(14, order))


def whitened_columns(rng):
    whitened = calls.new_whitened_columns(8, 11)
    whitened[:] = rng.normal(size=whitened.shape)
    return whitened


PLACES = np.array([0, 2, 3, 4, 6, 7, 8, 8])  # the last, repeated, is the spare place


@example
def filter_tile(rng):
    for order in (1, 4):
        yield run_filter(rng, order), rng.normal(size=(11, PANEL)), np.zeros((11, PANEL))


@example
def filter_columns(rng):
    for order in (1, 4):
        yield run_filter(rng, order), rng.normal(size=(8, 11)), whitened_columns(rng)


@example
def add_gram(rng):
    yield whitened_columns(rng), PLACES, rng.normal(size=(9, 9, PITCH))


@example
def add_projections(rng):
    yield whitened_columns(rng), PLACES, rng.normal(size=(11, PANEL)), rng.normal(size=(9, PANEL))


ENVELOPES = np.zeros(6, np.int64), np.array([0, 0, 2, 2, 0, 1])


@example
def cholesky(rng):
    for firsts, pitch in zip(ENVELOPES, (PITCH, PITCH + PANEL), strict=True):
        columns = rng.normal(size=(7, 200, pitch))
        matrices = np.ascontiguousarray(np.einsum("itv,jtv->ijv", columns, columns))
        matrices[2, 2, 5] = -1  # one voxel's is not positive definite
        yield matrices, firsts
        is_inside = np.tri(6, dtype=bool) & (np.arange(6) >= firsts[:, None])
        yield matrices[:6, :6][is_inside], firsts


@example
def substitute(rng):
    for firsts, width in zip(ENVELOPES, (PANEL, 2 * PANEL), strict=True):
        for transposed in (False, True):
            factors = rng.uniform(1, 2, (7, 7, width + PITCH - PANEL))
            yield factors, firsts, rng.normal(size=(3 * 6, width)), transposed
            packed = factors.reshape(49, -1)[: (np.arange(1, 7) - firsts).sum()]
            yield packed, firsts, rng.normal(size=(3 * 6, width)), transposed


@example
def fisher_scoring(rng):
    """Energies over many powers of ten try the kernel's own exp and log."""
    for n_bands, n_knots, n_steps in ((9, 3, 0), (6, 7, 3)):
        leakage = np.eye(n_bands) + 0.1 * rng.random((n_bands, n_bands))
        half_dofs = rng.uniform(0.1, 0.3, n_bands)
        hats = rng.dirichlet(np.ones(n_knots), n_bands)
        small = 0.02 * rng.normal(size=(2, n_knots, n_knots))
        matrices = hats, leakage, leakage.T * half_dofs, hats.T, *small
        vectors = np.array([rng.normal(size=n_bands), half_dofs], np.float32)
        model = GammaModel(*vectors, *(multiplier(m, np.float32).packed for m in matrices))
        levels = np.linspace(-12, 12, 2 * PANEL)
        energies = np.exp(levels + rng.normal(size=(n_bands, 2 * PANEL)))
        departures = levels + rng.normal(size=(n_knots, 2 * PANEL))
        yield model, as_tile(energies, np.float32), as_tile(departures, np.float32), n_steps


def test_every_kernel_has_a_call_a_twin_and_an_example():
    decorated = {name for name, call in vars(calls).items() if hasattr(call, "__wrapped__")}
    assert decorated - {"machine_code"} == set(EMITTERS) == set(EXAMPLES)
    for name in EMITTERS:
        call = getattr(calls, name)
        twin = getattr(twins, name)
        assert inspect.getclosurevars(call).nonlocals["twin"] is twin
        assert inspect.signature(call) == inspect.signature(twin)
        assert twin.__doc__


def outcome(function, arguments):
    """What the function returns, and then its array arguments, which it may have changed."""
    with np.errstate(invalid="ignore"):
        returned = function(*arguments)
    results = list(returned) if isinstance(returned, tuple) else [returned]
    return results + [argument for argument in arguments if isinstance(argument, np.ndarray)]


@pytest.mark.parametrize("name", EMITTERS)
def test_a_kernel_computes_what_its_twin_states(name, cpu):
    kernel = getattr(calls, name).__wrapped__  # this cannot fall back on the twin
    kernel_examples = list(EXAMPLES[name](np.random.default_rng(0)))
    twin_examples = list(EXAMPLES[name](np.random.default_rng(0)))
    assert kernel_examples
    for for_kernel, for_twin in zip(kernel_examples, twin_examples, strict=True):
        single = any(getattr(argument, "dtype", None) == np.float32 for argument in for_twin)
        tolerance = 1e-5 if single else 1e-11
        computed = outcome(kernel, for_kernel)
        stated = outcome(getattr(twins, name), for_twin)
        for actual, expected in zip(computed, stated, strict=True):
            if expected is None:
                assert actual is None
                continue
            if expected.shape[-1] == PITCH:
                actual = actual[..., :PANEL]
                expected = expected[..., :PANEL]
            assert_allclose(actual, expected, rtol=tolerance, atol=tolerance, strict=True)


# The others must use the 64-byte registers. Eight singles fill only half of one.
NARROW_KERNELS = {"transpose", *vars(scalar)}


@x86_only
@pytest.mark.parametrize("name", EMITTERS)
def test_a_kernel_compiles_for_avx512(name):
    compiler.host()
    cpu = X86_CPUS["AVX-512"]
    machine = compiler.target_machine(cpu)
    in_both_precisions = name in ("product", "chained_energies", "gather")
    for itemsize in (4, 8) if in_both_precisions else (4,) if name == "fisher_scoring" else (8,):
        assembly = machine.emit_assembly(compiler.parsed_module(name, itemsize, cpu, machine))
        assert "zmm" in assembly or name in NARROW_KERNELS


def fit_example(**options):
    """Two runs, with censored volumes, and more voxels than a panel."""
    problem = make_problem(voxels=70)
    data = np.asfortranarray(problem.data)
    result = nipype_reml.fit(data, problem.design, **problem.timing, **options)
    return {
        "beta": result.beta,
        "sigma": result.sigma,
        "criterion": result.criterion,
        "ljung_box": result.ljung_box,
        "t": result.test(np.eye(7)).t,
        **result.noise_maps,
    }


def assert_same_fit(actual, expected):
    assert actual.keys() == expected.keys()
    for name in expected:
        assert_allclose(actual[name], expected[name], rtol=1e-6, atol=1e-7, err_msg=name)


@pytest.mark.parametrize("noise", ["arma11", "ar:3"])
def test_every_cpu_fits_as_the_twins_do(noise, cpu, monkeypatch):
    on_kernels = fit_example(noise=noise)
    monkeypatch.setattr(dispatch, "_use_twins", True)
    assert_same_fit(on_kernels, fit_example(noise=noise))


@pytest.mark.parametrize(
    "options",
    [{}, {"noise": "auto", "tr": 2.0}, {"refine": True}, {"noise": "pooled", "tr": 2.0}],
    ids=["default", "auto", "refine", "pooled"],
)
def test_after_a_refusal_the_twins_fit_with_one_warning(options, monkeypatch, caplog):
    on_kernels = fit_example(**options)
    forget_kernels()
    monkeypatch.setattr(dispatch, "can_execute_memory", lambda: False)
    monkeypatch.setattr(dispatch, "_use_twins", False)
    monkeypatch.setattr(dispatch, "_warned", threading.Lock())
    monkeypatch.delattr(compiler, "compiled")
    caplog.clear()
    assert_same_fit(fit_example(**options, jobs=2), on_kernels)
    assert caplog.text.count("executable memory") == 1


PR_SET_MDWE = 65
PR_GET_MDWE = 66
DENY = f"import ctypes; assert ctypes.CDLL(None).prctl({PR_SET_MDWE}, 1, 0, 0, 0) == 0"
needs_mdwe = pytest.mark.skipif(
    sys.platform != "linux" or ctypes.CDLL(None).prctl(PR_GET_MDWE, 0, 0, 0, 0) < 0,
    reason="PR_SET_MDWE needs Linux 6.3",
)


@needs_mdwe
@pytest.mark.parametrize("options", ["", "-noise auto", "-refine"])
def test_remlfit_runs_where_the_system_denies_executable_memory(options, remlfit):
    line = f"-input bold.nii.gz -mask mask.nii.gz -matrix design.xmat.1D -tout -quiet {options}"
    assert "executable memory" not in remlfit(f"{line} -Rbuck kernels.nii").err
    denied = spawn(f"{line} -Rbuck twins.nii", DENY)
    assert denied.returncode == 0, denied.stderr
    assert denied.stderr.count("executable memory") == 1
    assert_allclose(values("twins.nii"), values("kernels.nii"), rtol=1e-5, atol=1e-5)


@needs_mdwe
def test_executable_memory_may_be_denied_after_some_kernels_have_run(here):
    first_fit = "import nipype_reml; nipype_reml.fit([1., 3, 2, 6] * 5, [1.] * 20, ols=True)"
    line = "-input bold.nii.gz -mask mask.nii.gz -matrix design.xmat.1D -noise ar:2 -Rbeta b.nii"
    denied = spawn(line, f"{first_fit}\n{DENY}")
    assert denied.returncode == 0, denied.stderr
    assert denied.stderr.count("executable memory") == 1


def test_a_kernel_is_never_given_the_wrong_layout():
    with pytest.raises(ValueError, match="tile"):
        multiplier(np.eye(3)) @ np.ones((3, 5))
    with pytest.raises(ValueError, match="C-contiguous"):
        calls.cholesky(np.ones((3, 3, PITCH), order="F"), 2)


@pytest.mark.parametrize("shape, order", [((5, 7), "C"), ((5, 20), "F")])
def test_gather_takes_short_and_strided_series(shape, order):
    series = np.asarray(np.random.default_rng(0).normal(size=shape), order=order)
    tile = calls.gather(series, np.array([4, 1]), np.array([0, 6]))
    assert_array_equal(tile, series[np.ix_([4] + [1] * (PANEL - 1), [0, 6])].T)


def test_the_code_cache_survives_damage_and_distrusts_a_shared_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert code_cache.stored("key", lambda: b"first") == b"first"
    assert code_cache.stored("key", lambda: b"second") == b"first"
    (path,) = (tmp_path / "nipype-reml").iterdir()
    path.write_bytes(path.read_bytes()[:-1])
    assert code_cache.stored("key", lambda: b"third") == b"third"
    path.parent.chmod(0o777)
    assert code_cache.stored("key", lambda: b"fourth") == b"fourth"


def test_it_fits_with_nowhere_to_cache():
    fit = "nipype_reml.fit([1., 3, 2, 6] * 5, [1.] * 20, ols=True)"
    command = [sys.executable, "-c", f"import nipype_reml; print({fit}.beta[0, 0])"]
    printed = subprocess.check_output(command, env=os.environ | {"XDG_CACHE_HOME": os.devnull})
    assert float(printed) == pytest.approx(3)
