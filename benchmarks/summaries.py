"""What the studies' stored samples show. As a script, it prints the manual's tables."""

import numpy as np
import pandas as pd

from benchmarks.common import RESULTS

DESIGNS = (
    "sipp",
    "sipp_mcar",
    "census",
    "plants",
    "plants_mar",
    "fusion",
    "members",
    "dropout",
    "skips",
)
NAMES = {"default": "imputax", "iterative": "IterativeImputer"}


def covers(found: pd.DataFrame) -> pd.Series:
    """An estimand that a method cannot estimate is not covered."""
    return found.truth.between(found.conf_low, found.conf_high)


def margin(found: pd.DataFrame) -> pd.Series:
    """Half the interval of the analysis before blanking."""
    return 1.96 * found.before_error * found.correction**0.5


def measure(found: pd.DataFrame) -> pd.Series:
    """One sample. Widths and distances are relative to the analysis before blanking."""
    return pd.Series(
        {
            "coverage": covers(found).mean(),
            "width": ((found.conf_high - found.conf_low) / (2 * margin(found))).median(),
            "distance": (((found.estimate - found.before) / found.before_error) ** 2).mean() ** 0.5,
            "violations": found.violations.mean(),
            "converged": found.converged.mean(),
            "seconds": found.seconds.mean(),
        }
    )


def overall(samples: list[pd.DataFrame]) -> pd.Series:
    each, found = pd.DataFrame(map(measure, samples)), pd.concat(samples)
    mean, error = each.mean(), each.sem()
    # Against the estimate before blanking, which takes most of the sampling noise out of the bias.
    shifts = ((found.estimate - found.before) / found.before_error).groupby(found.term)
    worst = covers(found).groupby(found.term).mean().min()
    return pd.Series(
        {
            "samples": len(samples),
            "coverage": f"{mean.coverage:.3f} ± {error.coverage:.3f}",
            "worst": f"{worst:.2f}",
            "bias": f"{shifts.mean().abs().mean():.2f} ± {shifts.sem().mean():.2f}",
            "width": f"{mean.width:.2f} ± {error.width:.2f}",
            "distance": f"{mean.distance:.2f}",
            "violations": f"{mean.violations:.3g}",
            "converged": "" if np.isnan(mean.converged) else f"{mean.converged:.0%}",
            "seconds": f"{mean.seconds:.1f}",
        }
    )


def beside(own: list[pd.DataFrame], ours: list[pd.DataFrame]) -> str:
    """Coverage less the library's, on the samples that both have."""
    gaps = pd.Series([covers(a).mean() - covers(b).mean() for a, b in zip(own, ours, strict=False)])
    return f"{gaps.mean():+.3f} ± {gaps.sem():.3f}" if own is not ours else ""


def unblanked(found: pd.DataFrame) -> pd.DataFrame:
    """The analysis before blanking, which shows how lucky the samples were."""
    ends = {"conf_low": found.before - margin(found), "conf_high": found.before + margin(found)}
    return found.assign(estimate=found.before, **ends, violations=0, converged=np.nan, seconds=0)


def by_estimand(found: pd.DataFrame) -> pd.Series:
    errors = found.estimate - found.truth
    ours, theirs = ((own - found.before) ** 2 for own in (found.estimate, found.complete_cases))
    ratio = ours.sum() / theirs.sum()
    return pd.Series(
        {
            "bias": errors.mean(),
            "its error": errors.sem(),
            "bias of complete cases": (found.complete_cases - found.truth).mean(),
            "coverage": covers(found).mean(),
            "squared distance over theirs": ratio,
            "that ratio's error": (ours - ratio * theirs).sem() / theirs.mean(),
        }
    )


def by_kind(found: pd.DataFrame) -> pd.Series:
    return pd.Series(
        {
            "coverage": covers(found).mean(),
            "absolute error": (found.estimate - found.truth).abs().mean(),
            "width": (found.conf_high - found.conf_low).mean(),
        }
    )


def stored(design: str) -> dict[str, list[pd.DataFrame]]:
    """Each method's samples, in their order."""
    found = {}
    for folder in sorted((RESULTS / design).glob("*"), key=lambda f: (f.name != "default", f.name)):
        if len(paths := sorted(folder.glob("*.csv"), key=lambda path: int(path.stem))) > 1:
            name = NAMES.get(folder.name, folder.name.replace("_", " "))
            found[name] = [*map(pd.read_csv, paths)]
    if "imputax" not in found:
        return {}
    return found | {"before blanking": [*map(unblanked, found["imputax"])]}


def main() -> None:
    for design in DESIGNS:
        if not (found := stored(design)):
            continue
        table = pd.DataFrame({name: overall(own) for name, own in found.items()}).T
        table.insert(2, "less ours", [beside(own, found["imputax"]) for own in found.values()])
        rows = [[design, *table.columns], ["---"] * (1 + table.shape[1]), *table.itertuples()]
        print(*("| " + " | ".join(map(str, row)) + " |" for row in rows), "", sep="\n")


if __name__ == "__main__":
    main()
