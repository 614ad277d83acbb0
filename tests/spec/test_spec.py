"""Specs as people write them, and the message for each kind of slip."""

import os
import resource
from pathlib import Path

import pytest
import yaml
from helpers import EFP, TINY, sets, shell, write

from efpcli.spec.schedule import whole
from efpcli.spec.source import SpecSource, bundled_experiments, to_yaml

HEAD = "problem:\n  data: {kind: sine}\n"
BOMB = "a: &a [1, 1, 1, 1, 1, 1, 1, 1, 1]\n" + "".join(
    f"{new}: &{new} [{', '.join([f'*{old}'] * 9)}]\n"
    for old, new in zip("abcdefghijk", "bcdefghijkl", strict=True)
)


def read(text, encoding="utf-8"):
    return SpecSource.read(write("spec.yaml", text, encoding)).spec()


def test_numbers_are_numbers_and_the_global_loader_is_untouched():
    spec = read(f"{HEAD}  temperature: 5e-4\nparticles: 1e3\nseed: 010\n")
    assert (spec.problem.temperature, spec.particles, spec.seed) == (0.0005, 1000, 10)
    assert yaml.safe_load("5e-4") == "5e-4"


@pytest.mark.parametrize("text", ["3e563", "no", "010", "1:30", "2026-01-01", "1.0", "größe"])
def test_names_stay_text_also_when_saved(text):
    write("d.csv", "")
    spec = read(
        f"name: {text}\nproblem:\n  data:\n    kind: csv\n    path: d.csv\n    target: {text}"
    )
    assert (spec.name, spec.problem.data.target) == (text, [text])
    assert read(to_yaml(spec)) == spec


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(encoding, newline):
    text = f"{HEAD}name: café\n"
    assert read(text.replace("\n", newline), encoding) == read(text)


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        (f"{HEAD}seed: 1\nname: a\nseed: 2\n", 5, ["seed", "twice", "line 3"]),
        (f"{HEAD}partciles: 10\n", 3, ["partciles", "did you mean 'particles'"]),
        (f"{HEAD}outer:\n  stpe: 1\n", 4, ["outer.stpe", "did you mean 'step'"]),
        (f"{HEAD}temperature: 1\n", 3, ["belongs under problem"]),
        (f"{HEAD}outer:\n\tstep: 1\n", 4, ["tab"]),
        (f"{HEAD}outer: {{step: 1\nseed: 2\n", 4, ["broken YAML", "line 3"]),
        (f"{HEAD}inner:\n  step: -0.1\n", 4, ["inner.step", "above 0"]),
        (f"{HEAD}outer: {{step: 1.5}}\n", 3, ["outer.step", "cannot exceed 1"]),
        (f"{HEAD}outer: {{step: 1e-4}}\n", 3, ["outer.step", "none of 1000 particles"]),
        (f"{HEAD}inner: {{step: 3, horizon: 2}}\n", 3, ["inner.step", "longer than"]),
        (f"{HEAD}  temperature: .nan\n", 3, ["problem.temperature", "number"]),
        (f"{HEAD}  temperature: -1\n", 3, ["problem.temperature"]),
        (f"{HEAD}particles: 2.5\n", 3, ["particles", "whole number"]),
        (f"{HEAD}particles: 1e12\n", 3, ["particles", "at most 100,000,000"]),
        (f"{HEAD}algorithm: sgd\n", 3, ["efp, mfl, pda, newton"]),
        (f"{HEAD}  loss: cross_entropy\n", 3, ["problem.loss", "classification"]),
        ("problem:\n  data: {kind: sine, train: 1e14}\n", 2, ["problem.data.train", "memory"]),
        ("problem:\n  data: {kind: csv, path: no.csv}\n", 2, ["problem.data.path", "no file"]),
        ("problem:\n  data: {kind: sin}\n", 2, ["did you mean 'sine'"]),
        ("name: x\nproblem: {}\n", 2, ["problem.data", "required"]),
        ("- a list\n", 1, ["mapping"]),
        ("", 1, ["mapping"]),
        (BOMB, 1, ["20,000 values"]),
        ("a: " + "[" * 5000, 1, ["nested over 16"]),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else "",
)
def test_a_slip_gets_one_message_with_its_place_and_leaves_nothing(efp, text, line, words):
    write("bad.yaml", text)
    outcome = efp("run", "bad.yaml", code=2)
    (message,) = [line for line in outcome.err.splitlines() if not line.startswith("Compiling")]
    assert message.startswith(f"Error: bad.yaml, line {line}: ")
    assert all(word in message for word in words), message
    assert outcome.out == "" and [path.name for path in Path().iterdir()] == ["bad.yaml"]


def test_a_missing_spec_names_the_bundled_ones(efp):
    assert "did you mean 'sine'" in efp("run", "sin", code=2).err


def test_overrides(efp):
    spec = SpecSource.read("sine").override(["name=a=b", "inner={sampler: mala}", "seed=3"]).spec()
    assert (spec.name, spec.inner.sampler, spec.seed) == ("a=b", "mala", 3)
    error = efp("run", "sine", "--set", "outer.stp=1", code=2).err
    assert "--set outer.stp=1" in error and "did you mean 'step'" in error
    assert "KEY=VALUE" in efp("run", "sine", "--set", "particles", code=2).err


def test_paths_are_relative_to_the_spec_and_the_working_folder_stays(efp, tmp_path):
    write("study/data/d.csv", "x,y\n" + "".join(f"{k},{k * k}\n" for k in range(9)))
    write("study/s.yaml", "problem: {data: {kind: csv, path: data/d.csv, target: y}}")
    changes = sets(TINY | {"problem.data.validation": 0})
    assert efp("run", "study/s.yaml", *changes, "--json").json["directory"].startswith("runs/s-")
    assert Path.cwd() == tmp_path


@pytest.mark.parametrize("name", bundled_experiments())
def test_bundled_specs_survive_saving(name):
    spec = SpecSource.read(name).spec()
    assert spec.name == name and read(to_yaml(spec)) == spec


def test_counts_are_rounded_with_a_tolerance():
    assert [whole(0.29 * 100), whole(120 / 0.2), whole(0.3 / 0.1), whole(2.999)] == [29, 600, 3, 2]


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        (["run", "bomb.yaml"], "20,000 values"),
        (["run", "huge.csv"], "limit of 200,000 bytes"),
        (["run", "sine", "--set=particles=5e7"], "GB of memory"),
        (["init", "huge.csv", "--target=y"], "limit of 4,000,000,000 bytes"),
        (["init", "wide.csv", "--target=c1"], "limit is 20,000"),
        (["sweep", "sine", "--seeds=1000000000"], "limit is 100,000"),
    ],
)
def test_input_past_the_limits_is_refused_under_a_memory_cap(arguments, reason):
    write("bomb.yaml", BOMB)
    write("wide.csv", ",".join(f"c{index}" for index in range(20_001)) + "\n" + "1," * 20_000 + "1")
    os.truncate(write("huge.csv", "x,y\n"), 5 * 10**9)

    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9))

    assert reason in shell(*EFP, *arguments, "--threads=1", code=2, preexec_fn=cap).err
