"""The API reference lists every public name, and describes every parameter, attribute and result.

test_public_api.py checks the parameters of the subpackages' exports. This file checks those of the
other entries, and the pages in docs/api. It does not run Sphinx.
"""

import inspect
import re
import runpy
import sys
import typing
from functools import cache, cached_property
from importlib import import_module
from pkgutil import resolve_name

import nibabel
import numpy as np
import pytest
from support import ROOT
from test_public_api import PACKAGES, PUBLIC_NAMES, fields_of, section

import nipype_reml
from nipype_reml.estimator.reporting import Report
from nipype_reml.estimator.results import VoxelResults
from nipype_reml.interfaces import fsl, spm

CONF = runpy.run_path(str(ROOT / "docs" / "conf.py"))
PAGES = sorted((ROOT / "docs" / "api").glob("*.md"))


def summary_tables(page):
    """The full names in a page's summary tables, each of which gets a page of its own."""
    names = []
    module = ""
    for block in re.findall(r"(?s)```\{eval-rst\}\n(.*?)```", page.read_text()):
        directive = re.search(r"(?m)^\.\. (?:current)?module:: (\S+)", block)
        if directive:
            module = directive[1]
        if ":toctree:" in block:
            names += [f"{module}.{name}" for name in re.findall(r"(?m)^ +~?(\w[\w.]*)$", block)]
    return names


ENTRIES = [name for page in PAGES for name in summary_tables(page)]


def exports():
    """The public names. Nipype's own nodes, which ``fsl`` and ``spm`` pass on, are not ours."""
    names = [f"nipype_reml.{name}" for name in nipype_reml.__all__]
    for package in PACKAGES:
        module = import_module(f"nipype_reml.{package}")
        names += [f"{module.__name__}.{name}" for name in module.__all__]
    for module in (fsl, spm):
        names += [f"{module.__name__}.{name}" for name in module.__all__ if name in vars(module)]
    return names


# Classes whose methods are part of the API. Other entries only describe their fields.
WITH_METHODS = [
    *exports(),
    "nipype_reml.estimator.reporting.Report",
    "nipype_reml.estimator.results.VoxelResults",
]


def documented_members(name):
    """The methods and properties that a class's page shows."""
    cls = resolve_name(name)
    if not inspect.isclass(cls) or name not in WITH_METHODS:
        return []
    return [
        f"{name}.{member}"
        for member, value in inspect.getmembers(cls)
        if CONF["is_documented"](member, value)
    ]


def with_members(names):
    return [*names, *(member for name in names for member in documented_members(name))]


NAMES = with_members(WITH_METHODS)
CHECKED_ELSEWHERE = {f"nipype_reml.{name}" for name in [*PUBLIC_NAMES, "bids.ENTITIES"]}
NAMES_TO_CHECK = [name for name in NAMES if name not in CHECKED_ELSEWHERE]


def described(documented, title):
    """The type of each name that a section describes. ``*arguments`` need no type."""
    types = {}
    for line in re.findall(r"(?m)^(\S.*)\n {4}\S", section(documented, title)):
        names, _, type_name = line.partition(" : ")
        if type_name or names.startswith("*"):
            types |= dict.fromkeys(names.replace("*", "").split(", "), type_name)
    return types


def is_property(value):
    return isinstance(value, property | cached_property)


def test_every_public_name_is_in_one_summary_table():
    assert sorted(set(exports()) - set(ENTRIES)) == []
    assert len(set(ENTRIES)) == len(ENTRIES)
    for name in ENTRIES:
        resolve_name(name)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_says_what_it_is_for_and_is_listed(page):
    title, introduction, *_ = page.read_text().split("\n\n")
    assert title.startswith("# ") and introduction.endswith(".")
    if page.stem != "index":
        assert summary_tables(page)
        assert page.stem in page.with_name("index.md").read_text().splitlines()


@pytest.mark.parametrize("name", NAMES_TO_CHECK)
def test_every_parameter_is_described(name):
    documented = resolve_name(name)
    summary = inspect.cleandoc(documented.__doc__ or "").split("\n\n")[0]
    assert summary.endswith(".") and "\n" not in summary
    if is_property(documented):
        assert ":" not in summary  # Sphinx would take what comes before it for the type
        return
    if name in CONF["RESULT_CLASSES"] or documented is nipype_reml.InputError:
        return
    if fields_of(documented):
        inputs, outputs = fields_of(documented)
        assert set(described(documented, "Parameters")) == inputs
        assert set(described(documented, "Returns")) == outputs
        return
    signature = inspect.signature(documented)
    assert set(described(documented, "Parameters")) == set(signature.parameters) - {"self"}
    if inspect.isroutine(documented) and signature.return_annotation is not None:
        assert section(documented, "Returns")


@pytest.mark.parametrize("name", NAMES_TO_CHECK)
def test_a_stated_default_is_the_real_one(name):
    documented = resolve_name(name)
    for parameter, type_name in described(documented, "Parameters").items():
        _, _, stated = type_name.partition(", default=")
        if not stated:
            continue
        if fields_of(documented):
            default = getattr(documented.input_spec(), parameter)
        else:
            default = inspect.signature(documented).parameters[parameter].default
        assert stated.replace('"', "'") == repr(default), parameter


def our_classes_in(annotation):
    if inspect.isclass(annotation) and annotation.__module__.startswith("nipype_reml."):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from our_classes_in(argument)


@cache
def our_classes():
    """The package's classes that have been imported, by their short names."""
    classes = {}
    for name, module in list(sys.modules.items()):
        if name.startswith("nipype_reml."):
            for value in vars(module).values():
                classes |= {cls.__name__: cls for cls in our_classes_in(value)}
    return classes


def classes_given_by(documented):
    """Our classes that a function returns, or that a property or a class's attributes hold."""
    if inspect.isclass(documented):
        type_names = " ".join(described(documented, "Attributes").values())
        words = re.findall(r"\w+", type_names)
        yield from (our_classes()[word] for word in words if word in our_classes())
        annotations = vars(documented).get("__annotations__", {})
        for attribute, annotation in annotations.items():
            if not attribute.startswith("_"):
                yield from our_classes_in(annotation)
    elif callable(documented) or is_property(documented):
        function = getattr(documented, "fget", None) or getattr(documented, "func", documented)
        hints = typing.get_type_hints(function, localns=our_classes())
        yield from our_classes_in(hints.get("return"))


def test_every_class_that_is_returned_or_held_has_an_entry():
    with_entries = [resolve_name(name) for name in ENTRIES]
    given = {cls for name in NAMES for cls in classes_given_by(resolve_name(name))}
    assert {nipype_reml.Statistics, nipype_reml.OnsetTiming, Report, VoxelResults} <= given
    assert [cls for cls in given if cls not in with_entries] == []


def test_every_attribute_of_a_result_is_described():
    data = np.random.default_rng(0).normal(100, 1, (60, 8))
    design = {"task": np.arange(60) % 10 < 5, "constant": np.ones(60)}
    result = nipype_reml.fit(data, design, ols=True, tr=2)
    model = nipype_reml.FirstLevelModel(mask_img=False, noise_model="ols")
    model.fit(nibabel.Nifti1Image(data.T.reshape(2, 2, 2, 60), np.eye(4)), design_matrices=design)
    group = nipype_reml.fit_group(data, np.ones(data.shape))
    (voxel_results,) = model.results_[0].values()
    for value in (result, result.test("task"), result.timing, group, model, voxel_results):
        cls = type(value)
        attributes = {name for name in vars(value) if not name.startswith("_")}
        properties = {name for name, _ in inspect.getmembers(cls, is_property)}
        listed = described(cls, "Attributes") | described(cls, "Parameters")
        assert attributes - properties == set(listed), cls


@pytest.mark.parametrize("name", NAMES)
def test_the_links_of_a_docstring_lead_somewhere(name):
    documented = resolve_name(name)
    for page in re.findall(CONF["MANUAL_PAGE"], documented.__doc__):
        assert (ROOT / "docs" / f"{page}.md").exists()
    related = re.findall(r"(?m)^(\S+) : ", section(documented, "See Also"))
    for target in [*related, *re.findall(r"`(nipype_reml\.[\w.]+)`", documented.__doc__)]:
        resolve_name(target)
        assert target in [*NAMES, *ENTRIES] or CONF["external_address"](target), target
