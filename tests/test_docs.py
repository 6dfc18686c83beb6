"""The examples in the manual and the docstrings run, and the public interface is what was promised."""

import doctest
import importlib
import inspect
import pkgutil
import re
import runpy
from pathlib import Path

import matplotlib
import numpy as np
import pytest

import hyvar as hv

matplotlib.use("agg")

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", ROOT / "bench" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
REFERENCE = runpy.run_path(str(ROOT / "docs" / "reference.py"))
MODULES = [
    module.name
    for module in pkgutil.walk_packages(hv.__path__, "hyvar.")
    if not re.search("_core_|__main__", module.name)
]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_python_in_the_manual_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "manual"}
    for block in blocks(page):
        exec(compile(block, str(page), "exec"), namespace)
    assert len(namespace) > 2


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([\w./-]+)(?:#[\w-]*)?\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_docstring_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results = [doctest.testmod(importlib.import_module(name), extraglobs={"np": np, "hv": hv}) for name in MODULES]
    assert sum(result.attempted for result in results) > 100 and not any(result.failed for result in results)


def test_the_reference_is_up_to_date():
    assert (ROOT / "docs" / "api.md").read_text(encoding="utf-8") == REFERENCE["page"]() + "\n", "run make docs"


def described(docstring):
    """The names that have an entry with some words under it."""
    sections = re.findall(
        r"^(?:Parameters|Attributes)\n-+\n(.*?)(?:\n\n|\Z)", docstring or "", re.MULTILINE | re.DOTALL
    )
    entries = re.findall(r"^(\S[^:\n]*).*\n +\S", "\n".join(sections), re.MULTILINE)
    return {name.strip(" *") for entry in entries for name in entry.split(",")}


def test_every_public_parameter_is_described():
    lacking = {}
    for name, value in REFERENCE["public"]():
        if inspect.isclass(value) and issubclass(value, Warning):
            continue
        own = REFERENCE["members"](value) if inspect.isclass(value) else {}
        for member, item in [("", value), *own.items()]:
            names = {name for name in inspect.signature(item).parameters if name[0] != "_"} if callable(item) else set()
            # A result's class describes only the attributes that it adds.
            owners = item.__mro__ if inspect.isclass(item) else [item]
            if left := names - {"self"} - set().union(*(described(inspect.getdoc(owner)) for owner in owners)):
                lacking[f"{name}.{member}"] = sorted(left)
    assert lacking == {}


def test_public_names_and_signatures():
    """Add lines to interface.txt freely. A released line may only gain optional arguments."""
    assert list(REFERENCE["interface"]()) == (ROOT / "tests" / "interface.txt").read_text().splitlines()
