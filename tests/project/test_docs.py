"""The manual against the product: the job reference is complete and true, and links work."""

import re
import tomllib
from typing import Literal, get_args, get_origin
from urllib.parse import unquote

import pytest

import sae_dist
from sae_dist import Job
from sae_dist.cli.main import commands
from sae_dist.indicators import definitions
from sae_dist.job import METHODS
from sae_dist.job.keys import SHARED
from tests.support.paths import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
REFERENCE = (ROOT / "docs/job.md").read_text(encoding="utf-8")
GROUPS = {
    "EB": ["adaptive-eb", "census-eb", "eb", "fast-eb"],
    "textbook EB": ["census-eb", "eb", "fast-eb"],
    "adjusted": ["percentile-adjusted", "frequency-calibrated"],
}


def quoted(cell):
    return re.findall(r"`([^`]+)`", cell)


def rows_under(*header):
    """The cells of every row in the reference's tables whose header starts so."""
    rows = []
    for table in re.findall(r"(?:^\|.*\n)+", REFERENCE, re.MULTILINE):
        cells = [[cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines()]
        if tuple(cells[0][: len(header)]) == header:
            rows += cells[2:]
    return rows


def choices(annotation):
    if get_origin(annotation) is Literal:
        return set(get_args(annotation))
    return set().union(*map(choices, get_args(annotation)))


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.M | re.S)


def anchors(page):
    """As GitHub makes them from headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    names = [re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-") for text in headings]
    repeats = [names[:place].count(name) for place, name in enumerate(names)]
    return {f"{name}-{n}" if n else name for name, n in zip(names, repeats, strict=True)}


KEYS = rows_under("key", "default")


def test_the_reference_lists_each_key_once():
    assert sorted(quoted(row[0])[0] for row in KEYS) == sorted(Job.model_fields)


@pytest.mark.parametrize("row", KEYS, ids=lambda row: quoted(row[0])[0])
def test_a_key_has_its_true_default_choices_and_methods(row):
    name, default, meaning, methods, link = row
    key = quoted(name)[0]
    field = Job.model_fields[key]
    stated = tomllib.loads(f"value = {quoted(default)[0]}")["value"] if default else None
    assert (stated, type(stated)) == (field.default, type(field.default))
    assert choices(field.annotation) <= {str(stated), *quoted(meaning)}
    assert name.endswith("†") == (SHARED in field.metadata)
    users = [method for method in METHODS if key in METHODS[method].options] or ["all"]
    listed = [each for word in methods.split(", ") for each in GROUPS.get(word, [word.strip("`")])]
    assert sorted(listed) == sorted(users)
    assert re.fullmatch(r"\[.+\]\(.+\)", link)


def test_the_reference_lists_each_method_once():
    assert sorted(quoted(row[0])[0] for row in rows_under("method", "is")) == sorted(METHODS)


def test_the_reference_defines_every_indicator():
    names = [name for row in rows_under("indicator", "is") for name in quoted(row[0])]
    Job(indicators=names, poverty_line=1)  # refuses a name that is unknown or repeated
    stems = {name.partition("(")[0] for name in names}
    assert stems == {*definitions._NAMED, *definitions._FAMILIES, "q10"}


def test_the_reference_shows_valid_jobs():
    first, second = re.findall(r"```toml\n(.*?)```", REFERENCE, re.DOTALL)
    Job(**tomllib.loads(first + second))


def test_the_jobs_for_those_who_migrate_are_valid():
    page = (ROOT / "docs/migrating.md").read_text(encoding="utf-8")
    emdi, stata = (Job(**tomllib.loads(t)) for t in re.findall(r"```toml\n(.*?)```", page, re.S))
    assert (emdi.transform, stata.fit) == ("box-cox", "h3")


def test_every_command_flag_and_function_is_listed():
    page = (ROOT / "docs/commands.md").read_text(encoding="utf-8")
    words = set(re.findall(r"[\w-]+", " ".join(quoted(prose(ROOT / "docs/commands.md")))))
    assert all(f"`sae-dist {name}" in page for name in commands.commands)
    flags = {flag for own in commands.commands.values() for p in own.params for flag in p.opts}
    assert {flag for flag in flags if flag.startswith("--")} | set(sae_dist.__all__) <= words


def test_the_readme_leads_to_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_the_workflow_page_shows_the_example_as_it_is():
    page = (ROOT / "docs/workflow.md").read_text(encoding="utf-8")
    shown = re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1]
    job = (ROOT / "pipelines/examples/workflow.toml").read_text(encoding="utf-8")
    assert tomllib.loads(shown) == tomllib.loads(job)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links_lead_to_a_file_and_heading(page):
    broken = set()
    for link in re.findall(r"\]\(([^)\s]+)[^)]*\)", re.sub(r"`[^`\n]*`", "", prose(page))):
        if re.match(r"\w+:", link):
            continue
        path, _, heading = unquote(link).partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (heading and heading not in anchors(target)):
            broken.add(link)
    assert not broken
