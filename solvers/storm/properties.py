"""Lists of properties, as Storm and PRISM users write them."""

import re

from aoecheck.solvers.storm.source import without_comments

_DECLARATION = re.compile(r"const\s")
_NAME = r'\s*(?:const\b[^;]*;\s*)*(?:"[^"]*"\s*:)?\s*'
_LONG_RUN = re.compile(
    _NAME + r'(R(\{"[^"]*"\})?\s*(min|max)?\s*=\s*\?\s*\[\s*(LRA|S|MP)\s*\]'
    r"|(LRA|S)(min|max)?\s*=\s*\?\s*\[[^\[\]]*\])\s*"
)
_LABEL = re.compile(r'label\s+("[^"]+")\s*=(.*)', re.DOTALL)


def split_properties(text: str) -> list[str]:
    """Each property by itself, with the constants and labels declared before it written in.
    PRISM ends a property with a line, and Storm with a semicolon; both are taken."""
    statements, depth, current = [], 0, ""
    for character in without_comments(text) + ";":
        depth += (character in "([{") - (character in ")]}")
        line_ends = character == "\n" and depth == 0 and current.rstrip().endswith(("]", ")"))
        if character == ";" or line_ends:
            statements.append(" ".join(current.split()))
            current = ""
        else:
            current += character
    properties, constants = [], ""
    labels: dict[str, str] = {}
    for statement in filter(None, statements):
        for name, meaning in labels.items():
            statement = re.sub(rf"(?<!\{{){re.escape(name)}(?!\s*:)", f"({meaning})", statement)
        if _DECLARATION.match(statement):
            constants += f"{statement}; "
        elif label := _LABEL.fullmatch(statement):
            labels[label[1]] = label[2].strip()
        else:
            properties.append(constants + statement)
    return properties


def is_long_run(text: str) -> bool:
    """Whether the property is a plain long-run average, which we can prove."""
    return _LONG_RUN.fullmatch(text) is not None
