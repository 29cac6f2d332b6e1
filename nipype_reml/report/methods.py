"""The methods of a report's models: on the page, and as Markdown with a bibliography."""

import re
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import NamedTuple

from nipype_reml.errors import listed
from nipype_reml.report.citations import CITATION, REFERENCES, cited_in
from nipype_reml.report.content import Section
from nipype_reml.report.markup import Hyperlink, bullets, folded, paragraph, tag
from nipype_reml.report.summary import titles_by_text

_MOST_TITLES = 8
_MARKDOWN_SIGNS = re.compile(r"[\\`*_\[\]<>@$~^&#|]")


class _Paragraph(NamedTuple):
    """A paragraph, and a list of the ``models`` that it describes; empty if it describes all."""

    text: str
    models: str


def _paragraphs(sections: Sequence[Section]) -> list[_Paragraph]:
    """Each distinct paragraph once: all the models' first ones, then their second, and so on."""
    numbered = []
    for section in sections:
        for number, text in enumerate(section.methods.split("\n\n")):
            numbered.append((number, section.title, text))
    numbered.sort(key=lambda entry: entry[0])
    by_text = titles_by_text((title, text) for _, title, text in numbered)
    all_titles = set(chain.from_iterable(by_text.values()))
    paragraphs = []
    for text, titles in by_text.items():
        models = listed(titles, _MOST_TITLES) if len(titles) < len(all_titles) else ""
        paragraphs.append(_Paragraph(text, models))
    return paragraphs


def _authors_and_years(citation: re.Match[str]) -> str:
    works = [REFERENCES[key].in_text for key in citation[1].split()]
    return f" ({'; '.join(works)})"


def _pandoc_keys(citation: re.Match[str]) -> str:
    keys = [f"@{key}" for key in citation[1].split()]
    return f" [{'; '.join(keys)}]"


def methods_parts(sections: Sequence[Section], links: Sequence[Hyperlink]) -> Iterator[str]:
    """Yield the methods as HTML, and then their references."""
    for text, models in _paragraphs(sections):
        if models:
            yield tag("p", f"For {models}:")
        yield tag("blockquote", CITATION.sub(_authors_and_years, text))
    references = cited_in(section.methods for section in sections)
    if references:
        yield folded("References", bullets(reference.in_full for reference in references))
    yield from map(paragraph, links)


def _as_markdown(text: str) -> str:
    return _MARKDOWN_SIGNS.sub(r"\\\g<0>", " ".join(text.splitlines()))


def methods_markdown(sections: Sequence[Section]) -> str:
    """The methods as Pandoc's Markdown, which cites the keys of `bibliography`."""
    blocks = []
    for text, models in _paragraphs(sections):
        if models:
            blocks.append(f"*For {_as_markdown(models)}:*")
        blocks.append(CITATION.sub(_pandoc_keys, _as_markdown(text)))
    return "\n\n".join(["# Methods", *blocks, "# References\n"])


def bibliography(sections: Sequence[Section]) -> str:
    """The works that the methods cite, as BibTeX."""
    references = cited_in(section.methods for section in sections)
    return "\n".join(reference.bibtex for reference in references)
