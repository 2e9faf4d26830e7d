"""Rows for pandas, which aoecheck does not depend on."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from aoecheck.support.errors import InputError

if TYPE_CHECKING:
    from pandas import DataFrame


def data_frame(rows: Sequence[Mapping[str, Any]]) -> "DataFrame":
    try:
        import pandas
    except ImportError:
        raise InputError(
            "to_pandas needs pandas: pip install pandas. Without it, the rows are in `rows`."
        ) from None
    frame = pandas.DataFrame(list(rows))
    # A column with no value at all is still one of numbers.
    return frame.astype({name: float for name in frame if frame[name].isna().all()})
