"""Puts questions to Storm's child process, in exact arithmetic where that is needed or cheap."""

from collections.abc import Sequence

from aoecheck.models.languages.model_file import ModelFile
from aoecheck.models.mdp.sparse import Mdp
from aoecheck.solvers.storm.exchange import Question, Reply
from aoecheck.solvers.storm.failures import failure
from aoecheck.support.child import run_job
from aoecheck.support.progress import progress

_QUESTION_JOB = "aoecheck.solvers.storm.question_job:question_job"
# Storm's iterations can hang on a small model, or stop far from the answer.
_EXACT_STATES = 1000
_EXACT_SECONDS = 10.0


def ask(source: ModelFile, mdp: Mdp, questions: Sequence[Question], seconds: float) -> list[Reply]:
    progress("Storm is checking the properties")
    replies: dict[int, Reply] = {}

    def run(numbers: list[int], exact: bool, limit: float, is_last_chance: bool) -> None:
        if not numbers:
            return
        outcome = run_job(_QUESTION_JOB, mdp, [questions[n] for n in numbers], exact, timeout=limit)
        if is_last_chance and outcome.status != "ok":
            raise failure(source, outcome)
        for number, reply in zip(numbers, outcome.results, strict=False):
            if is_last_chance or not reply.refusal:
                replies[number] = reply

    def unanswered() -> list[int]:
        return [number for number in range(len(questions)) if number not in replies]

    needing_exact = [number for number in unanswered() if questions[number].needs_exact]
    run(needing_exact, exact=True, limit=seconds, is_last_chance=True)
    if mdp.states <= _EXACT_STATES:
        run(unanswered(), exact=True, limit=min(seconds, _EXACT_SECONDS), is_last_chance=False)
    run(unanswered(), exact=False, limit=seconds, is_last_chance=True)
    return [replies[number] for number in range(len(questions))]
