"""The user's `derived` argument, checked against the table, its rules and its kinds."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from .._core.errors import DataError, RuleError, listing
from .._formulas.parsing import check_operands
from .._regions.ranges import interval_of
from .._rules.check import FALSE, RowTruths, bind
from .._rules.parser import parse_rule, write_name
from .._rules.skips import Routing
from .._rules.tree import IMPLIED, Rule, names
from .._table.derivations import (
    Derivation,
    Derivations,
    Operands,
    is_single_precision,
    single_precision_error,
)
from .._table.kinds import Choice, Kinds
from .._table.lags import Lags
from .solving import solve


def read_derived(
    derived: Mapping[Hashable, str], data: pd.DataFrame, rules: Sequence[Rule]
) -> tuple[Derivations, list[Rule]]:
    """Check the user's derived columns. Return them, and the rules that are not their ranges."""
    stated = Derivations({name: Derivation(text) for name, text in derived.items()}, data.columns)
    operands, found = stated.operands(data, {}), {}
    for name, expression in stated.expressions.items():
        is_coded = name in data and isinstance(data[name].dtype, pd.CategoricalDtype)
        if is_coded or operands[name].dtype == object:
            raise DataError(
                f"the derived column {name!r} must hold numbers or booleans, not labels"
            )
        check_operands(expression, operands, f"in the derived column {name!r}")
        is_single = any(
            each in data and is_single_precision(data[each]) for each in (name, *expression.columns)
        )
        noise = (
            single_precision_error(expression, operands)
            if is_single and not expression.is_test
            else 0.0
        )
        found[name] = (
            stated.by_name[name]
            .recorded_as(operands[name], expression.evaluate(operands))
            ._replace(noise=noise)
        )
    by_text, others = {str(name): name for name in found}, []
    for rule in rules:
        named = [by_text[name] for name in names(rule.tree) if name in by_text]
        if not named:
            others.append(rule)
        elif len(names(rule.tree)) == 1 and (interval := interval_of(rule, 1.0)):
            old = found[named[0]]
            found[named[0]] = old._replace(
                least=max(old.least, interval[0]), most=min(old.most, interval[1])
            )
        else:
            raise RuleError(
                f"line {rule.line}, {rule!r}: a rule on the derived column {named[0]!r} can only "
                "be a range; state it in the columns from which that is computed"
            )
    _check_skips(stated, operands, data, others)
    return Derivations(found, data.columns), others


def _check_skips(
    derivations: Derivations, operands: Operands, data: pd.DataFrame, rules: Sequence[Rule]
) -> None:
    """Refuse a derived value that is recorded in a row which skips one of its inputs."""
    inputs, routing = {str(name): name for name in derivations.inputs()}, Routing(rules)
    skips = [skip for rule in rules for skip in routing.skips[rule] if skip.follow_up in inputs]
    for follow_up, condition in () if routing.cycle else skips:
        is_skipped = RowTruths(routing, bind(rules, data), True).asked(condition) == FALSE
        for name in derivations.by_name:
            waits = derivations.unknowns(name, operands).get(inputs[follow_up], False)
            if (rows := is_skipped & waits & ~np.isnan(operands[name])).any():
                raise DataError(
                    f"the derived column {name!r} is recorded in rows {listing(data.index[rows])}, "
                    f"which skip its input {follow_up!r}; say what that counts as there, as in "
                    f"where(works == 'yes', {follow_up}, 0)"
                )


def derived_kinds(derivations: Derivations, lags: Lags, declared: Kinds) -> dict[Hashable, Choice]:
    """Return the derived columns' kinds, which keep them out of the model."""
    if modelled := [
        n
        for n in (*derivations.by_name, *lags.by_name)
        if declared.get(n, "ignore") not in ("ignore", "date")
    ]:
        raise DataError(f"{listing(modelled)} is derived, and so has no kind; take it out of kinds")
    return {
        name: Choice("ignore", declared=True, derived=each)
        for name, each in derivations.by_name.items()
    } | {name: Choice("ignore", declared=True, lagged=each) for name, each in lags.by_name.items()}


def as_rules(derivations: Derivations, data: pd.DataFrame) -> tuple[Derivations, list[Rule]]:
    """Restate as rules the exact sums and linear thresholds that limit gaps without fixing them.

    That is how a model that takes rules, but no limits, keeps them.
    """
    operands, kept, rules = derivations.operands(data, {}), dict(derivations.by_name), []
    solve(derivations, data, operands, ())
    for name, derivation in derivations.by_name.items():
        expression, text, column = (
            derivations.expressions[name],
            derivation.text,
            write_name(str(name)),
        )
        is_open = ~np.isnan(operands[name]) & np.any(
            [*derivations.unknowns(name, operands).values()], 0
        )
        is_exact = not (
            np.abs(expression.evaluate(operands) - operands[name]) > 1e-9 * np.abs(operands[name])
        ).any()
        if (
            not is_open.any()
            or not (is_exact or expression.is_test)
            or any(each in kept for each in expression.columns)
        ):
            continue
        stated = [f"if {column} == 1 then {text}", f"if {column} == 0 then not ({text})"]
        stated = stated if expression.is_test else [f"{column} == {text}"]
        stated += [f"{column} >= {derivation.least!r}"] * bool(np.isfinite(derivation.least))
        stated += [f"{column} <= {derivation.most!r}"] * bool(np.isfinite(derivation.most))
        try:
            rules += [rule for each in stated if (rule := parse_rule(each, IMPLIED))]
        except RuleError:  # it is not linear, and the model will refuse it by name
            continue
        del kept[name]
    return Derivations(kept, data.columns), rules
