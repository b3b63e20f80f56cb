"""What the benchmarks and the studies share."""

import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd

ROOT = Path(__file__).resolve().parents[1]
RESULTS = ROOT / "benchmarks" / "results"
NHANES_ORDERS = {
    "Education": ["8th Grade", "9 - 11th Grade", "High School", "Some College", "College Grad"],
    "HealthGen": ["Poor", "Fair", "Good", "Vgood", "Excellent"],
    "LittleInterest": ["NoDays", "Several", "Most"],
    "Depressed": ["NoDays", "Several", "Most"],
}
NHANES_FIXED = ["SurveyYr", "Gender", "Age", "Race1"]
NHANES_UNUSED = ["ID", "SDMVSTRA", "SDMVPSU", "WTINT2YR", "WTMEC2YR"]


def data_file(name: str) -> Path:
    path = Path(os.environ.get("IMPUTAX_DATA", ROOT.parent / "shared" / "data")) / name
    if not path.exists():
        raise SystemExit(f"{path} is absent; set IMPUTAX_DATA to the folder that holds {name}")
    return path


def nhanes() -> pd.DataFrame:
    """With the ordered columns declared, and a tenth of the smoking filter blanked."""

    import imputax as ix

    data = ix.read_table(data_file("nhanes_adults.csv.gz")).drop(columns=NHANES_UNUSED)
    data["Smoke100"] = data.Smoke100.mask(np.random.default_rng(0).random(len(data)) < 0.1)
    return data.astype(
        {name: pd.CategoricalDtype(own, True) for name, own in NHANES_ORDERS.items()}
    )


def run_r(script: str, package: str, *arguments: object) -> str:
    if not shutil.which("Rscript"):
        raise SystemExit(f"this needs R's {package}: apt-get install r-cran-{package} r-cran-nnet")
    command = ["Rscript", "-e", script, *map(str, arguments)]
    return subprocess.run(command, stdout=subprocess.PIPE, check=True, text=True).stdout


def least_squares(outcome: pd.Series, design: pd.DataFrame) -> pd.DataFrame:
    """Coefficients with the sandwich variance, as survey software gives."""
    weights = np.linalg.pinv(design.to_numpy())
    estimate = weights @ outcome.to_numpy()
    residuals = outcome.to_numpy() - design.to_numpy() @ estimate
    return pd.DataFrame(
        {"estimate": estimate, "variance": weights**2 @ residuals**2}, design.columns
    )
