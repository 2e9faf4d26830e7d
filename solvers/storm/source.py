"""A model file as we hand it to Storm: decoded, and with Storm's known misreadings mended."""

import hashlib
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from aoecheck.support.errors import InputError, excerpt
from aoecheck.support.files import PathLike, decoded, read_bytes

FORMATS = {
    **dict.fromkeys((".prism", ".nm", ".pm"), "prism"),
    **{f".{name}": name for name in ("jani", "drn", "umb")},
}
RANGE_FLAG = "aoecheck_in_range"
_MAX_MEGABYTES = 512
_COMMENT = re.compile(r'("[^"\n]*")|//[^\n]*|/\*.*?\*/', re.DOTALL)
_SUPPORTED = {"mdp": "mdp", "nondeterministic": "mdp", "dtmc": "dtmc", "probabilistic": "dtmc"}
# PRISM lets the type stand anywhere outside a module. `ma` and the like are no keywords there.
_TYPE = re.compile(
    r'(?<![\w"])(mdp|nondeterministic|dtmc|probabilistic|ctmc|stochastic|pomdp|pta|popta)(?![\w"])'
    r"|\A\s*(ma|smg|ctmdp|csg|lts|idtmc|imdp)\b"
)
_MOD = re.compile(r"\b(?:mod\s*\(|func\s*\(\s*mod\s*,)")
_CONSTANT = re.compile(r"\s*([A-Za-z_]\w*)\s*=\s*([-+\w./]+)\s*")


@dataclass(frozen=True, repr=False)
class ModelFile:
    """A PRISM, JANI, DRN or UMB file, read into memory. Get one from `aoecheck.load`."""

    path: str
    format: str
    sha256: str
    content: bytes  # what Storm is given
    lines: tuple[str, ...]  # as the user wrote them; line numbers are the same in both
    constants: str = ""

    def with_constants(self, constants: str | Mapping[str, Any] | None) -> "ModelFile":
        if isinstance(constants, Mapping):
            constants = ",".join(
                f"{name}={str(value).lower()}" for name, value in constants.items()
            )
        if not constants or not constants.strip():
            return self
        if self.format not in ("prism", "jani"):
            raise InputError(f"{self.path}: this format has no constants. Leave out `constants`.")
        pairs = [_CONSTANT.fullmatch(part) for part in constants.split(",")]
        if not all(pairs):
            raise InputError(
                f"`constants` {excerpt(constants)}: write NAME=VALUE with a comma between "
                "constants and a point in decimals, such as K=2,p=0.5."
            )
        return replace(self, constants=",".join(f"{m[1]}={m[2]}" for m in pairs if m))

    def __repr__(self) -> str:
        return f"<ModelFile {self.path}>"


def read_model(path: PathLike) -> ModelFile:
    kind = FORMATS[Path(path).suffix.lower()]
    data = read_bytes(path, _MAX_MEGABYTES)
    digest = hashlib.sha256(data).hexdigest()
    if kind == "umb":
        return ModelFile(str(path), kind, digest, data, ())
    return from_text(decoded(data, path), str(path), kind, digest)


def from_text(text: str, name: str, kind: str = "prism", digest: str = "") -> ModelFile:
    if not text.strip():
        raise InputError(f"{name}: the file is empty. Check the path.")
    text = text.replace("\u00a0", " ")
    try:
        mended = {"prism": _mend_prism, "jani": _mend_jani, "drn": _mend_drn}[kind](text)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    lines = tuple(text.split("\n")) if kind == "prism" else ()
    return ModelFile(name, kind, digest, mended.encode(), lines)


def unsupported(model_type: str) -> InputError:
    name = {"stochastic": "ctmc"}.get(model_type.lower(), model_type).upper()
    return InputError(f"the model type {name} is not supported. Give an MDP or a DTMC.")


def without_comments(text: str) -> str:
    return _COMMENT.sub(lambda found: found[1] or " " + "\n" * found[0].count("\n"), text)


def _mend_prism(text: str) -> str:
    """Storm wants the model type first, and PRISM takes a missing one to mean mdp."""
    text = without_comments(text)
    found = _TYPE.search(text)
    word = (found[1] or found[2]) if found else "mdp"
    if word not in _SUPPORTED:
        raise unsupported(word)
    if found:
        text = text[: found.start(1)] + text[found.end(1) :]
    return f"{_SUPPORTED[word]} {mend_mod(text)}"


def mend_mod(text: str) -> str:
    """Storm's mod(-3, 3) is 3, so mod is spelt out. Line numbers stay as they are."""
    for call in reversed(list(_MOD.finditer(text))):
        depth, comma = 0, 0
        for end in range(call.end(), len(text)):
            depth += {"(": 1, ")": -1}.get(text[end], 0)
            comma = end if text[end] == "," and depth == 0 else comma
            if depth < 0:
                break
        if depth < 0 and comma:
            a, b = (
                " ".join(part.split()) for part in (text[call.end() : comma], text[comma + 1 : end])
            )
            newlines = "\n" * text.count("\n", call.start(), end)
            spelt = f"(({a})-({b})*floor(({a})/({b}))){newlines}"
            text = text[: call.start()] + spelt + text[end + 1 :]
    return text


def _mend_jani(text: str) -> str:
    """JANI's % is Euclidean, where Storm's keeps the sign of a negative number."""
    changed = False

    def euclidean(node: dict[str, Any]) -> dict[str, Any]:
        nonlocal changed
        if node.get("op") != "%" or not {"left", "right"} <= set(node):
            return node
        changed, a, b = True, node["left"], {"op": "abs", "exp": node["right"]}
        whole = {"op": "floor", "exp": {"op": "/", "left": a, "right": b}}
        return {"op": "-", "left": a, "right": {"op": "*", "left": b, "right": whole}}

    try:
        model = json.loads(text, object_hook=euclidean)
    except (ValueError, RecursionError) as error:
        raise InputError(f"not valid JSON: {error}. Correct it there.") from None
    if not isinstance(model, dict) or not isinstance(model.get("type"), str):
        raise InputError('not a JANI model: it has no "type". Check the path.')
    if model["type"] not in ("mdp", "dtmc"):
        raise unsupported(model["type"])
    return json.dumps(model, ensure_ascii=False) if changed else text


def _mend_drn(text: str) -> str:
    found = re.search(r"^\s*@type:\s*(\S+)", text, re.MULTILINE)
    if not found:
        raise InputError("not a DRN file: it has no @type line. Check the path.")
    if found[1].lower() not in ("mdp", "dtmc"):
        raise unsupported("ma" if found[1] == "Markov" else found[1])
    return re.sub(r"[ \t]+$", "", text.strip(), flags=re.MULTILINE) + "\n"


def with_idle_loops(source: ModelFile) -> ModelFile:
    """The same states with no deadlock, so that Storm keeps every state's reward."""
    if source.format == "prism":
        idle = b"\nmodule aoecheck_idle [aoecheck_idle_loop] true -> true; endmodule\n"
        return replace(source, content=source.content + idle)
    model = json.loads(source.content)
    used = model["system"]["elements"][0]["automaton"]
    automaton = next(entry for entry in model["automata"] if entry["name"] == used)
    for location in automaton["locations"]:
        name = location["name"]
        automaton["edges"].append({"location": name, "destinations": [{"location": name}]})
    return replace(source, content=json.dumps(model, ensure_ascii=False).encode())


def with_range_flag(source: ModelFile) -> ModelFile:
    """The same model with one more variable, which starts true and is never assigned."""
    if source.format == "jani":
        model = json.loads(source.content)
        flag = {"name": RANGE_FLAG, "type": "bool", "initial-value": True}
        model.setdefault("variables", []).append(flag)
        return replace(source, content=json.dumps(model, ensure_ascii=False).encode())
    block = r"\binit\b((?:(?!\binit\b).)*?)\bendinit\b"
    text, has_block = re.subn(
        block, rf"init (\1) & {RANGE_FLAG} endinit", source.content.decode(), flags=re.DOTALL
    )
    module = (
        f"module aoecheck_range {RANGE_FLAG} : bool{'' if has_block else ' init true'}; endmodule"
    )
    return replace(source, content=f"{text}\n{module}\n".encode())
