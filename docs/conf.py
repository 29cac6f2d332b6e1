"""Sphinx settings. The build reads nothing from the network.

Docstrings are written to be read in ``help()``, and become linked pages by three rules:

- A name in single backticks links to its entry, or to its own library's manual.
- ``docs/noise.md`` links to that page of this manual.
- A class's page shows the methods and properties that this package defines.
"""

import re
from pathlib import Path

import nipype_reml

project = "nipype-reml"
author = "The nipype-reml developers"
copyright = f"2026 {author}"
release = nipype_reml.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]

html_title = f"{project} {release}"
html_static_path = ["_static"]  # the theme loads custom.css from there
html_search_scorer = str(Path(__file__).parent / "_static" / "search_ranking.js")
html_show_sourcelink = False
html_sidebars = {"**": ["about.html", "searchfield.html", "navigation.html"]}
html_theme_options = {
    "description": "First- and second-level GLMs for fMRI",
    "page_width": "1200px",
    "sidebar_width": "270px",
    "body_max_width": "none",
    "font_family": "system-ui, 'Segoe UI', Roboto, 'Helvetica Neue', Arial, sans-serif",
    "font_size": "16px",
    "code_font_size": "0.87em",
    "show_relbar_bottom": True,
}

# Otherwise --flag would get a dash, and "auto" quotation marks that Python does not take.
smartquotes = False

# Links such as options.md#noise work here as they do in the repository.
myst_heading_anchors = 3

# A name that has no entry is set as code, without a warning.
default_role = "py:obj"
toc_object_entries = False
autodoc_member_order = "groupwise"
autodoc_typehints = "none"  # the docstrings give the types, and more exactly than `Any` does
autodoc_inherit_docstrings = False
strip_signature_backslash = True  # or the attribute design_matrices_ loses its last underscore
napoleon_google_docstring = False
napoleon_use_ivar = True  # attributes are listed as compactly as parameters

MANUAL_PAGE = r"\bdocs/([\w-]+)\.md\b"

# Users get these from a function and do not construct them, so their signatures are not shown.
RESULT_CLASSES = {
    "nipype_reml.GroupResult",
    "nipype_reml.OnsetTiming",
    "nipype_reml.Result",
    "nipype_reml.Statistics",
    "nipype_reml.estimator.reporting.Report",
    "nipype_reml.estimator.results.VoxelResults",
}
# Methods of public classes that only the package itself calls.
_INTERNAL_METHODS = {"by_students_t", "for_sidecar", "warnings"}

_NIPYPE = "https://nipype.readthedocs.io/en/latest/api/generated/{}.html"
_NILEARN = "https://nilearn.github.io/stable/modules/generated/{}.html"
_ADDRESSES = {
    "DataFrame": "https://pandas.pydata.org/docs/reference/api/pandas.DataFrame.html",
    "Series": "https://pandas.pydata.org/docs/reference/api/pandas.Series.html",
    "ndarray": "https://numpy.org/doc/stable/reference/generated/numpy.ndarray.html",
    "numpy.ndarray": "https://numpy.org/doc/stable/reference/generated/numpy.ndarray.html",
    "pathlib.Path": "https://docs.python.org/3/library/pathlib.html#pathlib.Path",
    "Nifti1Image": "https://nipy.org/nibabel/reference/nibabel.nifti1.html",
    "NiftiMasker": _NILEARN.format("nilearn.maskers.NiftiMasker"),
    "SurfaceMasker": _NILEARN.format("nilearn.maskers.SurfaceMasker"),
    "SurfaceImage": _NILEARN.format("nilearn.surface.SurfaceImage"),
    "nipype.Node": _NIPYPE.format("nipype.pipeline.engine.nodes"),
    "nipype.Workflow": _NIPYPE.format("nipype.pipeline.engine.workflows"),
    "SpecifyModel": _NIPYPE.format("nipype.algorithms.modelgen"),
}


def external_address(name):
    """The page of another library's manual that describes a name, or None.

    Intersphinx would know them all, but it downloads each manual's index.
    """
    module, _, _ = name.rpartition(".")
    if name.startswith("nilearn."):
        return _NILEARN.format(name)
    if name.startswith("nipype.interfaces."):
        return _NIPYPE.format(module)
    if name.startswith("pydra."):
        return "https://nipype.github.io/pydra/"
    return _ADDRESSES.get(name)


def is_documented(name, member):
    """Whether a class's page shows this member: a public method or property of our own."""
    if name in _INTERNAL_METHODS or (name.startswith("_") and name != "__call__"):
        return False
    if isinstance(member, type):  # such as input_spec, which the class's docstring describes
        return False
    function = getattr(member, "fget", None) or getattr(member, "func", member)
    module = getattr(function, "__module__", None) or ""
    return callable(function) and module.startswith("nipype_reml.")


def _skip_member(app, what, name, member, skip, options):
    return not is_documented(name, member)


def _shorten_signature(app, what, name, documented, options, signature, returns):
    if name in RESULT_CLASSES:
        return "", None
    is_interface_or_task = hasattr(documented, "input_spec") or hasattr(documented, "Outputs")
    if what == "class" and is_interface_or_task:
        return "(**inputs)", None
    return None


def _link_manual_pages(app, what, name, documented, options, lines):
    lines[:] = [re.sub(MANUAL_PAGE, r":doc:`/\1`", line) for line in lines]


def _link_missing_name(app, environment, reference, text):
    """Link a name from another module of this package, or from another library."""
    from docutils import nodes

    if reference.get("refdomain") != "py":
        return None
    name = reference["reftarget"]
    address = external_address(name)
    if address:
        return nodes.reference("", "", text, internal=False, refuri=address)
    if not name[:1].isupper():  # a word such as "fit" may well mean something else
        return None
    python = environment.get_domain("py")
    page = reference.get("refdoc", environment.docname)
    for module in ("nipype_reml", "nipype_reml.interfaces"):
        target = f"{module}.{name}"
        if target in python.objects:
            builder = app.builder
            return python.resolve_xref(environment, page, builder, "obj", target, reference, text)
    return None


def _tidy_field_lists(app, document):
    """Head a class's attributes with "Attributes", and set a real dash before descriptions."""
    from docutils import nodes

    for heading in document.findall(nodes.field_name):
        if heading.astext() == "Variables":
            heading[:] = [nodes.Text("Attributes")]
    for body in document.findall(nodes.field_body):
        for text in list(body.findall(nodes.Text)):
            if " -- " in text:
                text.parent.replace(text, nodes.Text(text.replace(" -- ", " – ")))


def setup(app):
    app.connect("autodoc-skip-member", _skip_member)
    app.connect("autodoc-process-signature", _shorten_signature)
    app.connect("autodoc-process-docstring", _link_manual_pages)
    app.connect("missing-reference", _link_missing_name)
    app.connect("doctree-read", _tidy_field_lists)
