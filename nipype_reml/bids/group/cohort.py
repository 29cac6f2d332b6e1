"""Choose the first-level maps that the group level tests, and say why any subject is left out."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

from nipype_reml.bids.group.consistency import RERUN_ADVICE, GivenOptions
from nipype_reml.bids.group.model_maps import ModelMaps, possible_contrast_names
from nipype_reml.bids.group.records import GroupInput, subject_of
from nipype_reml.bids.group.subject_maps import MapReader, SubjectMap
from nipype_reml.bids.inputs.discovery import choose_runs, matching
from nipype_reml.bids.inputs.exclusions import BY_TABLE, Exclusion, Exclusions, named_in
from nipype_reml.bids.inputs.filters import accepts, as_list, chosen_entities, with_model_input
from nipype_reml.bids.inputs.names import Entities, key_of, spatial_labels
from nipype_reml.bids.inputs.runs import Run, StudyLayout
from nipype_reml.bids.outputs.derivatives import (
    EXCLUDED_FOLDER,
    linked_derivatives,
    require_own_folder,
)
from nipype_reml.bids.outputs.exclusion_records import read_exclusions
from nipype_reml.bids.outputs.provenance import exclusion_rules
from nipype_reml.bids.plan.records import runs_of
from nipype_reml.bids.plan.study import model_of
from nipype_reml.errors import InputError, listed, listed_once, suggestion
from nipype_reml.io.labels import safe_label, safe_labels
from nipype_reml.options.fit import Options
from nipype_reml.options.ignored import effective_options
from nipype_reml.options.study import Analysis

_RUN_FIRST = "Run the participant level first"
_ALL_EXCLUDED = "every run is excluded, so there is nothing to test"


class _EstimateKind(NamedTuple):
    """What every subject is expected to have an estimate of."""

    contrast: str
    task: str | None
    hemisphere: str | None
    space: tuple[str | None, ...]


def _kind_of(estimate: GroupInput) -> _EstimateKind:
    entities = estimate.group.entities
    return _EstimateKind(
        estimate.contrast.name, entities.get("task"), entities.get("hemi"), spatial_labels(entities)
    )


def _subject_of_run(run: Run) -> str:
    return f"sub-{run.entities['sub']}"


def _substitute_key(subject_map: SubjectMap) -> tuple[str | None, ...]:
    """The contrast, node and hemisphere. Maps that share these can substitute for each other."""
    group = subject_map.group
    return subject_map.contrast.name, group.marks.get("node"), group.entities.get("hemi")


def _test_key(subject_map: SubjectMap) -> tuple[str | None, ...]:
    """What the maps that enter one group test share."""
    return *_substitute_key(subject_map), subject_map.group.entities.get("task")


def _runs_of_substitutes(subject_map: SubjectMap, others: Iterable[SubjectMap]) -> list[set[Run]]:
    """The runs of each of the ``others`` that could substitute for all or part of a map."""
    key = _substitute_key(subject_map)
    return [set(other.runs) for other in others if _substitute_key(other) == key]


def _has_substitutes(runs: set[Run], subject_map: SubjectMap, others: Iterable[SubjectMap]) -> bool:
    """Whether the ``others`` together can substitute for a map in these of its ``runs``."""
    return runs <= set().union(*_runs_of_substitutes(subject_map, others))


class Cohort:
    """The subjects' maps in the output folder that the options choose.

    The BOLD data are not needed. Only the subjects' tables are read from the input datasets.

    Attributes
    ----------
    subjects : list of str
        Every chosen subject, with or without maps, as ``sub-<label>``.
    written_maps : dict
        All the maps in the output folder, by subject.
    maps : dict
        The chosen maps, by subject.
    excluded : dict
        Each chosen run that the rules of either level exclude, with the reason.
    notes : list of str
        Warnings for the user.
    """

    def __init__(self, analysis: Analysis) -> None:
        self.analysis = analysis
        self.options = effective_options(Options(**analysis.fit))
        self.notes: list[str] = []
        require_own_folder(analysis.out_dir)
        self.derivatives = analysis.derivatives or linked_derivatives(analysis.out_dir)
        derivatives = self.derivatives or analysis.out_dir / "derivatives"
        self.layout = StudyLayout(analysis.bids_dir, derivatives, self.notes, analysis.out_dir)
        self.model = model_of(analysis, self.notes)
        self.entities = chosen_entities(analysis)
        self._filters = with_model_input(self.entities, self.model.input)
        self._contrast_names = [text.partition("=")[0].strip() for text in analysis.contrasts]
        self.model_maps = ModelMaps(self.model, self._contrast_names) if analysis.model else None

        self._why_left_out: dict[str, str] = {}  # by subject
        self._why_unusable: dict[SubjectMap, str] = {}  # an error only if a model takes the map
        self._recorded_exclusions = read_exclusions(analysis.out_dir, self.layout)
        with_exclusions = {run.entities["sub"] for run in self._recorded_exclusions}
        self._all_labels = sorted(self.layout.listings.subjects() | with_exclusions)
        self.subjects = [f"sub-{label}" for label in self._chosen_labels()]
        self.written_maps = self._read_maps()
        self.maps = dict(self.written_maps)
        self.excluded: dict[Run, Exclusion] = {}
        self._choose_contrasts()
        self._choose_runs()
        self._check_options()
        self._require_variances()
        self._excluded_by_subject: dict[str, list[Run]] = {}
        for run in self.excluded:
            self._excluded_by_subject.setdefault(_subject_of_run(run), []).append(run)

    def _chosen_labels(self) -> list[str]:
        asked = [label.removeprefix("sub-") for label in self.analysis.participants]
        labels = list(dict.fromkeys(asked)) or self._all_labels
        for name, wanted in self._filters.items():
            if key_of(name) == "sub" and not self._filters.get("regex_search"):
                labels = [label for label in labels if accepts(name, as_list(wanted), label)]
        return labels

    def _read_maps(self) -> dict[str, list[SubjectMap]]:
        name_of_label = {}
        for name in [*possible_contrast_names(self.model), *self._contrast_names]:
            name_of_label[safe_label(name)] = name
        for name, label in safe_labels(self._contrast_names).items():
            name_of_label[label] = name
        has_fir = any(node.response and node.response.family == "fir" for node in self.model.nodes)
        reader = MapReader(self.analysis, self.layout, name_of_label, has_fir)

        maps = {subject: reader.maps_of(subject.removeprefix("sub-")) for subject in self.subjects}
        if any(maps.values()):
            return maps
        if any(_subject_of_run(run) in maps for run in self._recorded_exclusions):
            raise InputError(_ALL_EXCLUDED)
        raise InputError(f"{self.analysis.out_dir} has no maps of these subjects. {_RUN_FIRST}")

    def all_maps(self) -> list[SubjectMap]:
        """The chosen maps of all the subjects."""
        return list(chain.from_iterable(self.maps.values()))

    def _contrasts_with_maps(self) -> set[str]:
        return {subject_map.contrast.name for subject_map in self.all_maps()}

    def _maps_of_named_contrasts(self, maps: Sequence[SubjectMap]) -> list[SubjectMap]:
        """The maps of the contrasts that --contrast names, in the order in which it names them."""
        names = self._contrast_names
        named = [subject_map for subject_map in maps if subject_map.contrast.name in names]
        return sorted(named, key=lambda subject_map: names.index(subject_map.contrast.name))

    def _choose_contrasts(self) -> None:
        """Keep the maps of the Stats Model's contrasts, or else of those that --contrast names."""
        present = self._contrasts_with_maps()
        for text, name in zip(self.analysis.contrasts, self._contrast_names, strict=True):
            if name in present:
                continue
            if "=" not in text:
                raise InputError(
                    f"--contrast: no subject has maps of {name!r}{suggestion(name, present)}"
                )
            self.notes.append(f"no subject has maps of {name!r}")

        for subject, maps in self.maps.items():
            if self.model_maps:
                self.maps[subject] = self.model_maps.select(maps)
            elif self._contrast_names:
                self.maps[subject] = self._maps_of_named_contrasts(maps)

        chosen = self._contrasts_with_maps()
        if not chosen:
            raise InputError(
                f"{self.analysis.out_dir} has none of the maps that these options ask for. It has "
                f"maps of {listed(sorted(present))}. {_RUN_FIRST}, with the same options"
            )
        unchosen = sorted(present - chosen)
        if self.model_maps and unchosen:
            self.notes.append(
                f"the maps of {listed(unchosen)} are not tested, because the Stats Model does not "
                "ask for them"
            )

    def _entities_in_output(self) -> list[Entities]:
        """The entities of all the subjects, and of the runs that the output folder records."""
        runs = set(self._recorded_exclusions)
        for subject_map in chain.from_iterable(self.written_maps.values()):
            runs.update(subject_map.runs, self._excluded_in_sidecar(subject_map))
        subjects = [{"sub": label} for label in self._all_labels]
        return subjects + [run.entities for run in runs]

    def _entities_in_study(self) -> list[Entities]:
        of_unchosen = [run.entities for run in self._runs_of_unchosen_subjects()]
        return [*self._entities_in_output(), *named_in(self.layout), *of_unchosen]

    def _read_exclusion_rules(self) -> Exclusions:
        try:
            return Exclusions(self.analysis, self._entities_in_output)
        except InputError:
            # A row of the table may name a run without maps. Listing every run is slow, so it is
            # done only now.
            return Exclusions(self.analysis, self._entities_in_study)

    def _runs_of_unchosen_subjects(self) -> list[Run]:
        reader = MapReader(self.analysis, self.layout, {}, has_fir=False)
        runs: list[Run] = []
        for label in self._all_labels:
            if f"sub-{label}" not in self.written_maps:
                runs += runs_of(reader.maps_of(label))
        return runs

    def _excluded_in_sidecar(self, subject_map: SubjectMap) -> dict[Run, Exclusion]:
        excluded = {}
        for uri, reason in subject_map.sidecar.get("ExcludedRuns", {}).items():
            run = subject_map.renamed_run(uri, self.layout)
            excluded[run] = Exclusion(str(reason), "", None)
        return excluded

    def _excluded_now(self, maps: Sequence[SubjectMap], rules: Exclusions) -> dict[Run, Exclusion]:
        """Those of one subject's runs that the rules of this call exclude."""
        excluded = {}
        for subject_map in maps:
            for index, run in enumerate(subject_map.runs):
                exclusion = rules.by_name(run)
                if not exclusion and rules.needs_motion:
                    exclusion = rules.by_motion(subject_map.motions[index], run.acquisition)
                if exclusion:
                    excluded[run] = exclusion
        return excluded

    def _is_allowed_now(self, run: Run, rules: Exclusions) -> bool:
        """Whether the rule that excluded a run is given again, and no longer excludes it."""
        recorded = self._recorded_exclusions.get(run)
        limits = exclusion_rules(self.analysis)
        if recorded is None or recorded.rule not in limits or rules.by_name(run):
            return False
        if recorded.rule == BY_TABLE:
            return bool(recorded.limit == limits[BY_TABLE])
        if recorded.motion is None:
            return False
        return not rules.by_motion(recorded.motion, run.acquisition)

    def _excluded_earlier(
        self, maps: Sequence[SubjectMap], rules: Exclusions, superseded: Collection[Run]
    ) -> dict[str, dict[Run, Exclusion]]:
        """The runs that were excluded when one subject's maps were made, by contrast label.

        What the sidecars say of the ``superseded`` runs is ignored. A map that lacks a run which
        the ``rules`` now allow is marked as unusable.
        """
        by_label: dict[str, dict[Run, Exclusion]] = {}
        for subject_map in maps:
            for run, exclusion in self._excluded_in_sidecar(subject_map).items():
                if run not in superseded:
                    by_label.setdefault(subject_map.label, {})[run] = exclusion
                if self._is_allowed_now(run, rules):
                    self._why_unusable[subject_map] = (
                        f"was fitted without {run.acquisition}, which is no longer excluded"
                    )
        return by_label

    def _choose_runs(self) -> None:
        """Keep the maps of the runs that the filters choose, except for the excluded runs."""
        out_dir = self.analysis.out_dir
        runs_with_maps = runs_of(self.all_maps())
        chosen = set(
            choose_runs(runs_with_maps, self._filters, out_dir, "no map", self.notes, any_desc=True)
        )
        rules = self._read_exclusion_rules()

        # For a run that has maps, the records of exclusions are more up to date than a sidecar.
        superseded: set[Run] = set()
        if (out_dir / EXCLUDED_FOLDER).is_dir():
            superseded.update(runs_with_maps)

        excluded = dict(self._recorded_exclusions)
        for subject, maps in self.maps.items():
            maps = self._maps_of_chosen_runs(maps, chosen)
            try:
                excluded_now = self._excluded_now(maps, rules)
            except InputError as error:
                self.leave_out(subject, str(error))
                continue
            excluded_earlier = self._excluded_earlier(maps, rules, superseded)
            self.maps[subject] = self._without_excluded(maps, excluded_now, excluded_earlier)
            for by_run in excluded_earlier.values():
                for run, exclusion in by_run.items():
                    excluded.setdefault(run, exclusion)
            excluded |= excluded_now

        any_chosen_run = next(iter(chosen))  # they are all in one space
        for run in self._matching_runs(excluded, spatial_labels(any_chosen_run.entities)):
            self.excluded[run] = excluded[run]

    def _matching_runs(self, runs: Iterable[Run], space: tuple[str | None, ...]) -> list[Run]:
        """The runs of the chosen subjects that are in this space and have the chosen entities."""
        candidates = []
        for run in runs:
            if _subject_of_run(run) in self.maps and spatial_labels(run.entities) == space:
                candidates.append(run)
        entity_filters = {name: value for name, value in self._filters.items() if key_of(name)}
        matches = matching(candidates, entity_filters, any_desc=True)
        return sorted(matches, key=lambda run: run.bold)

    def _maps_of_chosen_runs(
        self, maps: Sequence[SubjectMap], chosen: set[Run]
    ) -> list[SubjectMap]:
        """One subject's maps of the ``chosen`` runs.

        A map that also pools other runs is dropped if it has substitutes, or if it pools tasks.
        Otherwise it is kept and marked as unusable, so that a model that needs it is refused.
        """
        usable = [subject_map for subject_map in maps if chosen.issuperset(subject_map.runs)]
        kept = []
        for subject_map in maps:
            if subject_map in usable:
                kept.append(subject_map)
                continue
            chosen_part = chosen.intersection(subject_map.runs)
            is_replaced = _has_substitutes(chosen_part, subject_map, usable)
            if not is_replaced and "task" in subject_map.group.entities:
                unchosen = next(run for run in subject_map.runs if run not in chosen)
                self._why_unusable[subject_map] = (
                    f"was fitted with {unchosen.acquisition}, which these options do not select"
                )
                kept.append(subject_map)
        return kept

    def _without_excluded(
        self,
        maps: Sequence[SubjectMap],
        excluded_now: Mapping[Run, Exclusion],
        excluded_earlier: Mapping[str, Mapping[Run, Exclusion]],
    ) -> list[SubjectMap]:
        """One subject's maps, without those of excluded runs.

        The group level can leave out a whole estimate, but cannot take a run out of one. So a map
        that pools excluded runs with others, and has no substitute, is marked as unusable.
        """

        def excluded_runs(subject_map: SubjectMap) -> list[Run]:
            earlier = excluded_earlier.get(subject_map.label, {})
            return [
                run
                for run in subject_map.runs
                if run in excluded_now or run in self._recorded_exclusions or run in earlier
            ]

        usable = [subject_map for subject_map in maps if not excluded_runs(subject_map)]
        kept = []
        for subject_map in maps:
            excluded = excluded_runs(subject_map)
            if excluded:
                remaining = set(subject_map.runs).difference(excluded)
                if not remaining or remaining in _runs_of_substitutes(subject_map, usable):
                    continue
                if subject_map.knows_its_runs:
                    self._why_unusable[subject_map] = (
                        f"was fitted with {excluded[0].acquisition}, which is now excluded"
                    )
            kept.append(subject_map)
        return kept

    def _differences_from_options(self) -> dict[SubjectMap, str]:
        """For each map that was made with other options than this call gives, what differs."""
        nodes = self.model_maps.nodes if self.model_maps else []
        given = GivenOptions(self.analysis, self.options, nodes)
        differing = {}
        for subject, maps in self.maps.items():
            for subject_map in maps:
                in_model = None
                if self.model_maps:
                    in_model = self.model_maps.contrast_of(subject_map)
                differences = given.differences(subject_map, self.written_maps[subject], in_model)
                if differences:
                    differing[subject_map] = listed(differences, 4)
        return differing

    def _check_options(self) -> None:
        """Drop the maps left over from calls with other options, or mark them as unusable."""
        differing = self._differences_from_options()
        if not differing:
            return

        agreeing_tests = set()
        for subject_map in self.all_maps():
            if subject_map not in differing:
                agreeing_tests.add(_test_key(subject_map))
        # A contrast that the Stats Model or --contrast asks for is never skipped as a leftover.
        may_skip = bool(agreeing_tests) and not (self.model_maps or self._contrast_names)

        for subject, maps in self.maps.items():
            agreeing = [subject_map for subject_map in maps if subject_map not in differing]
            kept = []
            for subject_map in maps:
                if subject_map not in differing:
                    kept.append(subject_map)
                    continue
                differences = differing[subject_map]
                if may_skip and _test_key(subject_map) not in agreeing_tests:
                    self.notes.append(
                        f"the maps of {subject_map.contrast.name!r} are not tested, since they "
                        f"were made with other settings: {differences}"
                    )
                elif not _has_substitutes(set(subject_map.runs), subject_map, agreeing):
                    self._why_unusable[subject_map] = f"was made with other settings: {differences}"
                    kept.append(subject_map)
            self.maps[subject] = kept

    def _drop_maps_without_variances(self) -> dict[str, list[str]]:
        """Returns, for each F contrast, the subjects who lack the maps of its rows."""
        without_rows: dict[str, list[str]] = {}
        for subject, maps in self.maps.items():
            dropped_keys = set()
            for subject_map in reversed(maps):  # so that the reason names the first
                if subject_map.variance:
                    continue
                dropped_keys.add(_substitute_key(subject_map))
                if subject_map.contrast.test == "F":
                    without_rows.setdefault(subject_map.contrast.name, []).append(subject)
                else:
                    file_name = subject_map.path.name
                    self._why_left_out[subject] = f"{file_name} has no map of its variance"
            self.maps[subject] = [
                subject_map
                for subject_map in maps
                if _substitute_key(subject_map) not in dropped_keys
            ]
        return without_rows

    def _require_variances(self) -> None:
        for name, subjects in self._drop_maps_without_variances().items():
            reason = (
                f"the F test {name!r} of {listed_once(subjects)} has no effect and variance maps "
                "for its rows, because versions up to 0.3.0 did not write them. To test it at the "
                "group level, run the participant level again"
            )
            if not self.all_maps():
                raise InputError(reason)
            self.notes.append(reason)
        if self.all_maps():
            return
        if self._why_left_out:
            subject, reason = next(iter(self._why_left_out.items()))
            raise InputError(f"no subject can be used. {subject}: {reason}")
        raise InputError(_ALL_EXCLUDED)

    def leave_out(self, subject: str, reason: str) -> None:
        self.maps[subject] = []
        self._why_left_out[subject] = reason

    def require_usable(self, subject_map: SubjectMap) -> None:
        """Refuse a map that was made from other runs, or with other options, than are asked for."""
        if subject_map in self._why_unusable:
            raise InputError(
                f"{subject_map.path} {self._why_unusable[subject_map]}. {RERUN_ADVICE}, or omit "
                "the option that differs"
            )

    def exclusion_rules(self) -> list[tuple[str, Any]]:
        """The rules of both levels, each as its key in the sidecars and its limit."""
        rules: list[tuple[str, Any]] = []
        for subject_map in self.all_maps():
            rules += subject_map.sidecar.get("ExclusionRules", {}).items()
        for exclusion in self.excluded.values():
            rules.append((exclusion.rule, exclusion.limit))
        rules += exclusion_rules(self.analysis).items()
        return list(dict.fromkeys(rules))

    def why_absent(self, subject: str, entities: Mapping[str, str | None]) -> str:
        """Why a subject has no estimate with these entities. It is empty if that is not known."""
        if subject in self._why_left_out:
            return self._why_left_out[subject]
        wanted = {(key, label) for key, label in entities.items() if label}
        reasons = []
        for run in self._excluded_by_subject.get(subject, ()):
            if wanted <= run.entities.items():
                reasons.append(self.excluded[run].reason)
        if reasons:
            return f"excluded: {'; '.join(dict.fromkeys(reasons))}"
        if self.written_maps[subject] or (self.analysis.out_dir / subject).is_dir():
            return ""
        return "no maps in the output folder"

    def missing_subjects(self, inputs: Iterable[GroupInput]) -> dict[str, str]:
        """The reason for each subject who lacks an estimate of a contrast in ``inputs``."""
        subjects_with: dict[_EstimateKind, set[str]] = {}
        for estimate in inputs:
            subjects_with.setdefault(_kind_of(estimate), set()).add(subject_of(estimate))
        reasons = {}
        for subject in self.subjects:
            missing = [kind for kind in subjects_with if subject not in subjects_with[kind]]
            if missing:
                contrasts = listed_once(repr(kind.contrast) for kind in missing)
                known_reason = self.why_absent(subject, {"task": missing[0].task})
                reasons[subject] = known_reason or f"no estimate of {contrasts}"
        return reasons
