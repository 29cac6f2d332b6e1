"""A Stats Model, once it is read and checked."""

from dataclasses import dataclass, field
from typing import Any

from nipype_reml.bids.transformations.instructions import Instruction
from nipype_reml.design.columns import INTERCEPT
from nipype_reml.design.contrasts import NamedContrast
from nipype_reml.design.responses import Response

LEVELS = ("Run", "Session", "Subject", "Dataset")
Filter = dict[str, list[Any]]


@dataclass(frozen=True)
class Edge:
    """What a node takes from the node ``source``."""

    source: str
    filter: Filter = field(default_factory=dict)


@dataclass(frozen=True)
class Dummies:
    """DummyContrasts: one contrast for each of ``terms``, or for every term if that is None."""

    terms: list[str] | None = None
    test: str = "t"


@dataclass
class ModelNode:
    """One node of a model. ``place`` names it in messages.

    ``terms`` is the model's X, or None for a draft's node with a term for each incoming contrast.
    ``convolved`` and ``response`` are its HRF, and ``fixed_effects`` is true for the Type meta.
    """

    name: str
    level: str
    group_by: list[str]
    place: str = ""
    edges: list[Edge] = field(default_factory=list)
    instructions: list[Instruction] = field(default_factory=list)
    terms: list[str] | None = field(default_factory=lambda: [INTERCEPT])
    formula: str | None = None
    convolved: list[str] = field(default_factory=list)
    response: Response | None = None
    contrasts: list[NamedContrast] = field(default_factory=list)
    dummies: Dummies | None = None
    fixed_effects: bool = True
    high_pass: float | None = None
    low_pass: float | None = None
    mask: Filter | None = None
    aggregate: str = "none"


@dataclass(frozen=True)
class StatsModel:
    """Each of ``nodes`` comes after those that feed it. ``input`` chooses the runs."""

    nodes: list[ModelNode]
    input: Filter
