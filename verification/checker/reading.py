"""A certificate's outer layer, which is the same for every kind of subject."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal

from aoecheck.support.errors import InputError, excerpt
from aoecheck.verification.checker.fields import Field, is_distribution
from aoecheck.verification.checker.verdicts import Range, Rational

FORMAT = "aoecheck-certificate"
VERSION = 2  # the latest; it only adds to version 1
OBJECTIVE = "objective"  # its name among the costs, beside the budgets
_HEAD_KEYS = ("format", "version", "claim", "lower", "upper", "tolerance", "budgets", "witnesses")
_WITNESS_KEYS = ("prices", "bound", "policies")
_MOST_DIGITS = 300  # of a bare whole number, so that each is also a float
_LONG_FRACTION = re.compile(r'"[-0-9/\\u]{100,}"')  # JSON can also write a digit as \u0031.


@dataclass(frozen=True)
class StoredPolicy:
    """A policy that is drawn at the start with the chance `weight`, and a witness for each cost."""

    weight: Rational
    policy: Field
    costs: Mapping[str, Field]


@dataclass(frozen=True, kw_only=True)
class Certificate:
    """The subject reads its own keys from `head`, and the policies and the witnesses."""

    head: Field
    version: int
    claim: str
    bounds: Range
    tolerance: float
    budgets: Mapping[str, Field]
    prices: Mapping[str, Rational]
    bound: Field  # the witness that nothing does better
    policies: tuple[StoredPolicy, ...]
    characters: int  # the length of the file
    longest_number: int  # in characters, of those written as text

    def allow(self, head_keys: tuple[str, ...], witness_keys: tuple[str, ...] = ()) -> None:
        """Each subject names its own keys, and any further key is refused."""
        self.head.allow(*_HEAD_KEYS, *head_keys)
        self.head["witnesses"].allow(*_WITNESS_KEYS, *witness_keys)


def read_certificate(text: str) -> Certificate:
    head = _parsed(text)
    version = head["version"].whole(least=1)
    if version > VERSION:
        raise InputError(f"format version {version} is newer than this release. Upgrade aoecheck.")
    tolerance = float(head["tolerance"].number())
    if not 0 < tolerance < 1:
        raise head["tolerance"].wrong("above 0 and below 1")
    witnesses = head["witnesses"]
    certificate = Certificate(
        head=head,
        version=version,
        claim=head["claim"].word("optimum", "policy", "infeasible"),
        bounds=head.bounds(),
        tolerance=tolerance,
        budgets=head["budgets"].by_key(),
        prices={name: price.number() for name, price in witnesses["prices"].by_key().items()},
        bound=witnesses["bound"],
        policies=tuple(_policy(entry) for entry in witnesses["policies"].entries()),
        characters=len(text),
        longest_number=max(map(len, _LONG_FRACTION.findall(text)), default=0),
    )
    _require_fitting_parts(certificate)
    return certificate


def _parsed(text: str) -> Field:
    try:
        record = json.loads(
            text,
            parse_float=Decimal,
            parse_int=_whole,
            parse_constant=_no_constant,
            object_pairs_hook=_without_repeats,
        )
    except ArithmeticError:
        raise InputError("a number's exponent is too large") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"not a certificate's JSON ({error})") from None
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise InputError("not an aoecheck certificate")
    return Field(record)


def _whole(digits: str) -> int:
    if len(digits) > _MOST_DIGITS:
        raise ValueError(f"a number has more than {_MOST_DIGITS} digits")
    return int(digits)


def _no_constant(word: str) -> None:
    raise ValueError(f"{word} is not a number")


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    """With a key given twice, a reader could see one claim while the other is checked."""
    record = dict(pairs)
    if len(record) != len(pairs):
        raise ValueError("a key is given twice")
    return record


def _policy(entry: Field) -> StoredPolicy:
    entry.allow("weight", "policy", "costs")
    return StoredPolicy(entry["weight"].number(), entry["policy"], entry["costs"].by_key())


def _require_fitting_parts(certificate: Certificate) -> None:
    policies = certificate.policies
    if policies and not is_distribution([entry.weight for entry in policies]):
        raise InputError("the policies' weights must be above 0 and sum to 1")
    if certificate.claim == "policy":
        if len(policies) != 1:
            raise InputError("a claim about a policy needs exactly one policy")
        if certificate.budgets or certificate.prices:
            raise InputError("a claim about a policy has no budgets and no prices")
    if certificate.claim == "infeasible" and not certificate.budgets:
        raise InputError("a claim that budgets cannot be kept needs budgets")
    if OBJECTIVE in certificate.budgets:
        raise InputError(f"'{OBJECTIVE}' is not a budget")
    for entry in policies:
        for name in entry.costs:
            if name != OBJECTIVE and name not in certificate.budgets:
                raise InputError(f"a policy has a witness for {excerpt(name)}, which is no budget")
