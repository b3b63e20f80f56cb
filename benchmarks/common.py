"""Where the data and the results are kept."""

import os
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
RESULTS = ROOT / "benchmarks" / "results"


def data_file(name: str) -> Path:
    path = Path(os.environ.get("IMPUTAX_DATA", ROOT.parent / "shared" / "data")) / name
    if not path.exists():
        raise SystemExit(f"{path} is absent; set IMPUTAX_DATA to the folder that holds {name}")
    return path
