"""Which of the subjects' maps a Stats Model has made, and by which of its nodes."""

from collections.abc import Collection, Sequence

from nipype_reml.bids.group.subject_maps import SubjectMap
from nipype_reml.bids.model.nodes import ModelNode, StatsModel
from nipype_reml.bids.plan.groups import node_mark
from nipype_reml.design.columns import INTERCEPT
from nipype_reml.design.contrasts import NamedContrast
from nipype_reml.design.inputs.patterns import matches_pattern


def possible_contrast_names(model: StatsModel) -> list[str]:
    """Every name in a Stats Model that may be the name of a subject's contrast."""
    names: list[str] = []
    for node in model.nodes:
        names += [contrast.name for contrast in node.contrasts]
        for contrast in node.contrasts:
            names += contrast.terms
        names += node.terms or ()
        if node.dummies:
            names += node.dummies.terms or ()
        for edge in node.edges:
            names += map(str, edge.filter.get("contrast", ()))
    return names


def _is_dummy_contrast(node: ModelNode, subject_map: SubjectMap) -> bool:
    """Whether a map is of one of the node's DummyContrasts, which give one column the weight 1."""
    terms: list[str] = []
    weights: list[float] = []
    for row in subject_map.contrast.rows:
        terms += row.keys()
        weights += row.values()
    if node.dummies is None or (subject_map.sidecar and weights != [1]):
        return False
    name = subject_map.contrast.name
    if node.dummies.terms is None:
        return not subject_map.sidecar or name in terms
    return any(name == term or matches_pattern(name, term) for term in node.dummies.terms)


class ModelMaps:
    """Matches maps with the nodes of a Stats Model that run at the participant level.

    ``asked`` are the names of the command's contrasts, which every Run node has too.
    """

    def __init__(self, model: StatsModel, asked: Collection[str]) -> None:
        self.nodes = [node for node in model.nodes if node.level != "Dataset"]
        self._by_label = {node_mark(node, self.nodes).get("node"): node for node in self.nodes}
        self._asked = asked

    def node_of(self, subject_map: SubjectMap) -> ModelNode | None:
        return self._by_label.get(subject_map.group.marks.get("node"))

    def made_by(self, node: ModelNode, maps: Sequence[SubjectMap]) -> list[SubjectMap]:
        return [subject_map for subject_map in maps if self.node_of(subject_map) is node]

    def contrast_of(self, subject_map: SubjectMap) -> NamedContrast | None:
        """The model's t contrast that has the map's name. Dummy contrasts do not count."""
        node = self.node_of(subject_map)
        name = subject_map.contrast.name
        if node is None or subject_map.contrast.test == "F":
            return None
        if node.level == "Run" or "contrast" not in node.group_by:
            return next((contrast for contrast in node.contrasts if contrast.name == name), None)
        # Such a node names its maps <incoming contrast>_<its own contrast>.
        matches = [contrast for contrast in node.contrasts if name.endswith(f"_{contrast.name}")]
        if len(matches) == 1 and not node.dummies:
            return matches[0]
        return None

    def _is_declared(self, node: ModelNode, subject_map: SubjectMap) -> bool:
        name = subject_map.contrast.name
        declared = {contrast.name for contrast in node.contrasts}
        if node.level == "Run":
            return name in declared or name in self._asked or _is_dummy_contrast(node, subject_map)
        if "contrast" not in node.group_by:
            return name in declared or _is_dummy_contrast(node, subject_map)
        has_mean = node.dummies is not None or INTERCEPT in declared
        return has_mean or any(name.endswith(f"_{ending}") for ending in declared)

    def select(self, maps: Sequence[SubjectMap]) -> list[SubjectMap]:
        """Those of a subject's maps that the model asks for. Earlier calls left the others."""
        kept = []
        leftovers: set[str] = set()  # the first-level contrasts that no node has declared
        for node in self.nodes:
            kept_names = set()
            for subject_map in self.made_by(node, maps):
                name = subject_map.contrast.name
                made_from = {name, *subject_map.sidecar.get("FirstLevelWeights", ())}
                is_from_leftover = node.level != "Run" and not leftovers.isdisjoint(made_from)
                if self._is_declared(node, subject_map) and not is_from_leftover:
                    kept.append(subject_map)
                    kept_names.add(name)
                elif node.level == "Run":
                    leftovers.add(name)
            leftovers -= kept_names
        return kept
