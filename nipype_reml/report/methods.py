"""The methods of a report's models: on the page, and as Markdown with a bibliography."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from nipype_reml.errors import listed
from nipype_reml.report.citations import CITATION, REFERENCES, cited_in
from nipype_reml.report.content import Section
from nipype_reml.report.markup import Hyperlink, bullets, folded, paragraph, tag
from nipype_reml.report.summary import titles_by_text

_MOST_TITLES = 8
_MARKDOWN_SIGNS = re.compile(r"[\\`*_\[\]<>@$~^&#|]")


class _Paragraph(NamedTuple):
    """A paragraph, and the ``models`` that it is about, in words. That is empty if it is of all."""

    text: str
    models: str


def _paragraphs(sections: Sequence[Section]) -> list[_Paragraph]:
    """Each distinct paragraph once: all the models' first ones, then their second, and so on."""
    numbered = [
        (number, section.title, text)
        for section in sections
        for number, text in enumerate(section.methods.split("\n\n"))
    ]
    numbered.sort(key=lambda entry: entry[0])
    by_text = titles_by_text((title, text) for _, title, text in numbered)
    n_models = len({title for titles in by_text.values() for title in titles})
    return [
        _Paragraph(text, listed(titles, _MOST_TITLES) if len(titles) < n_models else "")
        for text, titles in by_text.items()
    ]


def _authors_and_years(citation: re.Match[str]) -> str:
    return f" ({'; '.join(REFERENCES[key].in_text for key in citation[1].split())})"


def _pandoc_keys(citation: re.Match[str]) -> str:
    return f" [{'; '.join(f'@{key}' for key in citation[1].split())}]"


def methods_parts(sections: Sequence[Section], links: Sequence[Hyperlink]) -> Iterator[str]:
    """Yield the methods as HTML, and then their references."""
    for text, models in _paragraphs(sections):
        if models:
            yield tag("p", f"For {models}:")
        yield tag("blockquote", CITATION.sub(_authors_and_years, text))
    if references := cited_in(section.methods for section in sections):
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
    return "\n".join(own.bibtex for own in cited_in(section.methods for section in sections))
