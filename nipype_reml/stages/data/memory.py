"""How a stage divides its memory, and how much it will need."""

from dataclasses import dataclass

from nipype_reml.engine.glm.design import Design
from nipype_reml.engine.glm.gls import record_length
from nipype_reml.engine.threads import Progress, Workers, no_progress
from nipype_reml.errors import InputError
from nipype_reml.stages.definition.options import Options

MB = 1 << 20
PIECE_GRAIN = 1024  # voxels; sums over voxels are taken in blocks that divide this
_INTERPRETER = 135 * MB  # Python, NumPy, nibabel and LLVM, with the buffers of three spools
_PER_VOXEL = 160  # bytes of indices, noise parameters and statistics
_LEAST = 24 * MB


def workers_for(options: Options, progress: Progress = no_progress) -> Workers:
    return Workers(progress=progress) if options.jobs is None else Workers(options.jobs, progress)


def overhead(design: Design, n_voxels: int, grid_size: int, jobs: int) -> int:
    """Bytes that are needed however the data are divided."""
    rows, columns = design.timeline.n_rows, design.n_columns
    design_bytes = 8 * rows * (columns + 64) * (4 + 3 * design.n_slices + 3 * jobs)
    tiles = 12 * max(MB, 512 * design.timeline.n_volumes)
    return _INTERPRETER + design_bytes + jobs * tiles + n_voxels * _PER_VOXEL + 16 * grid_size


@dataclass(frozen=True)
class Budget:
    """Voxels to hold at once, and the bytes allowed to betas and to cached factors."""

    piece_voxels: int
    record_bytes: int
    cache_bytes: int


def budget_for(
    options: Options, design: Design, n_voxels: int, grid_size: int, held_bytes: int = 0
) -> Budget:
    voxel_bytes = 4 * design.timeline.n_volumes * (1 + len(options.dsort))
    unlimited = Budget(n_voxels, 64 * MB + n_voxels * voxel_bytes // 5, 64 * MB)
    if options.maxmem is None:
        return unlimited
    fixed = overhead(design, n_voxels, grid_size, workers_for(options).jobs) + held_bytes
    least = max(_LEAST, 2 * min(PIECE_GRAIN, n_voxels) * voxel_bytes)
    if (free := options.maxmem - fixed) < least:
        raise InputError(
            f"-maxmem is {options.maxmem / MB:.0f}M, but this fit needs at least "
            f"{(fixed + least) // MB + 1}M"
        )
    records = 8 * n_voxels * record_length(design.n_columns, len(options.dsort))
    record_bytes = records if records <= free // 4 else 0
    cache_bytes = min(unlimited.cache_bytes, free // 4)
    piece = (free - record_bytes - cache_bytes) // voxel_bytes
    piece = n_voxels if piece >= n_voxels else max(piece - piece % PIECE_GRAIN, PIECE_GRAIN)
    return Budget(piece, record_bytes, cache_bytes)


def saved_record_bytes(options: Options) -> int:
    """The memory allowed to the betas of a fit that is read from its file."""
    if options.maxmem is None:
        return 192 * MB
    if options.maxmem < _INTERPRETER:
        raise InputError(
            f"-maxmem is {options.maxmem / MB:.0f}M, but at least {_INTERPRETER // MB}M are needed"
        )
    return (options.maxmem - _INTERPRETER) // 4
