"""Which runs, or which estimates, go into one model, and what that model's files are called.

Runs, directions and sessions are pooled unless GroupBy names them, and so are subjects at the
Dataset level. Tasks and acquisitions are first kept apart, and then pooled as well, so that both
kinds of map are written. Files that differ in any other entity, such as echo or hemisphere, are
never pooled.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Generic, NamedTuple, TypeVar

from nipype_reml.bids.inputs.discovery import UNKNOWN_FIELD
from nipype_reml.bids.inputs.names import KEYS, Entities, comparable, key_of, without_keys
from nipype_reml.bids.inputs.runs import Run, differ_in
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


def pooled_keys(node: ModelNode, also_pooled: Collection[str]) -> tuple[set[str], set[str]]:
    """The entities that a node always pools over, and those of ``also_pooled`` that it may."""
    kept = {key_of(name) for name in node.group_by}
    if "run" in kept:
        kept.add("dir")
        if node.level == "Run":
            kept.update(also_pooled)
    always = {"run", "dir"}
    if node.level != "Session":
        always.add("ses")
    if node.level == "Dataset":
        always.add("sub")
    return always - kept, set(also_pooled) - always - kept


def node_mark(node: ModelNode, nodes: Sequence[ModelNode]) -> Entities:
    """The ``node`` entity of a node's maps. The only Run node, and default nodes, have none."""
    n_run_nodes = sum(other.level == "Run" for other in nodes)
    if not nodes or (node.level == "Run" and n_run_nodes == 1):
        return {}
    labels = safe_labels(other.name for other in nodes)
    return {"node": labels[node.name]}


def known_fields(runs: Sequence[Run]) -> set[str]:
    """All that a GroupBy or a Filter can name: entities, table columns and sidecar fields."""
    names = {"contrast", *KEYS}
    for run in runs:
        names |= run.attribute_names()
    return names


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
            known = known_fields(runs)
            values = {as_text(run.attribute(name)) for run in runs}
            exists = name in known or any(values)
            usage.name(f"{node.place}: GroupBy", name, exists, known, UNKNOWN_FIELD)
            if len(values) > 1:
                self._labels[name] = value_labels({"none", *filter(None, values)})

    @property
    def fields(self) -> list[str]:
        """The names in GroupBy that are not entities, and whose values differ between runs."""
        return list(self._labels)

    def _field_marks(self, runs: Sequence[Run]) -> Entities:
        marks = {}
        for name, labels in self._labels.items():
            value = as_text(common_attribute(runs, name)) or "none"
            marks[field_key(name)] = labels[value]
        return marks

    def groups(
        self, members: Sequence[Member[T]], also_pooled: Collection[str]
    ) -> list[tuple[ModelLabel, list[T], list[str]]]:
        """Each group, its members, and the entities among ``also_pooled`` in which they differ."""
        always, optional = pooled_keys(self._node, also_pooled)
        by_key: dict[object, list[Member[T]]] = {}
        for member in members:
            unpooled = without_keys(member.entities, always | optional)
            pairs = frozenset((key, comparable(key, value)) for key, value in unpooled.items())
            fields = tuple(self._field_marks(member.runs).items())
            by_key.setdefault((pairs, fields, member.kind), []).append(member)

        groups = []
        for together in by_key.values():
            runs: list[Run] = []
            for member in together:
                runs += member.runs
            differing = [key for key in also_pooled if key in optional and differ_in(runs, key)]
            first = together[0]
            entities = without_keys(first.entities, (*always, *differing))
            group = ModelLabel(entities, self._field_marks(first.runs) | self._mark)
            groups.append((group, [member.item for member in together], differing))
        return groups


def set_apart(group: ModelLabel, differing: Sequence[str], taken: Collection[str]) -> ModelLabel:
    """Rename a pooled group whose stem is ``taken``, with a mark such as ``acq-combined``.

    That happens when a run with no ``acq`` has the plain name, and is also pooled with others.
    """
    if group.stem not in taken:
        return group
    return replace(group, marks=dict.fromkeys(differing, "combined") | group.marks)
