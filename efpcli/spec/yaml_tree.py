"""YAML as nested mappings whose scalars are still text, with the line of every key.

YAML's own guesses (`5e-4` is text, `no` is false, `010` is 8) are never applied.
"""

from typing import Any

import yaml

from efpcli.errors import InputError

MOST_BYTES = 200_000
"""These three are far above any real spec, and stop a file that aliases blow up."""
MOST_VALUES = 20_000
MOST_DEPTH = 16
_NULL, _MERGE = "tag:yaml.org,2002:null", "tag:yaml.org,2002:merge"


class Unquoted(str):
    """A scalar that stood without quotes, and so may mean a number."""


class YamlTree:
    """A YAML document. `value` is the document; `lines` maps dotted keys to line numbers."""

    def __init__(self, text: str, origin: str) -> None:
        self.origin = origin
        self.lines: dict[str, int] = {}
        self._values = 0
        try:
            self._check_depth(text)
            root = yaml.compose(text, yaml.SafeLoader)
        except yaml.MarkedYAMLError as error:
            raise self._syntax_error(error, text) from None
        except yaml.reader.ReaderError as error:
            line = text.count("\n", 0, error.position) + 1
            raise self._error(line, "a control character cannot stand in YAML") from None
        except InputError:
            raise
        except (ValueError, OverflowError) as error:
            raise InputError(f"{origin}: broken YAML: {error}") from None
        self.value = None if root is None else self._read(root, "", 0)

    def _error(self, line: int, reason: str) -> InputError:
        return InputError(f"{self.origin}, line {line}: {reason}")

    def _syntax_error(self, error: yaml.MarkedYAMLError, text: str) -> InputError:
        mark = error.problem_mark or error.context_mark
        line = mark.line + 1 if mark else 1
        if mark and text[mark.index : mark.index + 1] == "\t":
            return self._error(line, "YAML does not allow a tab here; use spaces")
        begun = error.context_mark
        context = f" ({error.context} on line {begun.line + 1})" if begun else ""
        return self._error(line, f"broken YAML: {error.problem}{context}")

    def _check_depth(self, text: str) -> None:
        """Refuse a document that is nested too deep.

        Composing recurses, so depth is checked first, on the flat stream of events.
        """
        depth = 0
        for event in yaml.parse(text, yaml.SafeLoader):
            depth += isinstance(event, yaml.CollectionStartEvent)
            depth -= isinstance(event, yaml.CollectionEndEvent)
            if depth > MOST_DEPTH and event.start_mark:
                raise self._error(event.start_mark.line + 1, f"nested over {MOST_DEPTH} deep")

    def _read(self, node: yaml.Node, key: str, depth: int) -> Any:
        self._values += 1
        if self._values > MOST_VALUES or depth > MOST_DEPTH:
            reason = f"over {MOST_VALUES:,} values or {MOST_DEPTH} levels, with aliases expanded"
            raise self._error(node.start_mark.line + 1, reason)
        if isinstance(node, yaml.ScalarNode):
            if node.tag == _NULL:
                return None
            return node.value if node.style else Unquoted(node.value)
        if isinstance(node, yaml.SequenceNode):
            return [self._read(item, key, depth + 1) for item in node.value]
        mapping: dict[str, Any] = {}
        seen: dict[str, int] = {}
        for name, child in node.value:
            line = name.start_mark.line + 1
            if not isinstance(name, yaml.ScalarNode):
                raise self._error(line, "a key must be a plain name")
            full = key if name.tag == _MERGE else f"{key}.{name.value}".lstrip(".")
            if name.value in seen:
                raise self._error(line, f"{full}: given twice, first on line {seen[name.value]}")
            seen[name.value] = self.lines[full] = line
            value = self._read(child, full, depth + 1)
            merged = value if isinstance(value, list) else [value]
            if name.tag == _MERGE and all(isinstance(one, dict) for one in merged):
                for one in merged:  # of which the first wins
                    mapping = one | mapping
            else:
                mapping[name.value] = value
        return mapping
