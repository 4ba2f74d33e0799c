"""A pandas, polars or pyarrow table, or a dict of columns, as a sheet."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from stopenv.errors import StopEnvError
from stopenv.records.headers import numbered
from stopenv.records.sheet import UNNAMED, Column, Sheet

_TABLES = (
    "Give a pandas or polars frame, a dict of columns, or the path of a CSV, Parquet or .xlsx file."
)


def read_frame(frame: Any, header: bool) -> Sheet:
    import pandas as pd

    if not isinstance(frame, Mapping | pd.Series | pd.DataFrame) and not hasattr(
        frame, "__arrow_c_stream__"
    ):
        raise StopEnvError(f"Cannot take {type(frame).__name__} as a table. {_TABLES}")
    try:
        if isinstance(frame, Mapping | pd.Series):
            frame = pd.DataFrame(frame)
        if isinstance(frame, pd.DataFrame):
            table = _from_pandas(frame)
        else:
            table = pa.RecordBatchReader.from_stream(frame).read_all()
    except (TypeError, ValueError) as error:
        raise StopEnvError(
            f"Cannot take {type(frame).__name__} as a table ({error}). {_TABLES}"
        ) from None
    return typed_sheet("The table", table, header)


def typed_sheet(source: str, table: Any, header: bool) -> Sheet:
    """The sheet of a pyarrow table, whose rows count from 0."""
    if not header:
        numbers = iter(numbered(table.num_columns))
        table = table.rename_columns(
            [name if UNNAMED.fullmatch(name) else next(numbers) for name in table.column_names]
        )
    return Sheet.of(source, table, np.arange(table.num_rows))


def _from_pandas(frame: Any) -> Any:
    """The frame as a pyarrow table. Its index becomes columns, unless it only counts the rows."""
    import pandas as pd

    own = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(own) if own else frame
    columns = [(str(name), values) for name, values in frame.items()]
    if frame.index.names == [None] and not pd.api.types.is_numeric_dtype(frame.index):
        columns.append(("", frame.index.to_series()))
    return pa.Table.from_arrays([_column(x) for _, x in columns], [name for name, _ in columns])


def _column(values: Any) -> Column:
    import pandas as pd

    is_category = isinstance(values.dtype, pd.CategoricalDtype)
    kind = values.dtype.categories.dtype if is_category else values.dtype
    if isinstance(kind, pd.PeriodDtype):
        return pa.array(values.astype(kind).dt.start_time)
    if isinstance(kind, pd.IntervalDtype):  # as from `pd.cut`
        values = values.astype("category").cat.rename_categories(str)
    try:
        return pa.array(values, from_pandas=True)
    except (TypeError, ValueError, OverflowError, pa.ArrowException):
        # It holds numbers among text, integers past 64 bits, or objects.
        return pa.array(list(map(str, values)), pa.large_string(), mask=values.isna().to_numpy())
