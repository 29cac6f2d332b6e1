"""Which of the subjects' maps a Stats Model has made, and by which of its nodes."""

from collections.abc import Collection, Sequence

from nipype_reml.bids.group.subject_maps import SubjectMap
from nipype_reml.bids.model.nodes import ModelNode, StatsModel
from nipype_reml.bids.plan.groups import node_mark
from nipype_reml.design.columns import INTERCEPT
from nipype_reml.design.contrasts import NamedContrast
from nipype_reml.design.inputs.patterns import matches_pattern


def names_in(model: StatsModel) -> list[str]:
    """All in a model that may be the name of a subject's contrast."""
    names: list[str] = []
    for node in model.nodes:
        names += [contrast.name for contrast in node.contrasts]
        names += [term for contrast in node.contrasts for term in contrast.terms]
        names += [*(node.terms or ()), *(node.dummies and node.dummies.terms or ())]
        names += [str(name) for edge in node.edges for name in edge.filter.get("contrast", ())]
    return names


class ModelMaps:
    """Matches maps with the nodes of a model that run at the participant level.

    ``asked`` are the names of the command's contrasts, which every Run node has too.
    """

    def __init__(self, model: StatsModel, asked: Collection[str]) -> None:
        self.nodes = [node for node in model.nodes if node.level != "Dataset"]
        self._by_label = {node_mark(node, self.nodes).get("node"): node for node in self.nodes}
        self._asked = asked

    def node_of(self, own: SubjectMap) -> ModelNode | None:
        return self._by_label.get(own.group.marks.get("node"))

    def written(self, own: SubjectMap) -> NamedContrast | None:
        """The contrast of the model that a map has the name of, if it is no dummy contrast."""
        node, name = self.node_of(own), own.contrast.name
        if node is None or own.contrast.test == "F":
            return None
        if node.level == "Run" or "contrast" not in node.group_by:
            return next((contrast for contrast in node.contrasts if contrast.name == name), None)
        # Here a contrast's name follows that of the incoming one.
        endings = [contrast for contrast in node.contrasts if name.endswith(f"_{contrast.name}")]
        return endings[0] if len(endings) == 1 and not node.dummies else None

    def _is_dummy(self, node: ModelNode, own: SubjectMap) -> bool:
        weights = [weight for row in own.contrast.rows for weight in row.values()]
        if node.dummies is None or (own.sidecar and weights != [1]):
            return False
        terms = {term for row in own.contrast.rows for term in row}
        if node.dummies.terms is None:
            return not own.sidecar or own.contrast.name in terms
        name = own.contrast.name
        return any(name == term or matches_pattern(name, term) for term in node.dummies.terms)

    def _is_declared(self, node: ModelNode, own: SubjectMap) -> bool:
        name = own.contrast.name
        names = {contrast.name for contrast in node.contrasts}
        if node.level == "Run":
            return name in names or name in self._asked or self._is_dummy(node, own)
        if "contrast" not in node.group_by:
            return name in names or self._is_dummy(node, own)
        is_mean = node.dummies is not None or INTERCEPT in names
        return is_mean or any(name.endswith(f"_{ending}") for ending in names)

    def own_maps(self, maps: Sequence[SubjectMap]) -> list[SubjectMap]:
        """Those of a subject's maps that the model asks for. Earlier calls left the others."""
        kept = []
        undeclared: set[str] = set()
        for node in self.nodes:
            for own in maps:
                if self.node_of(own) is not node:
                    continue
                behind = {own.contrast.name, *own.sidecar.get("FirstLevelWeights", ())}
                is_of_leftover = node.level != "Run" and not undeclared.isdisjoint(behind)
                if self._is_declared(node, own) and not is_of_leftover:
                    kept.append(own)
                elif node.level == "Run":
                    undeclared.add(own.contrast.name)
            undeclared -= {own.contrast.name for own in kept if self.node_of(own) is node}
        return kept
