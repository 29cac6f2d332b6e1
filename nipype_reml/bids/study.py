"""From an analysis to the steps of each subject."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from nipype_reml.bids import collect, prepare, publish
from nipype_reml.bids.analysis import Analysis
from nipype_reml.bids.columns import RunInputs, default_columns, joined_design, modulated
from nipype_reml.bids.contrasts import NamedContrast, parse_contrast, safe_labels, weights_in
from nipype_reml.bids.derivatives import describe_dataset, stem_of
from nipype_reml.bids.discovery import KEYS, Entities, Run, entities_of, find_runs
from nipype_reml.bids.events import read_events
from nipype_reml.bids.hrf import Response
from nipype_reml.bids.levels import pooled_entities
from nipype_reml.bids.methods import design_methods
from nipype_reml.bids.model import Node, read_model
from nipype_reml.engine.contrasts import Glt
from nipype_reml.engine.design import Design, check_design
from nipype_reml.errors import InputError, about, listed, log, muted
from nipype_reml.io.atomic import Transaction
from nipype_reml.io.xmat import write_xmat
from nipype_reml.report.of_job import noise_adjustments
from nipype_reml.stages.graph import Graph, Link, add_fit
from nipype_reml.stages.grid_setup import grid_of
from nipype_reml.stages.idle import effective_options
from nipype_reml.stages.options import Options
from nipype_reml.stages.tracking import made_absolute
from nipype_reml.stages.variants import Variant

_BUCKET = {"tout": True, "fout": True, "seout": True, "nofdr": True, "goforit": True}


def _default_nodes(analysis: Analysis, runs: Sequence[Run]) -> list[Node]:
    """A session's runs are one fit, or are combined; then sessions are, if there are several."""
    first = Node(
        "run",
        "Run",
        ["ses", *["run"] * analysis.run_by_run],
        dummies=["*"] * (not analysis.contrasts),
    )
    nodes = [first]
    several_runs = any({"run", "dir"} & run.entities.keys() for run in runs)
    several_sessions = len({run.entities.get("ses") for run in runs}) > 1
    for level, needed in (
        ("Session", analysis.run_by_run and several_runs),
        ("Subject", several_sessions),
    ):
        if needed:
            nodes.append(
                Node(
                    level.lower(), level, ["contrast"], dummies=["*"], sources={nodes[-1].name: {}}
                )
            )
    return nodes


class Study:
    """Reads what all subjects share, and refuses what would fail for all."""

    def __init__(self, analysis: Analysis) -> None:
        self.analysis, self._token = analysis, os.urandom(8).hex()
        self.options = effective_options(Options(**analysis.fit))
        grid_of(self.options)
        Response.named(analysis.hrf or "spm")
        nodes, wanted = read_model(analysis.model) if analysis.model else ([], {})
        self._nodes = [node for node in nodes if node.level != "Dataset"]
        self.notes = [
            f"the Dataset node {node.name!r} is not run: the effect and variance maps are its input"
            for node in nodes
            if node.level == "Dataset"
        ]
        filters = dict(wanted) | dict(analysis.filters)
        self.runs = find_runs(
            analysis.bids_dir, analysis.derivatives, analysis.participants, filters
        )
        self._asked = [parse_contrast(text, self._known_terms) for text in analysis.contrasts]
        for node in self._nodes or [Node("", "Run", [])]:
            names = [c.name for c in node.contrasts + self._asked * (node.level == "Run")]
            if repeated := sorted({name for name in names if names.count(name) > 1}):
                raise InputError(f"more than one contrast is named {listed(repeated)}")
        describe_dataset(analysis.out_dir, analysis.bids_dir, analysis.derivatives)

    @cached_property
    def _known_terms(self) -> list[str]:
        """From every subject's events, so that a contrast means the same for all of them."""
        analysis, found = self.analysis, set[str]()
        if analysis.model:
            return [term for node in self._nodes if node.level == "Run" for term in node.terms]
        runs = [run for runs in self.runs.values() for run in runs]
        tasks, faults = {run.entities.get("task") for run in runs}, []
        patterns = ("*events.tsv", "sub-*/**/*events.tsv")
        paths = {path for pattern in patterns for path in analysis.bids_dir.glob(pattern)}
        for run in runs:
            with suppress(InputError):  # it stops that subject, when its turn comes
                paths.add(run.events)
        for path in sorted(
            path for path in paths if entities_of(path).get("task") in (*tasks, None)
        ):
            try:
                found |= set(
                    filter(None, read_events(path, []).conditions(analysis.condition_column, []))
                )
            except InputError as error:
                faults.append(error)
        if not found:
            raise (
                faults[0]
                if faults
                else InputError(f"{analysis.bids_dir} has no events for these runs")
            )
        return [
            *found,
            *(modulated(name, column) for name in found for column in analysis.modulators),
        ]

    def _contrasts(self, node: Node, design: Design) -> list[NamedContrast]:
        named = node.contrasts + self._asked
        dummies = [s.name for s in design.stimuli] if node.dummies == ["*"] else node.dummies
        if not self.analysis.model and node.dummies:
            dummies = sorted({*dummies, *self._known_terms})  # so that an absent one is reported
        others = (name for name in dummies if name not in {contrast.name for contrast in named})
        return [NamedContrast(name, [{name: 1.0}], node.dummy_test) for name in others] + named

    def _add_fit(
        self, graph: Graph, node: Node, entities: Entities, runs: Sequence[Run], work: Path
    ) -> dict[str, Any]:
        """Add a fit's steps, and return the inputs of its Collect step."""
        analysis, notes = self.analysis, list[str]()
        inputs = [RunInputs(run, analysis.fd_threshold, notes) for run in runs]
        if analysis.model:
            from nipype_reml.bids.transforms import model_columns

            tested = {n for c in node.contrasts + self._asked for row in c.rows for n in row} | {
                *node.dummies
            }
            columns = [model_columns(one, node, analysis, tested) for one in inputs]
        else:
            columns = [default_columns(one, analysis) for one in inputs]
        design, binned = (
            joined_design(columns, notes),
            set().union(*(one.binned for one in columns)),
        )
        with muted(), about(stem_of(entities)):
            check_design(design, force=True)
        wanted, contrasts, glts = self._contrasts(node, design), [], []
        labels = safe_labels(contrast.name for contrast in wanted)
        for contrast in wanted:
            if isinstance(weights := weights_in(contrast, design, binned), str):
                notes.append(f"contrast {contrast.name!r} is not written: {weights}")
            else:
                contrasts.append([*contrast, labels[contrast.name], weights.tolist()])
                glts.append(Glt(publish.GLT_PREFIX + labels[contrast.name], weights))
        notes = list(dict.fromkeys(notes))
        for note in notes:
            log.warning("%s: %s", stem_of(entities), note)
        matrix = work / "designs" / f"{graph.prefix}design.xmat.1D"
        matrix.parent.mkdir(parents=True, exist_ok=True)
        with Transaction() as transaction, transaction.open(matrix) as file:
            write_xmat(file, design, glts)

        steady = [flag for one in inputs for flag in one.steady.tolist()]
        unsteady = [index for index, flag in enumerate(steady) if not flag]
        prepared = graph.add(
            "bold_prep",
            prepare.STAGE,
            {"bold": [str(run.bold) for run in runs]},
            mask_files=[str(run.mask) for run in runs if run.mask] or None,
            settings={
                "unsteady": unsteady,
                "smoothing": analysis.smoothing,
                "scale": analysis.scale,
            },
        )
        values = {name: made_absolute(name, value) for name, value in self.options.given().items()}
        values |= _BUCKET | {
            "bold": prepared["prepared"],
            "mask": prepared["brain"],
            "matrix": str(matrix),
        }
        outputs = add_fit(graph, values, {Variant(): ["bucket"]})
        settings = {
            "node": node.name,
            "entities": entities,
            "contrasts": contrasts,
            "notes": notes,
            "sources": [
                self._uri(p) for r in runs for p in (r.bold, r.mask, r.confounds, r.events) if p
            ],
            "methods": design_methods(analysis, columns),
            "token": self._token,  # Collect and Publish hold paths, so they are never reused
        }
        files = {name: outputs[name] for name in ("design", "fit", "bucket")}
        return {"settings": settings, "prepared": prepared["prepared"], **files}

    def _uri(self, path: Path) -> str:
        for name, root in (
            ("preprocessed", self.analysis.derivatives),
            ("raw", self.analysis.bids_dir),
        ):
            for base in (root, root.resolve()):
                if path.is_relative_to(base):
                    return f"bids:{name}:{path.relative_to(base)}"
        return path.as_uri()

    def _report_name(self, subject: str) -> str:
        """Calls for different sessions, tasks or spaces do not replace one another's reports."""
        chosen = {key: self.analysis.filters.get(key) for key in ("session", "task", "space")}
        texts = {
            key: v if isinstance(v, str) else " ".join(map(str, v))
            for key, v in chosen.items()
            if v
        }
        parts = {KEYS.get(key, key): safe_labels([text])[text] for key, text in texts.items()}
        return stem_of({"sub": subject} | parts) + ".html"

    def subject_graph(self, subject: str, work: Path) -> tuple[Graph, Link]:
        """The steps, and the output of the last. The designs are written under ``work``."""
        if not (runs := self.runs[subject]):
            raise InputError(
                f"{self.analysis.derivatives} has no matching BOLD file for this subject"
            )
        nodes = self._nodes or _default_nodes(self.analysis, runs)
        firsts = [node for node in nodes if node.level == "Run"]
        node_labels = safe_labels(node.name for node in nodes)
        graph, previous = Graph(), None
        for node in firsts:
            groups: dict[str, tuple[Entities, list[Run]]] = {}
            for run in runs:
                entities = pooled_entities(run.entities, node.group_by, node.level)
                groups.setdefault(stem_of(entities), (entities, []))[1].append(run)
            for stem, (entities, members) in groups.items():
                graph.prefix = f"{stem}_{node_labels[node.name]}_".replace("-", "_").replace(
                    "+", "_"
                )
                inputs = self._add_fit(graph, node, entities, members, work)
                previous = graph.add("collect", collect.STAGE, {}, previous=previous, **inputs)[
                    "fits"
                ]
        marked = {
            n.name for n in nodes if self.analysis.model and (n.level != "Run" or len(firsts) > 1)
        }
        labelled = [
            c
            for step in graph.steps
            if step.stage is collect.STAGE
            for c in step.inputs["settings"]["contrasts"]
        ]
        settings = {
            "subject": subject,
            "out_dir": str(self.analysis.out_dir),
            "report": self._report_name(subject),
            "nodes": [asdict(replace(node, instructions=[])) for node in nodes],
            "node_labels": {name: label * (name in marked) for name, label in node_labels.items()},
            "labels": {name: label for name, _, _, label, _ in labelled},
            "adjustments": noise_adjustments(self.options),
            "notes": self.notes,
        }
        graph.prefix = f"sub_{subject}_".replace("+", "_")
        return graph, graph.add("publish", publish.STAGE, {}, settings=settings, fits=previous)[
            "outputs"
        ]
