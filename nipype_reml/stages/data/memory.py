"""How a stage divides its memory, and how much it will need."""

from dataclasses import dataclass

from nipype_reml.engine.arrays import round_up
from nipype_reml.engine.glm.design import Design
from nipype_reml.engine.glm.gls import record_length
from nipype_reml.engine.threads import Progress, Workers, no_progress
from nipype_reml.errors import InputError, log
from nipype_reml.options.fit import Options

MB = 1 << 20
PIECE_GRAIN = 1024  # voxels; sums over voxels are taken in blocks that divide this
_INTERPRETER_BYTES = 135 * MB  # Python, NumPy, nibabel and LLVM, with the buffers of three spools
_BYTES_PER_VOXEL = 160  # for its indices, noise parameters and statistics
_LEAST_FREE_BYTES = 24 * MB
_CACHE_BYTES = 64 * MB
_LARGE_DESIGN_BYTES = 32 * MB


def workers_for(options: Options, progress: Progress = no_progress) -> Workers:
    """The threads that -jobs asks for, or else the default number."""
    if options.jobs is None:
        return Workers(progress=progress)
    return Workers(options.jobs, progress)


def workers_within_cap(options: Options, thread_bytes: int, held_bytes: int) -> Workers:
    """As `workers_for`, but only as many as -maxmem has room for, and at least one.

    Each thread takes ``thread_bytes``, and the open datasets hold ``held_bytes``.
    """
    workers = workers_for(options)
    if options.maxmem is None:
        return workers
    free_bytes = options.maxmem - _INTERPRETER_BYTES - held_bytes
    n_threads = min(workers.jobs, free_bytes // thread_bytes)
    return Workers(max(n_threads, 1))


def overhead(design: Design, n_voxels: int, grid_size: int, jobs: int) -> int:
    """Estimate the bytes that are needed however the data are divided.

    ``n_voxels`` counts the voxels to fit, and ``grid_size`` all the voxels of the image.
    """
    matrix_bytes = 8 * design.timeline.n_rows * (design.n_columns + 64)
    n_matrices = 4 + 3 * design.n_slices + 3 * jobs
    tile_bytes = 12 * max(MB, 512 * design.timeline.n_volumes)  # for each thread
    map_bytes = n_voxels * _BYTES_PER_VOXEL + 16 * grid_size
    return _INTERPRETER_BYTES + n_matrices * matrix_bytes + jobs * tile_bytes + map_bytes


@dataclass(frozen=True)
class Budget:
    """The division of a fit's memory.

    Attributes
    ----------
    piece_voxels : int
        The number of voxels whose series are held at once.
    record_bytes : int
        The memory allowed to the betas. If they need more, they wait in a temporary file.
    cache_bytes : int
        The memory allowed to cached matrix factors.
    """

    piece_voxels: int
    record_bytes: int
    cache_bytes: int


def budget_for(
    options: Options,
    design: Design,
    n_voxels: int,
    grid_size: int,
    held_bytes: int = 0,
    noise_bytes: int = 0,
    is_mapped: bool = False,
) -> Budget:
    """Divide the memory under -maxmem, or refuse a cap that is too low.

    Of what the `overhead` leaves, the betas and the cached factors get up to a quarter each, and
    the series get the rest. ``held_bytes`` is what the open datasets already hold, and
    ``noise_bytes`` what the noise model needs beyond the overhead. ``is_mapped`` says that the
    series lie in a file by voxel, so that they take memory only while their piece is in use.
    """
    series_bytes = 4 * design.timeline.n_volumes * (1 + len(options.dsort))  # for each voxel
    if options.maxmem is None:
        data_bytes = n_voxels * series_bytes
        # With many runs, the design matrix and its copy in the caller take much of the room.
        design_bytes = 2 * design.matrix.nbytes
        record_bytes = max(64 * MB + data_bytes // 5 - design_bytes, 0)
        piece_voxels = n_voxels
        if is_mapped and design_bytes > _LARGE_DESIGN_BYTES:
            piece_voxels = round_up(n_voxels // 2 + 1, PIECE_GRAIN)
        return Budget(piece_voxels, record_bytes, _CACHE_BYTES + data_bytes // 8)

    fixed_bytes = overhead(design, n_voxels, grid_size, workers_for(options).jobs) + held_bytes
    free_bytes = options.maxmem - fixed_bytes
    least_free_bytes = max(_LEAST_FREE_BYTES, 2 * min(PIECE_GRAIN, n_voxels) * series_bytes)
    if free_bytes < least_free_bytes:
        raise InputError(
            f"-maxmem is {options.maxmem / MB:.0f}M, but this fit needs at least "
            f"{(fixed_bytes + least_free_bytes) // MB + 1}M"
        )

    if free_bytes - noise_bytes < least_free_bytes:
        log.warning(
            "-maxmem is %dM, but this noise model may take up to %dM",
            options.maxmem // MB,
            (fixed_bytes + noise_bytes + least_free_bytes) // MB + 1,
        )
    free_bytes = max(free_bytes - noise_bytes, least_free_bytes)

    record_bytes = 8 * n_voxels * record_length(design.n_columns, len(options.dsort))
    if record_bytes > free_bytes // 4:
        record_bytes = 0
    cache_bytes = min(_CACHE_BYTES, free_bytes // 4)
    voxels_that_fit = (free_bytes - record_bytes - cache_bytes) // series_bytes
    if voxels_that_fit >= n_voxels:
        return Budget(n_voxels, record_bytes, cache_bytes)
    n_grains = max(voxels_that_fit // PIECE_GRAIN, 1)
    return Budget(n_grains * PIECE_GRAIN, record_bytes, cache_bytes)


def saved_record_bytes(options: Options) -> int:
    """The memory allowed to the betas of a fit that is read from its file."""
    if options.maxmem is None:
        return 192 * MB
    if options.maxmem < _INTERPRETER_BYTES:
        raise InputError(
            f"-maxmem is {options.maxmem / MB:.0f}M, "
            f"but at least {_INTERPRETER_BYTES // MB}M are needed"
        )
    return (options.maxmem - _INTERPRETER_BYTES) // 4
