"""From a formula and a completed table to an outcome, a design matrix and an offset."""

import ast
import re
import warnings
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from .._core.errors import DataError, listing, nearest
from .._core.series import as_floats, holds_numbers, is_missing
from .aliases import Aliases


def survival(*columns: Any) -> dict[str, np.ndarray]:
    """Return the outcome `Surv(time, event)` or `Surv(entry, time, event)` as named columns.

    The event is the status that `event_of` gives.
    """
    if len(columns) not in (2, 3):
        raise DataError("write Surv(time, event), or Surv(entry, time, event)")
    *times, status = map(pd.Series, columns)
    named = dict(zip(("entry", "time")[-len(times) :], map(as_floats, times), strict=True))
    return named | {"event": (status.astype(object) == event_of(status)).to_numpy(float)}


def event_of(status: pd.Series) -> Any:
    """Return the event: as in R, 1 of 0 and 1, 2 of 1 and 2, or a categorical's second level."""
    levels = status.dropna().drop_duplicates().sort_values().tolist()
    if all(level in (0, 1) for level in levels) and status.dtype != "category":
        return 1
    if len(levels) != 2 or (isinstance(levels[0], str) and status.dtype != "category"):
        raise DataError(
            f"the status has the values {listing(levels)}; say which is the event, as in "
            f"Surv(time, status == {levels[-1]!r})"
        )
    return levels[1]


FUNCTIONS = {
    "np": np,
    "offset": lambda values: values,
    "exp10": lambda x: 10.0**x,  # Formulaic's is the tenth power
    "Surv": survival,
}


class Design(NamedTuple):
    """The right side of a formula. `offset` is the sum of its `offset()` terms, or zero."""

    matrix: pd.DataFrame
    offset: np.ndarray


class Formula:
    """A parsed formula.

    Attributes:
        text: the formula as it was written.
        columns: the columns that its terms read, by alias. `.` and `-` have been resolved.
    """

    def __init__(self, text: str, columns: Sequence[Hashable]) -> None:
        import formulaic

        self.text = text
        self._names = [str(column) for column in columns]
        self._aliases = Aliases(columns)
        self._code: list[str] = []
        self._state: dict[str, Any] = {}
        aliased = self._aliases.substitute(text)
        available = self._aliases.others(aliased.partition("~")[0])
        with self._errors_named():
            self._parsed = formulaic.Formula(
                aliased, _context={"__formulaic_variables_available__": available}
            )
        self._check_sides()
        sides = (self._parsed.lhs, self._parsed.rhs)
        factors = [factor for side in sides for term in side for factor in term.factors]
        self._code = [factor.expr for factor in factors if factor.eval_method.value == "python"]
        self._check_pitfalls(aliased)
        self.columns = self._aliases.columns_in(" ".join(factor.expr for factor in factors))

    def learn_transforms(self, tables: Sequence[pd.DataFrame]) -> None:
        """Set the knots of splines, and the constants of `scale`, `center` and `poly`, once.

        A coefficient then means the same in every table. They are learnt from all the tables
        stacked, so that a spline's bounds hold every imputed value.
        """
        from formulaic import ModelSpec
        from formulaic.transforms import TRANSFORMS
        from formulaic.utils.stateful_transforms import stateful_eval

        stateful = [
            name for name, f in TRANSFORMS.items() if hasattr(f, "__is_stateful_transform__")
        ]
        calls = re.compile(rf"(?<![\w.])({'|'.join(stateful)})\(")
        expressions = [code for code in dict.fromkeys(self._code) if calls.search(code)]
        columns = self._aliases.columns_in(" ".join(expressions))
        frames = [self._frame(table, columns) for table in tables] if expressions else []
        for expression in expressions if frames else ():
            parts = [frame[list(self._aliases.columns_in(expression))] for frame in frames]
            if all(part.equals(parts[0]) for part in parts):
                parts = parts[:1]
            stacked = dict(pd.concat(parts, ignore_index=True).items())
            state: dict[str, Any] = {}
            with self._errors_named():
                names = {**TRANSFORMS, **FUNCTIONS, **stacked}
                stateful_eval(expression, names, None, state, ModelSpec(formula=[]))
            for call, constants in state.items():
                if "norms2" in constants:  # poly's columns have length one in one table, as in R
                    constants["norms2"] = {
                        k: v / len(parts) for k, v in constants["norms2"].items()
                    }
                self._state.setdefault(call, constants)

    def matrices(self, table: pd.DataFrame) -> tuple[pd.DataFrame, Design]:
        """Return the columns of the left side, and the design."""
        frame = self._frame(table, self.columns)
        outcomes = self._named(self._evaluate(self._parsed.lhs, frame, table.index), table.index)
        return outcomes, self._design(
            self._evaluate(self._parsed.rhs, frame, table.index), table.index
        )

    def design_of_rows(self, rows: pd.DataFrame, table: pd.DataFrame) -> Design:
        """Return the design of other rows, with the levels and contrasts that `table` has."""
        columns = self._aliases.columns_in(str(self._parsed.rhs))
        fitted = self._frame(table, columns)
        spec = self._evaluate(self._parsed.rhs, fitted, table.index).model_spec
        if absent := [column for column in columns.values() if column not in rows.columns]:
            raise DataError(f"the rows to predict have no column {listing(absent)}")
        frame = self._frame(rows, columns)
        for alias, column in columns.items():
            frame[alias] = _like(frame[alias], fitted[alias], column)
        with self._errors_named():
            matrix = spec.get_model_matrix(frame, context=self._context(frame))
        return self._design(matrix, rows.index)

    def _context(self, frame: pd.DataFrame) -> dict[str, Any]:
        """Return what the formula may name beside the frame's columns."""
        return FUNCTIONS

    def _frame(self, table: pd.DataFrame, columns: dict[str, Hashable]) -> pd.DataFrame:
        """Return the columns under their aliases, in dtypes that formulas understand."""
        frame = {}
        for alias, name in columns.items():
            if (gaps := is_missing(table[name])).any():
                raise DataError(
                    f"cannot fit {self.text!r}: {name!r} has gaps, in rows "
                    f"{listing(table.index[gaps])}"
                )
            frame[alias] = _plain(table[name], self._is_multiplied(alias))
        return pd.DataFrame(frame, index=pd.RangeIndex(len(table)))

    def _is_multiplied(self, alias: str) -> bool:
        """Return whether Python code takes products of a column, which overflow in integers."""
        uses = [code for code in self._code if alias in code]
        return any(re.search(r"\*|power|square", code) for code in uses) and not any(
            code.startswith("C(") for code in uses
        )

    def _evaluate(self, side: Any, frame: pd.DataFrame, index: pd.Index) -> Any:
        """Return Formulaic's matrix of one side. No row is dropped: a null value is an error."""
        from formulaic import ModelSpec

        def matrix(na_action: str) -> Any:
            spec = ModelSpec(formula=side, na_action=na_action, transform_state=dict(self._state))
            with self._errors_named():
                return spec.get_model_matrix(frame, context=self._context(frame))

        try:
            return matrix("raise")
        except DataError:
            self._named(matrix("ignore"), index)  # if the nulls are numbers, this names their rows
            raise

    def _design(self, matrix: Any, index: pd.Index) -> Design:
        named = self._named(matrix, index)
        is_offset = np.zeros(named.shape[1], bool)
        for term, positions in matrix.model_spec.term_indices.items():
            if _is_offset(term.factors[0].expr):
                if list(matrix.columns[positions]) != [term.factors[0].expr]:
                    raise DataError(f"each offset of {self.text!r} must be one numeric column")
                is_offset[positions] = True
        return Design(named.loc[:, ~is_offset], named.loc[:, is_offset].sum(axis=1).to_numpy(float))

    def _named(self, matrix: Any, index: pd.Index) -> pd.DataFrame:
        """Return Formulaic's matrix as finite floats, under the names that the user wrote."""
        names = [self._aliases.restore(name, self._code) for name in matrix.columns]
        with self._errors_named():
            named = pd.DataFrame(np.asarray(matrix, float), columns=names)
        if (bad := ~np.isfinite(named)).any(axis=None):
            raise DataError(
                f"{listing(named.columns[bad.any()])} of the formula is not finite in rows "
                f"{listing(index[bad.any(axis=1)])}"
            )
        return named

    def _check_sides(self) -> None:
        if not hasattr(self._parsed, "lhs"):
            raise DataError(f"{self.text!r} must have one numeric outcome to the left of '~'")
        if isinstance(self._parsed.lhs, tuple) or isinstance(self._parsed.rhs, tuple):
            raise DataError(f"cannot fit {self.text!r}: {NO_PARTS}")

    def _check_pitfalls(self, aliased: str) -> None:
        """Refuse what would run, but would not mean what it means in R."""
        in_products = [
            factor.expr
            for term in self._parsed.rhs
            if len(term.factors) > 1
            for factor in term.factors
        ]
        on_the_left = [factor.expr for term in self._parsed.lhs for factor in term.factors]
        if any(map(_is_offset, in_products + on_the_left)) or re.search(r"-\s*offset\(", aliased):
            raise DataError(f"in {self.text!r}, add offset() on the right as a term of its own")
        for code in self._code:
            with self._errors_named():
                tree = ast.parse(code.replace("`", ""), mode="eval")
            for node in ast.walk(tree):
                is_xor = isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor)
                if is_xor and re.search(r"\^ *[-(]*\d", ast.unparse(node)):
                    raise DataError(f"in {self.text!r}, write a power with ** and not with ^")

    @contextmanager
    def _errors_named(self) -> Iterator[None]:
        """Turn whatever the formula's code raises into a `DataError` with the columns' names."""
        from formulaic.errors import DataMismatchWarning

        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("error", DataMismatchWarning)  # an unknown level
                yield
        except DataError:
            raise
        except Exception as error:
            reason = self._aliases.restore(str(error).partition("\n")[0], self._code)
            if isinstance(error, DataMismatchWarning):
                reason = reason.partition(". They are")[0]
            elif unknown := re.search(r"`(.*)` is not present|name '(.*)' is not defined", reason):
                name = (unknown[1] or unknown[2]).rpartition("`")[2]
                reason = f"there is no column or function {name!r}; {nearest(name, self._names)}"
            elif re.search(r"\(\s*[01][^()]*\|", self.text):
                reason = NO_PARTS
            raise DataError(f"cannot fit {self.text!r}: {reason}") from error


NO_PARTS = "a formula has no '|'; for a mixed model, use imputax.Analysis(formula, groups=...)"


def _is_offset(code: str) -> bool:
    return code.startswith("offset(")


def _plain(column: pd.Series, as_float: bool) -> Any:
    """Return the column in a NumPy dtype, or as categories without those that no row has."""
    if holds_numbers(column):
        whole = types.is_integer_dtype(column.dtype) and not as_float
        return column.to_numpy(np.int64) if whole else as_floats(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array.remove_unused_categories()
    if types.infer_dtype(column) == "boolean":
        return column.to_numpy(bool)
    return column.reset_index(drop=True).astype(object)


def _like(values: pd.Series, fitted: pd.Series, name: Hashable) -> pd.Series:
    """Return the values of rows to predict as numbers or as levels, as they were when fitted."""
    if types.is_numeric_dtype(fitted.dtype):
        values = values.astype(object).infer_objects()
        if not types.is_numeric_dtype(values.dtype):
            raise DataError(f"{name!r} must hold numbers in the rows to predict")
        return values
    labels = values.astype(object)
    if (unknown := ~labels.isin(list(fitted.unique()))).any():
        raise DataError(
            f"{name!r} has the level {listing(labels[unknown].unique())} in the rows to predict, "
            "but not in the table"
        )
    return labels.astype(fitted.dtype)
