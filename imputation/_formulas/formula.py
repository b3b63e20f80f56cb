"""From a formula and a completed table to an outcome, a design matrix and an offset."""

import ast
import math
import re
import warnings
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from .._core.errors import DataError, listing
from .._core.series import as_floats, holds_numbers, is_missing
from .aliases import Aliases
from .evaluation import Evaluator
from .parsing import Reader, function_of
from .terms import KEY, MOST_FACTORS, MOST_TERMS, expanded, with_keys
from .transforms import BASES, STANDARDISING, stratum_codes

NO_PARTS = "a formula has no '|'; for a mixed model, use imputax.Analysis(formula, groups=...)"

WITHOUT_COEFFICIENT = ("offset", "strata")


class RightSide(NamedTuple):
    """The right side of a formula.

    Attributes:
        matrix: the terms that have coefficients.
        offset: the sum of its `offset()` terms, or zero.
        strata: each row's combination of its `strata()` terms, counted from zero.
    """

    matrix: pd.DataFrame
    offset: np.ndarray
    strata: np.ndarray


class Formula:
    """A parsed formula. Formulaic expands its terms and codes its levels, and runs none of it.

    Attributes:
        text: the formula as it was written.
        columns: the columns that its terms read, by alias. `.` and `-` have been resolved.
    """

    def __init__(self, text: str, columns: Sequence[Hashable]) -> None:
        self.text, self._subject = text, f"cannot fit {text!r}"
        self._aliases = Aliases(columns)
        self._reader = Reader(self._aliases, self._subject)
        self._code: dict[str, str] = {}  # of each factor that is no bare column, by its key
        self._states: dict[str, dict] = {}  # the constants of each basis and scaling, by its code
        aliased = self._aliases.substitute(self._aliases.with_lags(text))
        others = self._aliases.others(aliased.partition("~")[0])
        with self._errors_named():
            keyed, self._code = with_keys(aliased)
            self._parsed = expanded(keyed, others, self._subject)
        self._check_sides()
        terms = [*self._parsed.lhs, *self._parsed.rhs]
        sources = {key: self._code.get(key, key) for term in terms for key in keys_of(term)}
        self._trees = {key: self._reader.syntax(code) for key, code in sources.items()}
        self._reads = {key: self._aliases.columns_in(code) for key, code in sources.items()}
        self.columns = {
            alias: name for read in self._reads.values() for alias, name in read.items()
        }
        self._check_terms(keyed)

    @property
    def sides(self) -> tuple[list[Hashable], list[Hashable]]:
        """The columns that its left side reads, and those that its right side does."""
        left, right = (
            [name for term in side for key in keys_of(term) for name in self._reads[key].values()]
            for side in (self._parsed.lhs, self._parsed.rhs)
        )
        return [*dict.fromkeys(left)], [*dict.fromkeys(right)]

    def learn_transforms(self, tables: Sequence[pd.DataFrame]) -> None:
        """Set the knots of splines, and the constants of `scale`, `center` and `poly`, once.

        A coefficient then means the same in every table. They are learnt from all the tables
        stacked, so that a spline's bounds hold every imputed value.
        """
        for key, tree in self._trees.items() if tables else ():
            calls = (node for node in ast.walk(tree) if isinstance(node, ast.Call))
            if not {*map(function_of, calls)} & {*BASES, *STANDARDISING}:
                continue
            parts = [self._frame(table, self._reads[key]) for table in tables]
            if all(part.equals(parts[0]) for part in parts):
                parts = parts[:1]
            states: dict[str, dict] = {}
            with self._errors_named():
                Evaluator(self._reader, pd.concat(parts, ignore_index=True), states).value(tree)
            for call, constants in states.items():
                if "norms2" in constants:  # poly's columns have length one in one table, as in R
                    constants["norms2"] = {
                        k: v / len(parts) for k, v in constants["norms2"].items()
                    }
                self._states.setdefault(call, constants)

    def matrices(self, table: pd.DataFrame) -> tuple[pd.DataFrame, RightSide]:
        """Return the columns of the left side, and the design."""
        frame = self._frame(table, self.columns)
        outcomes = self._named(self._evaluate(self._parsed.lhs, frame, table.index), table.index)
        return outcomes, self._design(
            self._evaluate(self._parsed.rhs, frame, table.index), table.index
        )

    def design_of_rows(self, rows: pd.DataFrame, table: pd.DataFrame) -> RightSide:
        """Return the design of other rows, with the levels and contrasts that `table` has."""
        keys = [key for term in self._parsed.rhs for key in keys_of(term)]
        columns = {alias: name for key in keys for alias, name in self._reads[key].items()}
        fitted = self._frame(table, columns)
        spec = self._evaluate(self._parsed.rhs, fitted, table.index).model_spec
        if absent := [column for column in columns.values() if column not in rows.columns]:
            raise DataError(f"the rows to predict have no column {listing(absent)}")
        frame = self._frame(rows, columns)
        for alias, column in columns.items():
            frame[alias] = _like(frame[alias], fitted[alias], column)
        factors = self._factors_of(self._parsed.rhs, frame)
        with self._errors_named():
            return self._design(spec.get_model_matrix(frame, context=factors), rows.index)

    def _factors_of(self, side: Any, frame: pd.DataFrame) -> dict[str, Any]:
        """Return the values of one side's factors, by key, unless they make too wide a design."""
        keys = dict.fromkeys(key for term in side for key in keys_of(term))
        with self._errors_named():
            values = {key: frame[key] if key in frame else self._value(key, frame) for key in keys}
            widths = {key: _width(each) for key, each in values.items()}
        width = sum(math.prod(widths[key] for key in keys_of(term)) for term in side)
        if width > MOST_TERMS + 1:
            raise DataError(
                f"{self._subject}: its levels make {width:,} terms; the limit is {MOST_TERMS:,}"
            )
        return values

    def _value(self, key: str, frame: pd.DataFrame) -> Any:
        """Return the values of a factor that is no bare column."""
        with self._errors_named(f"in {self._shown(key)!r}, "):
            return Evaluator(self._reader, frame, dict(self._states)).value(self._trees[key])

    def _shown(self, text: str) -> str:
        """Return a text with the factors and the columns as the user wrote them."""
        code = [self._code[key] for key in KEY.findall(text) if key in self._code]
        return self._aliases.restore(KEY.sub(lambda key: self._code.get(key[0], ""), text), code)

    def _frame(self, table: pd.DataFrame, columns: dict[str, Hashable]) -> pd.DataFrame:
        """Return the columns under their aliases, in dtypes that formulas understand."""
        frame = {}
        for alias, name in columns.items():
            if (gaps := is_missing(table[name])).any():
                raise DataError(
                    f"{self._subject}: {name!r} has gaps, in rows {listing(table.index[gaps])}"
                )
            frame[alias] = _plain(table[name], self._is_multiplied(alias))
        return pd.DataFrame(frame, index=pd.RangeIndex(len(table)))

    def _is_multiplied(self, alias: str) -> bool:
        """Return whether Python code takes products of a column, which overflow in integers."""
        uses = [code for code in self._code.values() if alias in code]
        return any(re.search(r"\*|power|square", code) for code in uses) and not any(
            code.startswith("C(") for code in uses
        )

    def _evaluate(self, side: Any, frame: pd.DataFrame, index: pd.Index) -> Any:
        """Return Formulaic's matrix of one side. No row is dropped: a null value is an error."""
        from formulaic import ModelSpec

        factors = self._factors_of(side, frame)

        def matrix(na_action: str) -> Any:
            spec = ModelSpec(formula=side, na_action=na_action)
            with self._errors_named():
                return spec.get_model_matrix(frame, context=factors)

        try:
            return matrix("raise")
        except DataError:
            self._named(matrix("ignore"), index)  # if the nulls are numbers, this names their rows
            raise

    def _design(self, matrix: Any, index: pd.Index) -> RightSide:
        named = self._named(matrix, index)
        roles = np.full(named.shape[1], "", object)
        for term, positions in matrix.model_spec.term_indices.items():
            if role := self._role(term.factors[0].expr):
                if list(matrix.columns[positions]) != [term.factors[0].expr]:
                    raise DataError(f"each {role} of {self.text!r} must be one numeric column")
                roles[positions] = role
        offsets, codes = (named.to_numpy()[:, roles == role] for role in WITHOUT_COEFFICIENT)
        strata = stratum_codes(*codes.T) if codes.size else np.zeros(len(named))
        return RightSide(named.loc[:, roles == ""], offsets.sum(1), strata.astype(int))

    def _named(self, matrix: Any, index: pd.Index) -> pd.DataFrame:
        """Return Formulaic's matrix as finite floats, under the names that the user wrote."""
        names = [*map(self._shown, matrix.columns)]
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
            raise DataError(f"{self._subject}: {NO_PARTS}")

    def _check_terms(self, keyed: str) -> None:
        """Refuse too long a product, and an offset or strata that would not mean what R's do."""
        if any(len(term.factors) > MOST_FACTORS for term in self._parsed.rhs):
            raise DataError(f"{self._subject}: a term has over the limit of {MOST_FACTORS} factors")
        products = [term for term in self._parsed.rhs if len(term.factors) > 1]
        misplaced = [key for term in (*products, *self._parsed.lhs) for key in keys_of(term)]
        for role in filter(
            None, map(self._role, misplaced + re.findall(rf"- ({KEY.pattern})", keyed))
        ):
            raise DataError(f"in {self.text!r}, add {role}() on the right as a term of its own")
        if "strata" in map(self._role, self._code) and not self.text.lstrip().startswith("Surv("):
            raise DataError(f"in {self.text!r}, strata() needs a Cox model's Surv(time, event)")

    def _role(self, key: str) -> str:
        """Return "offset" or "strata" for such a factor, and nothing for one with a coefficient."""
        function, bracket, _ = self._code.get(key, "").partition("(")
        return function if bracket and function in WITHOUT_COEFFICIENT else ""

    @contextmanager
    def _errors_named(self, place: str = "") -> Iterator[None]:
        """Turn whatever the formula's code raises into a `DataError` with the columns' names."""
        from formulaic.errors import DataMismatchWarning

        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("error", DataMismatchWarning)  # an unknown level
                yield
        except DataError:
            raise
        except Exception as error:
            reason = self._shown(str(error).partition("\n")[0])
            if isinstance(error, DataMismatchWarning):
                reason = reason.partition(". They are")[0]
            elif re.search(r"\(\s*[01][^()]*\|", self.text):
                reason = NO_PARTS
            raise DataError(f"{self._subject}: {place}{reason}") from error


def keys_of(term: Any) -> list[str]:
    """Return the keys of the factors in one of Formulaic's terms. The intercept has none."""
    return [factor.expr for factor in term.factors if factor.eval_method.value != "literal"]


def _width(values: Any) -> int:
    """Return how many columns a factor's values give, beside an intercept."""
    kind = getattr(getattr(values, "__formulaic_metadata__", None), "kind", None)
    values = getattr(values, "__wrapped__", values)
    if isinstance(values, dict):
        return len(values)
    if np.ndim(values) != 1:
        return math.prod(np.shape(values)[1:])
    column = pd.Series(values)
    has_levels = (kind and kind.value == "categorical") or not types.is_numeric_dtype(column)
    return max(column.nunique() - 1, 1) if has_levels else 1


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
