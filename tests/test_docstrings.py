"""Every public name is documented and is in the reference, and every example runs."""

import dataclasses
import doctest
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import griffe
import matplotlib.pyplot as plt
import pytest

import imputax as ix
import imputax.sklearn
from imputax._results.plots import Plots
from tests.examples import remembering, remembering_releases

REFERENCE = Path(__file__).resolve().parents[1] / "docs" / "reference"
NAMES = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (ix, ix.models, ix.samplers, imputax.sklearn)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
} | {"imputax._results.plots.Plots": Plots}
NOT_BUILT_BY_USERS = (ix.Imputations, ix.Problem, ix.Release, Plots)


def members(owner):
    """A class's public methods and properties, but for those that other libraries define."""
    names = {
        name
        for base in (owner.__mro__ if inspect.isclass(owner) else ())
        if base.__module__.startswith("imputax")
        for name, member in vars(base).items()
        if not name.startswith("_") and (inspect.isroutine(member) or isinstance(member, property))
    }
    fields = getattr(owner, "_fields", getattr(owner, "__dataclass_fields__", ()))
    return {name: getattr(owner, name) for name in sorted(names) if name not in fields}


PUBLIC = NAMES | {
    f"{path}.{name}": member
    for path, owner in NAMES.items()
    for name, member in members(owner).items()
}


def arguments(thing):
    if isinstance(thing, property) or thing in NOT_BUILT_BY_USERS:
        return set()
    if inspect.isclass(thing) and not (
        dataclasses.is_dataclass(thing)
        or hasattr(thing, "_fields")
        or inspect.isfunction(thing.__init__)
    ):
        return set()
    names = inspect.signature(thing).parameters
    return {name for name in names if name != "self" and not name.startswith("_")}


def has_a_result(thing):
    function = thing.fget if isinstance(thing, property) else thing
    return not inspect.isclass(thing) and function.__annotations__["return"] not in (None, "None")


def omissions(thing):
    """What a docstring lacks, as the reference's parser reads it."""
    text = (
        inspect.cleandoc(thing.__doc__ or "") if inspect.isclass(thing) else inspect.getdoc(thing)
    )
    parsed = griffe.parse_google(griffe.Docstring(text or ""), warnings=False)
    sections = {section.kind.value for section in parsed}
    described = {
        entry.name.lstrip("*")
        for section in parsed
        if section.kind.value in ("parameters", "attributes")
        for entry in section.value
        if entry.description
    }
    lacking = [f"the argument {name}" for name in sorted(arguments(thing) - described)]
    if inspect.isroutine(thing):
        lacking += [f"{name} is no argument" for name in sorted(described - arguments(thing))]
    lacking += ["a summary"] * ("text" not in sections)
    lacking += ["Returns"] * (has_a_result(thing) and "returns" not in sections)
    return lacking + ["Examples"] * ("examples" not in sections or ">>>" not in text)


@pytest.mark.parametrize("path", PUBLIC)
def test_a_public_name_documents_its_arguments_its_result_and_an_example(path):
    assert omissions(PUBLIC[path]) == []


def test_a_thin_docstring_is_noticed():
    def double(number: int) -> int:
        """Double a number."""

    assert omissions(double) == ["the argument number", "Returns", "Examples"]
    assert {"imputax.Imputations.pool", "imputax.Imputations.seed"} <= PUBLIC.keys()


@pytest.mark.parametrize(
    ("pages", "pattern"),
    [("*.md", r"^::: (\S+)"), ("index.md", r"\]\[(imputax\S+?)\]")],
    ids=["pages", "index"],
)
def test_the_reference_has_every_public_name(pages, pattern):
    text = "\n".join(page.read_text("utf-8") for page in REFERENCE.glob(pages))
    # A name that two modules export needs only one entry.
    listed = [PUBLIC[path] for path in re.findall(pattern, text, re.MULTILINE)]
    wanted = NAMES | (members(ix.Imputations) if pages == "index.md" else {})
    assert [path for path, thing in wanted.items() if thing not in listed] == []


def examples():
    """The examples of every module, private ones included."""
    names = {module.name for module in pkgutil.walk_packages(ix.__path__, "imputax.")}
    for package in (ix.models, ix.samplers):
        names |= {m.name for m in pkgutil.walk_packages(package.__path__, f"{package.__name__}.")}
    for name in sorted(names - {"imputax.__main__"}):
        for example in doctest.DocTestFinder().find(importlib.import_module(name), globs={}):
            if example.examples:
                yield pytest.param(example, id=example.name)


@pytest.fixture(scope="module")
def impute_once():
    """Most examples start with the same job, so it is run only once."""
    return remembering(ix.impute)


@pytest.fixture(scope="module")
def synthesize_once():
    return remembering_releases(ix.Imputations.synthesize)


@pytest.mark.system
@pytest.mark.usefixtures("brief")
@pytest.mark.parametrize("example", list(examples()))
def test_an_example_prints_what_it_shows(
    example, impute_once, synthesize_once, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(ix, "impute", impute_once)
    monkeypatch.setattr(imputax.sklearn, "impute", impute_once)
    monkeypatch.setattr(ix.Imputations, "synthesize", synthesize_once)
    report = []
    outcome = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    plt.close("all")
    assert not outcome.failed, "".join(report)
