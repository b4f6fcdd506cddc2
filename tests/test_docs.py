"""Runs the code blocks of each page, in order, in a scratch folder."""

import re
import shlex
from pathlib import Path

import pytest

import jaxepi
from jaxepi.cli.main import COMMANDS, build_parser
from jaxepi.io import examples

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"(<!-- skip -->\n)?^```(\w*)([^\n]*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def blocks(page):
    found = BLOCK.findall(page.read_text(encoding="utf-8"))
    return [
        block[1:]
        for block in found
        if not block[0] and block[1] in ("python", "console", "toml", "csv")
    ]


PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))] if blocks(page)]


def case(page):
    marks = [] if page.name == "README.md" else [pytest.mark.slow]
    return pytest.param(page, id=str(page.relative_to(ROOT)), marks=marks)


@pytest.mark.filterwarnings("ignore::jaxepi.AccuracyWarning")
@pytest.mark.parametrize("page", list(map(case, PAGES)))
def test_the_code_of_a_page_runs(page, command):
    names = {}
    for language, options, code in blocks(page):
        if title := re.search(r'title="(.+)"', options):
            Path(title[1]).write_text(code, encoding="utf-8")
        elif language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "console":
            for line, shown in re.findall(
                r"^\$ jaxepi (.*)\n((?:(?!\$ ).*\n)*)", code, re.MULTILINE
            ):
                line, _, target = line.partition(" > ")
                output = command(*shlex.split(line, comments=True))
                if target:
                    Path(target.split()[0]).write_text(output, encoding="utf-8")
                elif page.name == "README.md" and shown:
                    assert output.split() == shown.split()


def test_the_reference_has_every_public_name():
    listed = re.findall(
        r"^::: jaxepi\.(\w+)$", (ROOT / "docs/api.md").read_text("utf-8"), re.MULTILINE
    )
    assert set(listed) == set(jaxepi.__all__) - {"__version__"}


def test_the_gallery_has_every_example():
    shown = re.findall(r"gallery/(.*)\.png", (ROOT / "docs/gallery.md").read_text("utf-8"))
    assert sorted(shown) == sorted(examples.names())


@pytest.mark.parametrize("name", COMMANDS)
def test_the_manual_has_every_flag(name, capsys):
    with pytest.raises(SystemExit):
        build_parser().parse_args([name, "--help"])
    manual = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/*.md"))
    flags = set(re.findall(r"--[a-z][a-z-]+", capsys.readouterr().out.split("\n\n")[0]))
    assert flags
    assert not {flag for flag in flags if flag not in manual}
