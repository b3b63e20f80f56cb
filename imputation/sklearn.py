"""A scikit-learn transformer. It needs the extra `imputax[sklearn]`."""

from collections.abc import Hashable, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from ._core.series import holds_numbers
from ._impute import impute
from ._settings.base import Model

try:
    from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("the transformer needs: pip install 'imputax[sklearn]'") from error

__all__ = ["Imputer"]


class Imputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fills each gap with one posterior draw. It never sees the target.

    One table understates uncertainty: it serves prediction, not inference. The arguments are those
    of `imputax.impute`, whose result is kept as `imputations_`. A DataFrame gives a DataFrame.
    """

    def __init__(
        self,
        model: Model | None = None,
        *,
        kinds: Mapping[Hashable, str] | None = None,
        rules: Any = None,
        on_violation: str = "error",
        seed: int | None = None,
        chains: int | None = None,
        warmup: int | None = None,
    ) -> None:
        self.model, self.kinds, self.rules, self.on_violation = model, kinds, rules, on_violation
        self.seed, self.chains, self.warmup = seed, chains, warmup

    def fit(self, X: Any, y: Any = None) -> Self:
        settings = self.get_params(deep=False)
        self.imputations_ = impute(self._frame(X, reset=True), m=1, progress=False, **settings)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        return _like(X, self.fit(X).imputations_[0])

    def transform(self, X: Any) -> Any:
        check_is_fitted(self)
        rows = self._frame(X, reset=False)
        return _like(X, self.imputations_.impute(rows, on_violation=self.on_violation)[0])

    def _frame(self, X: Any, reset: bool) -> pd.DataFrame:
        frame = X if isinstance(X, pd.DataFrame) else pd.DataFrame(np.asarray(X)).infer_objects()
        validate_data(self, frame, reset=reset, skip_check_array=True)
        return frame if reset else frame.set_axis(list(self.imputations_.kinds), axis=1)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.categorical = tags.input_tags.string = True
        return tags


def _like(given: Any, table: pd.DataFrame) -> Any:
    if isinstance(given, pd.DataFrame):
        return table
    return table.to_numpy(float if all(holds_numbers(own) for _, own in table.items()) else object)
