"""The TOML file in which the command line is given the settings of `impute`."""

import dataclasses
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from .._core.errors import nearest
from .._facts.panel import read_names
from .._formulas.analysis import Analysis
from .._rules.ruleset import Rules
from .._settings.base import Model
from .._settings.support import MODELS
from .._survey.design import Design

SECTIONS: tuple[str, ...] = ("model", "kinds", "rules", "reliability", "analysis", "derived")
SECTIONS += ("design", "intervals", "leave_blank", "groups", "time")


def read_spec(path: Path) -> dict[str, Any]:
    """Return the file's contents as arguments for `impute`."""
    try:
        spec = tomllib.loads(path.read_text("utf-8-sig"))
        _check_keys(spec, SECTIONS, "the file")
        for section in set(SECTIONS) - {"rules", "analysis", "groups", "time"}:
            if not isinstance(spec.get(section, {}), dict):
                raise ValueError(f"{section} must be a table, headed [{section}]")
        read_names(spec.get("groups"), spec.get("time"))
        if "model" in spec:
            spec["model"] = _model(**spec["model"])
        if "design" in spec:
            spec["design"] = _build(Design, spec["design"], "[design]")
        if isinstance(spec.get("analysis"), dict):
            spec["analysis"] = _build(Analysis, spec["analysis"], "[analysis]")
        elif "analysis" in spec:
            spec["analysis"] = Analysis(spec["analysis"])
        return spec | {"rules": Rules(spec.get("rules", ()))}
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from error


def _model(name: Any = None, **settings: Any) -> Model:
    """Return the model that a `[model]` table names, with the table's other keys as settings."""
    models = {model.__name__: model for model in MODELS}
    if name not in models:
        raise ValueError(
            f"[model] needs the name of a model, not {name!r}; {nearest(name, models)}"
        )
    return _build(models[name], settings, "[model]")


def _build(settings_class: Any, settings: dict[str, Any], where: str) -> Any:
    """Build a dataclass from a TOML table, and its dataclass fields from the nested tables."""
    factories = {
        field.name: field.default_factory
        for field in dataclasses.fields(settings_class)
        if field.repr
    }
    _check_keys(settings, factories, where)
    nested = {
        name: _build(factories[name], value, f"[model.{name}]")
        for name, value in settings.items()
        if isinstance(value, dict) and dataclasses.is_dataclass(factories[name])
    }
    return settings_class(**settings | nested)


def _check_keys(table: dict[str, Any], known: Iterable[str], where: str) -> None:
    for key in table:
        if key not in known:
            raise ValueError(f"{where} has no setting {key!r}; {nearest(key, known)}")
