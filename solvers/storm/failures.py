"""What it means when Storm's child process ends with no result."""

import re
import signal

from aoecheck.models.languages.model_file import ModelFile
from aoecheck.support.child import Outcome
from aoecheck.support.errors import AoecheckError, InputError, SolverError

_LONGEST_CAUSE = 400


def divided_by_zero(outcome: Outcome) -> bool:
    is_said = "ivision by zero" in outcome.detail + outcome.log
    return is_said or str(signal.strsignal(signal.SIGFPE)) in outcome.detail


def in_storms_words(source: ModelFile, outcome: Outcome) -> str:
    """One line, with no full stop."""
    cause = re.sub(r"^(\w+(Error|Exception): )+|,? here:.*", "", outcome.detail, flags=re.DOTALL)
    if hint := re.search(r"Parsing error in \S+: (.*)", outcome.log):
        cause = f"{hint[1]} {cause}"
    if reserved := re.search(r"'(\w+)' is a reserved keyword", cause):
        cause = f"'{reserved[1]}' is a reserved word in Storm"
    cause = re.sub(r"Parsing error at (\d+):(\d+):", r"at line \1, column \2,", cause)
    cause = " ".join(cause.replace(f"model.{source.format}", source.path).split())
    return "".join(filter(str.isprintable, cause[:_LONGEST_CAUSE])).rstrip(".")


def failure(source: ModelFile, outcome: Outcome) -> AoecheckError:
    """Bad input if Storm says so; otherwise a limit was reached."""
    path = source.path
    detail = outcome.detail
    if outcome.rejection:
        return InputError(f"{path}: {detail}")
    if outcome.status == "timeout":
        return SolverError(f"{path}: Storm {detail}. Raise `timeout`.")
    if "out of memory" in detail or "bad_alloc" in detail + outcome.log:
        return InputError(
            f"{path}: too large: Storm ran out of memory. Use smaller constants, or lift the "
            "limit with `max_memory=GB`."
        )
    if divided_by_zero(outcome):
        return InputError(f"{path}: a division by zero. Check the constants and each / and %.")
    if "crashed" in detail:
        return SolverError(f"{path}: Storm failed: {detail}.")
    cause = in_storms_words(source, outcome)
    return InputError(f"{path}: {cause}. {_remedy(cause)}")


def _remedy(cause: str) -> str:
    if "-9223372036854775808" in cause or re.search(r"\b(inf|nan)\b", cause):
        return "Look for a division by zero."
    if "out-of-bounds" in cause:
        return "Widen the variable's range, or guard the update."
    if "actually sum to" in cause:
        return "Make them sum to exactly 1; a fraction can be written as 1/3."
    return "Correct the model."
