"""The maps that the group level tests, and why every other subject is absent."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from nipype_reml.bids.group.consistency import ADVICE, GivenOptions
from nipype_reml.bids.group.model_maps import ModelMaps, names_in
from nipype_reml.bids.group.records import GroupInput, subject_of
from nipype_reml.bids.group.subject_maps import MapReader, SubjectMap
from nipype_reml.bids.inputs.discovery import choose_runs, matching
from nipype_reml.bids.inputs.exclusions import BY_TABLE, Exclusion, Exclusions, named_in
from nipype_reml.bids.inputs.filters import accepts, as_list, chosen_entities, with_model_input
from nipype_reml.bids.inputs.names import SPATIAL, Entities, key_of
from nipype_reml.bids.inputs.runs import Run, StudyLayout
from nipype_reml.bids.outputs.derivatives import (
    EXCLUDED_FOLDER,
    linked_derivatives,
    require_own_folder,
)
from nipype_reml.bids.outputs.exclusion_records import read_exclusions
from nipype_reml.bids.outputs.provenance import exclusion_rules
from nipype_reml.bids.plan.study import model_of
from nipype_reml.errors import InputError, listed, suggestion
from nipype_reml.io.labels import safe_label, safe_labels
from nipype_reml.options.fit import Options
from nipype_reml.options.ignored import effective_options
from nipype_reml.options.study import Analysis

_FIRST = "Run the participant level first"


def _kind(own: GroupInput) -> tuple[str | None, ...]:
    """What an estimate is of. Subjects who lack one of a kind are named."""
    entities = own.group.entities
    return own.contrast.name, *map(entities.get, ("task", "hemi", *SPATIAL))


def _family(own: SubjectMap) -> tuple[str | None, ...]:
    """What a subject's maps share if one can take the place of another."""
    return own.contrast.name, own.group.marks.get("node"), own.group.entities.get("hemi")


def _stand_ins(own: SubjectMap, others: Iterable[SubjectMap]) -> list[set[Run]]:
    """The runs of each of the ``others`` that could take the place of some of a map."""
    return [set(other.runs) for other in others if _family(other) == _family(own)]


def _is_covered(runs: set[Run], own: SubjectMap, others: Iterable[SubjectMap]) -> bool:
    """Whether the ``others`` can take the place of a map for these of its ``runs``."""
    return runs <= set().union(*_stand_ins(own, others))


class Cohort:
    """The subjects' maps in the output folder that the options choose.

    Of the datasets, only the subjects' tables are needed.

    Attributes
    ----------
    subjects : list of str
        Everybody who is chosen, with or without maps, as ``sub-<label>``.
    written : dict
        All the maps of each subject, and ``maps`` has those that are chosen.
    excluded : dict
        Each chosen run that either level's rules exclude, with the reason.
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
        self._asked = [text.partition("=")[0].strip() for text in analysis.contrasts]
        self.of_model = ModelMaps(self.model, self._asked) if analysis.model else None

        self._absences: dict[str, str] = {}  # by subject
        self._faults: dict[SubjectMap, str] = {}  # they matter only if the map is used
        self._recorded = read_exclusions(analysis.out_dir, self.layout)
        with_records = {run.entities["sub"] for run in self._recorded}
        self._all_labels = sorted(self.layout.listings.subjects() | with_records)
        self.subjects = [f"sub-{label}" for label in self._chosen_labels()]
        self.written = self._read_maps()
        self.maps = dict(self.written)
        self.excluded: dict[Run, Exclusion] = {}
        self._choose_contrasts()
        self._choose_runs()
        self._check_options()
        self._require_variances()
        self._excluded_by_subject: dict[str, list[Run]] = {}
        for run in self.excluded:
            self._excluded_by_subject.setdefault(f"sub-{run.entities['sub']}", []).append(run)

    def _chosen_labels(self) -> list[str]:
        asked = [label.removeprefix("sub-") for label in self.analysis.participants]
        labels = list(dict.fromkeys(asked)) or self._all_labels
        for name, wanted in self._filters.items():
            if key_of(name) == "sub" and not self._filters.get("regex_search"):
                labels = [label for label in labels if accepts(name, as_list(wanted), label)]
        return labels

    def _read_maps(self) -> dict[str, list[SubjectMap]]:
        names = {safe_label(name): name for name in [*names_in(self.model), *self._asked]}
        names |= {label: name for name, label in safe_labels(self._asked).items()}
        responses = [node.response for node in self.model.nodes if node.response]
        has_fir = any(response.family == "fir" for response in responses)
        reader = MapReader(self.analysis, self.layout, names, has_fir)
        written = {own: reader.maps_of(own.removeprefix("sub-")) for own in self.subjects}
        if not any(written.values()):
            if any(f"sub-{run.entities['sub']}" in written for run in self._recorded):
                raise InputError("every run is excluded, so there is nothing to test")
            raise InputError(f"{self.analysis.out_dir} has no maps of these subjects. {_FIRST}")
        return written

    def all_maps(self) -> list[SubjectMap]:
        return [own for maps in self.maps.values() for own in maps]

    def _choose_contrasts(self) -> None:
        """Keep the contrasts of the model, or else those that are named, in that order."""
        present = {own.contrast.name for own in self.all_maps()}
        for text, name in zip(self.analysis.contrasts, self._asked, strict=True):
            if name not in present and "=" not in text:
                raise InputError(
                    f"--contrast: no subject has maps of {name!r}{suggestion(name, present)}"
                )
            if name not in present:
                self.notes.append(f"no subject has maps of {name!r}")
        for subject, maps in self.maps.items():
            if self.of_model:
                self.maps[subject] = self.of_model.own_maps(maps)
            elif self._asked:
                named = [own for own in maps if own.contrast.name in self._asked]
                self.maps[subject] = sorted(named, key=lambda m: self._asked.index(m.contrast.name))
        chosen = {own.contrast.name for own in self.all_maps()}
        if not chosen:
            raise InputError(
                f"{self.analysis.out_dir} has none of the maps that these options ask for, but "
                f"those of {listed(sorted(present))}. {_FIRST}, with the same options"
            )
        if self.of_model and (others := sorted(present - chosen)):
            self.notes.append(
                f"the maps of {listed(others)} are not the model's, and are not tested"
            )

    def _names_in_maps(self) -> list[Entities]:
        """The entities of the subjects, and of the runs that the output folder knows of."""
        runs = set(self._recorded)
        for maps in self.written.values():
            for own in maps:
                runs.update(own.runs, self._excluded_in_sidecar(own))
        return [{"sub": label} for label in self._all_labels] + [run.entities for run in runs]

    def _all_names(self) -> list[Entities]:
        of_others = [run.entities for run in self._runs_of_others()]
        return [*self._names_in_maps(), *named_in(self.layout), *of_others]

    def _rules(self) -> Exclusions:
        try:
            return Exclusions(self.analysis, self._names_in_maps)
        except InputError:  # a row may be of a run that has no maps. Listing all runs is slow
            return Exclusions(self.analysis, self._all_names)

    def _runs_of_others(self) -> list[Run]:
        reader = MapReader(self.analysis, self.layout, {}, has_fir=False)
        others = [label for label in self._all_labels if f"sub-{label}" not in self.written]
        return [run for label in others for own in reader.maps_of(label) for run in own.runs]

    def _excluded_in_sidecar(self, own: SubjectMap) -> dict[Run, Exclusion]:
        return {
            own.renamed_run(uri, self.layout): Exclusion(str(reason), "", None)
            for uri, reason in own.sidecar.get("ExcludedRuns", {}).items()
        }

    def _excluded_now(self, maps: Sequence[SubjectMap], rules: Exclusions) -> dict[Run, Exclusion]:
        """Those of one subject's runs that the rules of this call exclude."""
        excluded = {}
        for own in maps:
            for place, run in enumerate(own.runs):
                exclusion = rules.by_name(run)
                if not exclusion and rules.needs_motion:
                    exclusion = rules.by_motion(own.motions[place], run.acquisition)
                if exclusion:
                    excluded[run] = exclusion
        return excluded

    def _is_allowed_now(self, run: Run, rules: Exclusions) -> bool:
        """Whether the rule that excluded a run is given again, and now lets it in."""
        then = self._recorded.get(run)
        limits = exclusion_rules(self.analysis)
        if then is None or then.rule not in limits or rules.by_name(run):
            return False
        if then.rule == BY_TABLE:
            return bool(then.limit == limits[BY_TABLE])
        return then.motion is not None and not rules.by_motion(then.motion, run.acquisition)

    def _choose_runs(self) -> None:
        """Keep the maps of the chosen runs, less those that are excluded."""
        in_maps = dict.fromkeys(run for own in self.all_maps() for run in own.runs)
        out_dir = self.analysis.out_dir
        chosen = set(choose_runs(list(in_maps), self._filters, out_dir, "no map", self.notes, True))
        space = tuple(map(next(iter(chosen)).entities.get, SPATIAL))
        rules = self._rules()
        keeps_records = (self.analysis.out_dir / EXCLUDED_FOLDER).is_dir()
        excluded = dict(self._recorded)
        for subject, maps in self.maps.items():
            maps = self._of_chosen_runs(maps, chosen)
            try:
                excluded_now = self._excluded_now(maps, rules)
            except InputError as fault:
                self._absences[subject] = str(fault)
                self.maps[subject] = []
                continue
            then: dict[str, dict[Run, Exclusion]] = {}  # by contrast
            for own in maps:
                for run, exclusion in self._excluded_in_sidecar(own).items():
                    if not (keeps_records and run in in_maps):  # else the records know better
                        then.setdefault(own.label, {})[run] = exclusion
                    if self._is_allowed_now(run, rules):
                        self._faults[own] = (
                            f"was fitted without {run.acquisition}, which was excluded then"
                        )
            self.maps[subject] = self._without_excluded(maps, excluded_now, then)
            for by_run in then.values():
                for run, exclusion in by_run.items():
                    excluded.setdefault(run, exclusion)
            excluded |= excluded_now

        candidates = [
            run
            for run in excluded
            if f"sub-{run.entities['sub']}" in self.maps
            and tuple(map(run.entities.get, SPATIAL)) == space
        ]
        by_entities = {name: v for name, v in self._filters.items() if key_of(name)}
        for run in sorted(matching(candidates, by_entities, any_desc=True), key=lambda r: r.bold):
            self.excluded[run] = excluded[run]

    def _of_chosen_runs(self, maps: Sequence[SubjectMap], chosen: set[Run]) -> list[SubjectMap]:
        """One subject's maps of ``chosen`` runs. One that also has others must not be needed."""
        whole = [own for own in maps if chosen.issuperset(own.runs)]
        kept = []
        for own in maps:
            if own in whole:
                kept.append(own)
                continue
            is_replaced = _is_covered(chosen.intersection(own.runs), own, whole)
            if not is_replaced and "task" in own.group.entities:
                other = next(run for run in own.runs if run not in chosen)
                self._faults[own] = f"was fitted with {other.acquisition}, which is not chosen"
                kept.append(own)
        return kept

    def _without_excluded(
        self,
        maps: Sequence[SubjectMap],
        now: Mapping[Run, Exclusion],
        then: Mapping[str, Mapping[Run, Exclusion]],
    ) -> list[SubjectMap]:
        """One subject's maps, less those of excluded runs.

        The group level can leave out a whole estimate, but cannot take a run out of one.
        """

        def excluded_in(own: SubjectMap) -> list[Run]:
            records = now, self._recorded, then.get(own.label, {})
            return [run for run in own.runs if any(run in record for record in records)]

        whole = [own for own in maps if not excluded_in(own)]
        kept = []
        for own in maps:
            excluded = excluded_in(own)
            others = set(own.runs).difference(excluded)
            if excluded and (not others or others in _stand_ins(own, whole)):
                continue
            if excluded and own.knows_its_runs:
                name = excluded[0].acquisition
                self._faults[own] = f"was fitted with {name}, which is now excluded"
            kept.append(own)
        return kept

    def _check_options(self) -> None:
        """Drop the maps that other options have left behind, and mark others that differ."""
        nodes = self.of_model.nodes if self.of_model else []
        given = GivenOptions(self.analysis, self.options, nodes)
        differing = {}
        for subject, maps in self.maps.items():
            for own in maps:
                written = self.of_model.written(own) if self.of_model else None
                rows = written.rows if written else None
                if differences := given.differences(own, self.written[subject], rows):
                    differing[own] = listed(differences, 4)
        if not differing:
            return

        def test(own: SubjectMap) -> tuple[str | None, ...]:
            return *_family(own), own.group.entities.get("task")

        # A model's or a named contrast is never a leftover.
        agreeing = {test(own) for own in self.all_maps() if own not in differing}
        may_skip = bool(agreeing) and not (self.of_model or self._asked)
        for subject, maps in self.maps.items():
            sound = [own for own in maps if own not in differing]
            self.maps[subject] = []
            for own in maps:
                if own not in differing:
                    self.maps[subject].append(own)
                elif may_skip and test(own) not in agreeing:
                    self.notes.append(
                        f"the maps of {own.contrast.name!r} are not tested, since they were made "
                        f"with other settings: {differing[own]}"
                    )
                elif not _is_covered(set(own.runs), own, sound):
                    self._faults[own] = f"was made with other settings: {differing[own]}"
                    self.maps[subject].append(own)

    def _require_variances(self) -> None:
        without_rows: dict[str, dict[str, None]] = {}  # the subjects, by the F contrast
        for subject, maps in self.maps.items():
            incomplete = [own for own in maps if not own.variance]
            for own in reversed(incomplete):
                if own.contrast.test == "F":
                    without_rows.setdefault(own.contrast.name, {})[subject] = None
                else:
                    self._absences[subject] = f"{own.path.name} has no map of its variance"
            families = set(map(_family, incomplete))
            self.maps[subject] = [own for own in maps if _family(own) not in families]
        for name, subjects in without_rows.items():
            reason = (
                f"the F test {name!r} of {listed(list(subjects))} has no maps of its rows, which "
                "0.3.0 and earlier did not write. For the group to test it, run the participant "
                "level again"
            )
            if not self.all_maps():
                raise InputError(reason)
            self.notes.append(reason)
        if not self.all_maps():
            reasons = [f"{subject}: {reason}" for subject, reason in self._absences.items()]
            if reasons:
                raise InputError(f"no subject can be used. {reasons[0]}")
            raise InputError("every run is excluded, so there is nothing to test")

    def leave_out(self, subject: str, reason: str) -> None:
        self.maps[subject] = []
        self._absences[subject] = reason

    def require_usable(self, own: SubjectMap) -> None:
        """Refuse a map that was made from other runs, or with other options, than are asked for."""
        if own in self._faults:
            raise InputError(f"{own.path} {self._faults[own]}. {ADVICE}, or leave out the option")

    def exclusion_rules(self) -> list[tuple[str, Any]]:
        """The rules of both levels, each as its key in the sidecars and its limit."""
        rules = [own.sidecar.get("ExclusionRules", {}).items() for own in self.all_maps()]
        rules.append([(own.rule, own.limit) for own in self.excluded.values()])
        rules.append(exclusion_rules(self.analysis).items())
        return list(dict.fromkeys(rule for own in rules for rule in own))

    def why_absent(self, subject: str, entities: Mapping[str, str | None]) -> str:
        """Why a subject has no estimate with these entities, if that is known."""
        wanted = {(key, label) for key, label in entities.items() if label}
        runs = self._excluded_by_subject.get(subject, ())
        reasons = [self.excluded[run].reason for run in runs if wanted <= run.entities.items()]
        if subject in self._absences:
            return self._absences[subject]
        if reasons:
            return f"excluded: {'; '.join(dict.fromkeys(reasons))}"
        was_fitted = self.written[subject] or (self.analysis.out_dir / subject).is_dir()
        return "" if was_fitted else "no maps in the output folder"

    def lacking(self, inputs: Iterable[GroupInput]) -> dict[str, str]:
        """The reason for each subject who lacks an estimate of a contrast in ``inputs``."""
        owners: dict[tuple[str | None, ...], set[str]] = {}
        for own in inputs:
            owners.setdefault(_kind(own), set()).add(subject_of(own))
        reasons = {}
        for subject in self.subjects:
            if kinds := [kind for kind, subjects in owners.items() if subject not in subjects]:
                names = listed(list(dict.fromkeys(repr(kind[0]) for kind in kinds)))
                known = self.why_absent(subject, {"task": kinds[0][1]})
                reasons[subject] = known or f"no estimate of {names}"
        return reasons
