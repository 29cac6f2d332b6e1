"""The top of the page: what was found, what needs attention, and what was fitted."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from nipype_reml.errors import RoutineNote, counted, listed
from nipype_reml.report.content import Section, StatMap
from nipype_reml.report.markup import (
    Cell,
    Hyperlink,
    Strong,
    bullets,
    folded,
    heading,
    link,
    table,
    tag,
)

_MOST_WARNINGS = 10
_MOST_MODELS = 4
_NUMBER = re.compile(r"\d[\d.,]*")


class Finding(NamedTuple):
    """A test, its ``result`` in words, and the ``anchor`` of its place on the page."""

    section: Section
    stat_map: StatMap
    result: str
    anchor: str


def titles_by_text(pairs: Iterable[tuple[str, str]]) -> dict[str, list[str]]:
    """From pairs of a model's title and a text, the titles that have each distinct text."""
    titles: dict[str, dict[str, None]] = {}
    for title, text in pairs:
        if text:
            titles.setdefault(text, {})[title] = None
    return {text: list(distinct) for text, distinct in titles.items()}


def _said_once(pairs: Sequence[tuple[str, str]], n_models: int) -> list[str]:
    """Each distinct text, after the titles that have it unless all do."""
    lines = []
    for text, titles in titles_by_text(pairs).items():
        if len(titles) == n_models:
            lines.append(text)
        else:
            lines.append(f"{listed(titles, _MOST_MODELS)}: {text}")
    return lines


def _findings_table(findings: Sequence[Finding], names_models: bool) -> str:
    maps = [finding.stat_map for finding in findings]
    criteria = list(dict.fromkeys(stat_map.criterion for stat_map in maps))
    results: list[Cell] = []
    for _, stat_map, result, _ in findings:
        text = f"{result} ({stat_map.criterion})" if len(criteria) > 1 else result
        results.append(Strong(text) if stat_map.passes.any() else text)
    columns: dict[str, Sequence[Cell]] = {}
    if names_models:
        columns["Model"] = [finding.section.title for finding in findings]
    columns["Test"] = [
        Hyperlink(finding.stat_map.name, f"#{finding.anchor}") for finding in findings
    ]
    title = "Significant" if len(criteria) > 1 else f"Significant at {criteria[0]}"
    columns[title] = results
    if any(stat_map.in_regions for stat_map in maps):
        columns["Significant regions (FDR)"] = [stat_map.in_regions for stat_map in maps]
    return table(list(columns), zip(*columns.values(), strict=True), "findings")


def _findings(findings: Sequence[Finding]) -> Iterator[str]:
    primary = [finding for finding in findings if not finding.stat_map.is_secondary]
    secondary = [finding for finding in findings if finding.stat_map.is_secondary]
    if primary:
        has_repeated_names = len({finding.stat_map.name for finding in primary}) < len(primary)
        yield _findings_table(primary, has_repeated_names)
    if secondary:
        n_found = sum(finding.stat_map.passes.any() for finding in secondary)
        line = f"{counted(len(secondary), 'secondary test')}, {n_found} with a significant result"
        yield folded(line, _findings_table(secondary, names_models=True))


def _cautions(findings: Sequence[Finding]) -> Iterator[str]:
    """The tests' own warnings. Of those that differ only in their numbers, the first is given."""
    by_wording: dict[str, list[tuple[str, str]]] = {}
    maps = [finding.stat_map for finding in findings]
    primary_names = Counter(stat_map.name for stat_map in maps if not stat_map.is_secondary)
    primary_first = sorted(findings, key=lambda finding: finding.stat_map.is_secondary)
    for section, stat_map, _, _ in primary_first:
        name = stat_map.name
        if stat_map.is_secondary or primary_names[name] > 1:
            name = f"{section.title}, {name}"
        for caution in stat_map.cautions:
            by_wording.setdefault(_NUMBER.sub("", caution), []).append((name, caution))
    for (name, caution), *others in by_wording.values():
        likewise = f". The same applies to {counted(len(others), 'more test')}" if others else ""
        yield f"{name}: {caution}{likewise}"


def _first_and_folded(lines: Sequence[str], most: int, noun: str, css_class: str = "") -> str:
    html = bullets(lines[:most], css_class)
    others = lines[most:]
    if others:
        html += folded(counted(len(others), f"more {noun}"), bullets(others, css_class))
    return html


def _models(sections: Sequence[Section]) -> Iterator[str]:
    """What was fitted. The models that have only secondary tests are folded."""
    primary = []
    secondary = []
    for section in sections:
        if section.fitted and section.is_secondary:
            secondary.append((section.title, section.fitted))
        elif section.fitted:
            primary.append((section.title, section.fitted))
    yield _first_and_folded(_said_once(primary, len(primary)), _MOST_MODELS, "model")
    if secondary:
        lines = _said_once(secondary, len(sections))
        yield folded(counted(len(secondary), "secondary model"), bullets(lines))


def summary_parts(
    sections: Sequence[Section],
    findings: Sequence[Finding],
    warnings: Sequence[str],
    subtitle: str,
    procedure: str,
) -> Iterator[str]:
    """Yield the summary as HTML. The arguments are those of `page.render`."""
    titles = {section.title for section in sections if section.fitted or section.warnings}
    n_models = len(titles)
    routine: list[tuple[str, str]] = []
    serious = []
    for section in sections:
        for note in section.warnings:
            if isinstance(note, RoutineNote):
                routine.append((section.title, note))
            else:
                serious.append((section.title, note))
    attention = list(dict.fromkeys([*warnings, *_said_once(serious, n_models)]))
    attention += _cautions(findings)

    yield heading(2, "Summary", "summary")
    status = "There were no warnings."
    if attention:
        status = link(
            Hyperlink(f"See {counted(len(attention), 'warning')}.", "#attention"), "advice"
        )
    yield f"<p>{tag('span', subtitle)} {status}</p>"
    yield from _findings(findings)
    if attention:
        yield heading(3, "What needs attention", "attention")
        yield _first_and_folded(attention, _MOST_WARNINGS, "warning", "advice")
    if any(section.fitted for section in sections):
        yield heading(3, "What was fitted")
        yield from _models(sections)
    if routine:
        lines = _said_once(routine, n_models)
        yield folded(counted(len(lines), "routine note"), bullets(lines))
    if findings and procedure:
        yield tag("p", f"The false discovery rate (FDR) is controlled by {procedure}.")
