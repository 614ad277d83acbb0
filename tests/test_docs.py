"""The manual's examples run in an empty folder, and its reference agrees with the code.

A block marked `sh` holds commands to run. One marked `bash` is not run: it needs a cluster or a
fresh clone. A YAML or Python block that opens with a comment naming a file is saved as that file.
A `text` block that begins like a summary is compared with what a command before it printed.
"""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, tiny, write
from pydantic import TypeAdapter

from efpcli import load
from efpcli.cli.app import app
from efpcli.spec import names
from efpcli.spec.messages import sections
from efpcli.spec.source import SpecSource

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PROMISED = "efp compare efp mfl pda"
"""It runs exactly as typed. The other studies run with one seed, to save time."""
REFERENCE = (ROOT / "docs/spec.md").read_text()


def examples(page):
    return re.findall(r"^```(sh|yaml|python|csv|text)\n(.*?)^```", page.read_text(), re.M | re.S)


def assert_what_it_wrote(command, printed):
    """Each command leaves what it says that it does, and no example diverges or fails."""
    if command == "plot":
        assert all(Path(line).stat().st_size > 3000 for line in printed.splitlines())
    elif following := re.search(r"^Next: efp plot (.*)", printed, re.M):
        result = load(following[1])
        cells = getattr(result, "runs", []) + getattr(result, "optima", [])
        for one in cells or [result]:
            assert one.status == "finished" and np.isfinite(one.final["free_energy"])
            assert "unstable" not in [notice["code"] for notice in one.notices]
        assert len(getattr(result, "table", [])) == len(cells)
    elif command == "init":
        assert SpecSource.read(printed.split()[-1]).spec().problem.data.target
    else:
        assert command in ("show", "predict") and re.search(r"\d", printed)


NUMBER = r"-?\d[\d,]*\.?\d*(?:e-?\d+)?"


def lines_of(summary):
    """Its lines by name, each joined with those that it wraps onto."""
    joined = re.sub(r"\n {20}", " ", summary)
    return {line[:20].strip(): line[20:] for line in joined.splitlines() if line[:2] == "  "}


def numbers(text):
    return np.array([float(one.replace(",", "")) for one in re.findall(NUMBER, text)])


def assert_like(shown, printed):
    """The words are the same, and the numbers within what another CPU's rounding can change."""
    assert re.sub(NUMBER, "", shown.splitlines()[0]) == re.sub(NUMBER, "", printed.splitlines()[0])
    shown, printed = lines_of(shown), lines_of(printed)
    assert list(shown) == list(printed)
    (temperature, *_), (gap, *_) = (numbers(shown.get(k, "0")) for k in ("problem", "duality gap"))
    for name in shown.keys() - {"cost"}:
        assert re.sub(NUMBER, "", shown[name]) == re.sub(NUMBER, "", printed[name]), name
        then, now = numbers(shown[name]), numbers(printed[name])
        if "±" in shown[name]:  # two runs may also rest anywhere within their gap
            allowed = 4 * np.hypot(then[1], now[1]) + gap * temperature
            assert now[0] == pytest.approx(then[0], abs=allowed), name
        elif name.endswith("gap") or name.startswith("gap"):
            assert now == pytest.approx(then, abs=gap + 0.05), name
        elif name.endswith("loss"):  # of one epoch, which scatters by a fifth of λ
            assert now == pytest.approx(then, abs=temperature), name
        elif name.endswith(("score", "F")) or name.isdigit():  # of one epoch; an atom
            assert now == pytest.approx(then, rel=0.25), name
        else:
            assert now == pytest.approx(then, rel=1e-5, abs=1e-7), name


def test_a_summary_with_another_figure_or_word_is_not_alike():
    shown = re.search(r"```text\n(sine.*?)```", PAGES[0].read_text(), re.S)[1]
    assert_like(shown, shown)
    for old, new in (("0.0087", "0.0094"), (", converged", ", not converged"), ("train", "test")):
        with pytest.raises(AssertionError):
            assert_like(shown, shown.replace(old, new))


@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: page.name)
def test_the_examples_run(page, efp):
    summaries = {}
    for language, text in examples(page):
        if language == "sh":
            for line in text.splitlines():
                program, *arguments = shlex.split(line, comments=True)
                assert program == "efp"
                if arguments[0] in ("compare", "sweep") and line != PROMISED:
                    arguments.append("--seeds=1")
                printed = efp(*arguments).out
                summaries.setdefault(printed.partition(":")[0], printed)
                assert_what_it_wrote(arguments[0], printed)
        elif language == "text":
            if title := re.match(r"([\w-]+): ", text):
                assert_like(text, summaries[title[1]])
        elif file := re.match(r"# (\w+\.(yaml|py))\n", text):
            write(file[1], text)
        elif language == "csv":
            write(*text.removeprefix("# ").split("\n", 1))
        else:
            assert language == "python"
            exec(text, {})


def test_the_readme_and_the_tutorial_can_be_followed_in_one_folder():
    files = ("README.md", "Makefile", "docs/tutorial.md")
    outs = re.findall(r"--out (\S+)", "".join((ROOT / name).read_text() for name in files))
    assert len(set(outs)) == len(outs) > 3


def documented(section):
    heading = f"`{section}`" if section else "Top level"
    text = REFERENCE.split(f"\n## {heading}\n")[1].split("\n## ")[0]
    table = text.partition("| key | default | meaning |\n")[2].split("\n\n")[0]
    return dict(re.findall(r"^\| `(\w+)` \| (\S+) \|", table, re.M))


@pytest.mark.parametrize("section", sections())
def test_the_reference_has_every_key_with_its_default(section):
    fields = dict(sections()[section].model_fields)
    for key in list(fields):
        below = f"{section}.{key}".lstrip(".")
        is_kind_of_data = key == "kind" and section.startswith("problem.data")
        if below in (*sections(), "problem.data") or is_kind_of_data:
            del fields[key]
    defaults = documented(section)
    assert defaults.keys() == fields.keys()
    for key, field in fields.items():
        if field.is_required() or field.default is None:
            assert defaults[key] == "-", key
        elif field.default in ([], {}):
            assert defaults[key] == f"`{field.default}`", key
        else:
            read = TypeAdapter(type(field.default)).validate_python(defaults[key].strip("`"))
            assert read == field.default, key


def test_every_name_command_and_result_is_described():
    tables = (
        names.ALGORITHMS,
        names.SAMPLERS,
        names.MODELS,
        names.ACTIVATIONS,
        names.LOSSES,
        names.DOMAINS,
    )
    for name in (name for table in tables for name in table):
        assert f"`{name}`" in REFERENCE
    for command in app.registered_commands:
        assert f"| `efp {command.callback.__name__} " in PAGES[0].read_text()
    run, page = (
        tiny({"inner.sampler": "mala", "record.kgd": True}, exact=True, gap=True),
        (ROOT / "docs/runs.md").read_text(),
    )
    files = [path.name for path in run.directory.glob("[a-z]*")]
    for name in (*run.report, *run.final, *run.metrics, *files):
        assert re.search(f"`{name}/?`", page), name


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", one).replace(" ", "-") for one in headings]


def test_the_architecture_names_only_files_that_exist():
    files = [
        str(path) for top in ("efpcli", "tests", "benchmarks") for path in (ROOT / top).rglob("*")
    ]
    named = re.findall(r"`([\w/]+(?:\.py|/))`", (ROOT / "docs/architecture.md").read_text())
    assert len(named) > 50
    for name in set(named) - {"efpcli/", "tests/"}:
        assert any(file.endswith(f"/{name.rstrip('/')}") for file in files), name
