"""Each link in the manual leads somewhere, the README leads to each page, and what the pages name exists."""

import re
import tomllib
from importlib import import_module
from pathlib import Path

from bh_solvers.cli.main import COMMANDS

ROOT = Path(__file__).parents[1]
PAGES = sorted(ROOT.glob("docs/*.md"))


def links(page):
    return re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    for page in (ROOT / "README.md", *PAGES):
        for name, anchor in links(page):
            target = page.parent / name if name else page
            assert target.exists() and (not anchor or anchor in anchors(target)), (page.name, name, anchor)


def test_the_readme_lists_every_page():
    assert set(PAGES) <= {ROOT / name for name, _ in links(ROOT / "README.md")}


def test_every_option_that_a_page_names_exists():
    commands = (import_module(f"bh_solvers.cli.{name}").command for name in COMMANDS)
    ours = {flag for each in commands for x in each.params for flag in (*x.opts, *x.secondary_opts)}
    benchmarks = "".join(path.read_text("utf-8") for path in ROOT.glob("benchmarks/**/*.py"))
    of_others = {"--help", "--bind-to", "--cpus-per-task", "--mpi"}
    for page in (ROOT / "README.md", *PAGES):
        named = set(re.findall(r"`(--[a-z][a-z-]*[a-z])[ `=]", page.read_text("utf-8")))
        assert not {flag for flag in named - ours - of_others if f'"{flag}"' not in benchmarks}, page.name


def test_every_make_target_extra_and_benchmark_that_a_page_names_exists():
    text = "".join(page.read_text("utf-8") for page in (ROOT / "README.md", *PAGES))
    targets = re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text("utf-8"), re.M)
    assert set(re.findall(r"(?:`| {4})make ([\w-]+)", text)) <= set(targets)
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["optional-dependencies"]
    assert set(re.findall(r"'\.\[(\w+)\]'", text)) <= set(extras)
    for name, rest in re.findall(r"python -m benchmarks\.(\w+)([^`#\n]*)", text):
        source = (ROOT / f"benchmarks/{name}.py").read_text("utf-8")
        assert all(f'"{flag}"' in source for flag in re.findall(r"--[a-z-]+", rest.partition(" -- ")[0])), (
            name
        )
