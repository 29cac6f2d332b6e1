"""Which runs, or which estimates, go into one model, and what that model's files are called.

Runs, directions and sessions are pooled unless GroupBy names them, and so are subjects at the
Dataset level. Tasks and acquisitions are first kept apart, and then pooled as well, so that both
kinds of map are written. Files that differ in any other entity, such as echo or hemisphere, are
never pooled.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Generic, NamedTuple, TypeVar

from nipype_reml.bids.inputs.names import KEYS, Entities, comparable, key_of
from nipype_reml.bids.inputs.runs import Run
from nipype_reml.bids.model.nodes import ModelNode
from nipype_reml.bids.plan.records import ModelLabel
from nipype_reml.bids.transformations.sources import as_text, common_attribute
from nipype_reml.design.inputs.usage import NameCheck
from nipype_reml.io.labels import field_key, safe_labels, value_labels

T = TypeVar("T")
# A model's nodes are planned once for each of these sets of entities, which may then be pooled too.
MODEL_POOLINGS = ((), ("ses", "task", "acq", "ce"))


class Member(NamedTuple, Generic[T]):
    """A run or an estimate. Members of different ``kind`` are never grouped."""

    item: T
    entities: Entities
    runs: Sequence[Run]
    kind: object = None


def pooled_keys(node: ModelNode, wider: Collection[str]) -> tuple[set[str], set[str]]:
    """The entity keys that a node always pools over, and those of ``wider`` that it also may."""
    kept = {key_of(name) for name in node.group_by}
    if "run" in kept:
        kept |= {"dir", *wider} if node.level == "Run" else {"dir"}
    always = {"run", "dir"} if node.level == "Session" else {"run", "dir", "ses"}
    if node.level == "Dataset":
        always.add("sub")
    return always - kept, set(wider) - always - kept


def node_mark(node: ModelNode, nodes: Sequence[ModelNode]) -> Entities:
    """The ``node`` entity of a node's maps. The only Run node, and default nodes, have none."""
    is_only = node.level == "Run" and sum(other.level == "Run" for other in nodes) == 1
    if is_only or not nodes:
        return {}
    return {"node": safe_labels(other.name for other in nodes)[node.name]}


class Grouper:
    """Divides runs or estimates among the models of a node."""

    def __init__(
        self, node: ModelNode, runs: Sequence[Run], mark: Entities, usage: NameCheck
    ) -> None:
        self._node = node
        self._mark = mark
        self._labels: dict[str, dict[str, str]] = {}  # for each field, by its values
        for name in node.group_by:
            if name == "contrast" or key_of(name) or any(name in run.entities for run in runs):
                continue
            known = {"contrast", *KEYS, *(other for run in runs for other in run.attribute_names())}
            values = {as_text(run.attribute(name)) for run in runs}
            fault = "no run has the entity or field"
            usage.name(f"{node.place}: GroupBy", name, name in known or any(values), known, fault)
            if len(values) > 1:
                self._labels[name] = value_labels({value or "none" for value in values} | {"none"})

    @property
    def fields(self) -> list[str]:
        """The names in GroupBy that are no entities, and whose values differ."""
        return list(self._labels)

    def _field_marks(self, runs: Sequence[Run]) -> Entities:
        marks = {}
        for name, labels in self._labels.items():
            marks[field_key(name)] = labels[as_text(common_attribute(runs, name)) or "none"]
        return marks

    def groups(
        self, members: Sequence[Member[T]], wider: Collection[str]
    ) -> list[tuple[ModelLabel, list[T], list[str]]]:
        """Each group, its members, and the entities among ``wider`` in which they differ."""
        always, optional = pooled_keys(self._node, wider)
        by_key: dict[object, list[Member[T]]] = {}
        for member in members:
            kept_entities = {
                k: comparable(k, v)
                for k, v in member.entities.items()
                if k not in always | optional
            }
            key = (
                frozenset(kept_entities.items()),
                tuple(self._field_marks(member.runs).items()),
                member.kind,
            )
            by_key.setdefault(key, []).append(member)
        groups = []
        for same in by_key.values():
            runs = [run for member in same for run in member.runs]
            differing = [
                k for k in wider if k in optional and len({r.entities.get(k) for r in runs}) > 1
            ]
            entities = {k: v for k, v in same[0].entities.items() if k not in (*always, *differing)}
            group = ModelLabel(entities, self._field_marks(same[0].runs) | self._mark)
            groups.append((group, [member.item for member in same], differing))
        return groups


def set_apart(group: ModelLabel, differing: Sequence[str], taken: Collection[str]) -> ModelLabel:
    """Rename a pooled group whose stem is ``taken``, with a mark such as ``acq-combined``.

    That happens when a run with no ``acq`` has the plain name, and is also pooled with others.
    """
    if group.stem not in taken:
        return group
    return replace(group, marks=dict.fromkeys(differing, "combined") | group.marks)
