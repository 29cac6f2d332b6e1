"""What the user asks of the BIDS app."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from nipype_reml.bids.design.responses import Response
from nipype_reml.errors import InputError, listed

DRIFTS = ("cosine", "legendre", "none")
_SET_BY_A_MODEL = ("hrf", "modulators", "condition_column", "confounds", "run_by_run", "trials")


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


@dataclass(frozen=True)
class Analysis:
    """The fields are the options of ``remlfit-bids``; docs/bids.md explains them.

    ``filters`` are entities or metadata fields of the BOLD files, and ``fit`` holds the noise
    options. One text may stand for a list of one.
    """

    bids_dir: Path
    out_dir: Path
    derivatives: Path
    participants: Sequence[str] = ()
    filters: Mapping[str, Any] = field(default_factory=dict)
    model: Path | None = None
    contrasts: Sequence[str] = ()
    hrf: str | None = None
    modulators: Sequence[str] = ()
    condition_column: str | None = None
    confounds: Sequence[str] | None = None
    drift: str | None = None
    high_pass: float | None = None
    fd_threshold: float | None = None
    smoothing: float | None = None
    scale: bool = True
    run_by_run: bool = False
    fit: Mapping[str, Any] = field(default_factory=dict)
    trials: str | None = None

    def __post_init__(self) -> None:
        for name in ("bids_dir", "out_dir", "derivatives", "model"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, Path(getattr(self, name)).absolute())
        for name in ("participants", "contrasts", "modulators", "confounds"):
            self._make_list_of_texts(name)
        for folder in (self.bids_dir, self.derivatives):
            if not folder.is_dir():
                raise InputError(f"{folder}: no such folder")
            if folder.resolve() == self.out_dir.resolve():
                raise InputError(f"{folder} is an input, so it cannot be the output folder")
        overruled = [_flag(name) for name in _SET_BY_A_MODEL if getattr(self, name)]
        if self.model and overruled:
            raise InputError(
                f"{self.model} sets the design, so {listed(overruled)} cannot be used with it"
            )
        for name in ("high_pass", "fd_threshold", "smoothing"):
            value = getattr(self, name)
            if value is not None and not 0 < value < float("inf"):
                raise InputError(f"{_flag(name)} must be above 0, not {value}")
        if self.drift not in (None, *DRIFTS):
            raise InputError(f"--drift is one of {listed(DRIFTS)}, not {self.drift!r}")
        if self.high_pass and self.drift not in (None, "cosine"):
            raise InputError(f"--high-pass applies to cosine drift terms, not to {self.drift}")
        if self.trials not in (None, "lsa", "lss"):
            raise InputError(f"--trials is lsa or lss, not {self.trials!r}")
        if self.trials and len(Response.named(self.hrf or "spm").endings) > 1:
            raise InputError(f"--trials needs a response of one column, and {self.hrf} has several")

    def _make_list_of_texts(self, name: str) -> None:
        value = getattr(self, name)
        if value is None:
            return
        texts = (value,) if isinstance(value, str) else tuple(value)
        if isinstance(value, Mapping) or not all(isinstance(text, str) for text in texts):
            raise InputError(f"{name} must be a text or a list of texts, not {value!r}")
        object.__setattr__(self, name, texts)
