"""Sizes past which input is refused at once. docs/files.md states them."""

from nipype_reml.errors import InputError

VOLUMES = 200_000
COLUMNS = 10_000
GROUP_COLUMNS = 200
TABLE_CELLS = 20_000_000
LIST_ITEMS = 20_000_000  # values in an n@v or a..b list, once expanded
GLT_ROWS = 10_000
GLT_CELLS = 20_000_000  # weights in all the GLTs of one fit
TEXT_BYTES = 256 << 20
POLORT = 100
AR_ORDER = 100
POOLED_ROWS = 5_000  # kept volumes under pooled noise, whose matrices are dense
POOLS = 20_000  # groups of voxels that share a covariance
_ALWAYS_BUILT = 1_000  # columns. Some may turn out empty, and leave room for the others


def require_within(count: int, limit: int, what: str) -> None:
    """Refuse a ``count`` above ``limit``. ``what`` is the plural noun for the message."""
    if count > limit:
        raise InputError(f"{count:,} {what} exceed the limit of {limit:,}")


def require_few_conditions(n_conditions: int, n_columns: int, n_volumes: int) -> None:
    """Refuse conditions that no fit could hold, before their ``n_columns`` columns are built."""
    if n_columns > min(COLUMNS, max(n_volumes, _ALWAYS_BUILT)):
        most = f"the limit of {COLUMNS:,}" if n_columns > COLUMNS else f"the {n_volumes:,} volumes"
        raise InputError(
            f"{n_conditions:,} conditions give {n_columns:,} columns, which exceed {most}. Check "
            "whether the column of conditions in the events holds the names of single stimuli"
        )
