"""Pydantic's findings, in the words of a spec."""

import typing
from typing import Any

from pydantic import BaseModel, ValidationError

from efpcli.errors import SettingError, suggest
from efpcli.spec.schema import DataSpec, Spec

DATA_KINDS: dict[str, type[BaseModel]] = {
    typing.get_args(kind.model_fields["kind"].annotation)[0]: kind
    for kind in typing.get_args(DataSpec)
}
_EXPECTED = {
    "greater_than": "above {gt:g}",
    "greater_than_equal": "at least {ge:g}",
    "less_than": "below {lt:,}",
    "less_than_equal": "at most {le:,}",
    "int": "a whole number",
    "float": "a number",
    "finite": "a finite number",
    "bool": "true or false",
    "string": "text",
    "path": "the name of a file",
    "list": "a name, or a list of names",
    "model": "a section of keys",
    "dict": "a section of names and values",
}


def sections(section: type[BaseModel] = Spec, key: str = "") -> dict[str, type[BaseModel]]:
    """Return the class of each section by its dotted key.

    The kinds of data are `problem.data.KIND`.
    """
    found = {key: section}
    for name, field in section.model_fields.items():
        full = f"{key}.{name}".lstrip(".")
        if full == "problem.data":
            found |= {f"{full}.{kind}": model for kind, model in DATA_KINDS.items()}
            continue
        for option in typing.get_args(field.annotation) or [field.annotation]:
            if isinstance(option, type) and issubclass(option, BaseModel):
                found |= sections(option, full)
    return found


def _unknown_key(path: list[str]) -> str:
    *above, name = path
    known = sections()
    homes = [key for key, section in known.items() if name in section.model_fields]
    homes = [home or "the top level" for home in homes if not home.startswith("problem.data")]
    elsewhere = f" here (it belongs under {' or '.join(homes)})" if homes else ""
    return f"unknown key{elsewhere}; {suggest(name, known['.'.join(above)].model_fields)}"


def explain(error: ValidationError) -> SettingError:
    """Put the first finding into words.

    A mistyped key comes first, as it also makes the right one missing.
    """
    finding: Any = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
    path = [part for part in finding["loc"] if isinstance(part, str)]
    tagged = path[:2] == ["problem", "data"]
    key = ".".join(path[:2] + path[3:] if tagged else path)
    kind = finding["type"]
    context = finding.get("ctx", {})
    if kind == "extra_forbidden":
        return SettingError(key, _unknown_key(path))
    if key == "anneal.points" and not kind.startswith(("greater", "less", "value")):
        return SettingError(key, "must be a list of pairs [time, temperature]")
    if kind == "missing":
        return SettingError("problem.data" if key == "problem" else key, "this key is required")
    if kind.startswith("union_tag"):
        tag = context.get("tag", "")
        reason = f"'{tag}' is not known" if tag else "this key is required"
        return SettingError(f"{key}.kind", f"{reason}; {suggest(tag, DATA_KINDS)}")
    if kind == "value_error":
        return SettingError(key, str(context["error"]))
    expected = _EXPECTED.get(kind) or _EXPECTED.get(kind.split("_")[0])
    if expected is None:
        return SettingError(key, finding["msg"])
    given = "empty" if finding["input"] is None else f"{finding['input']!r:.60}"
    return SettingError(key, f"must be {expected.format(**context)}, not {given}")
