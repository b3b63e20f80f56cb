"""Checkpoints that the first release wrote resume, under the model that they were begun with."""

import gzip
import shutil

import pytest

import imputax as ix
from imputax._engine.messages import describe_model
from tests.conftest import assert_keeps_promises
from tests.stored_files import CHECKPOINTS, checkpointed_jobs

pytestmark = [
    pytest.mark.filterwarnings("ignore::imputax.ImputaxWarning"),
    pytest.mark.usefixtures("brief"),
]
JOBS = checkpointed_jobs()


@pytest.mark.parametrize("name", JOBS)
def test_a_checkpoint_of_format_1_resumes_with_its_stored_tables(name, tmp_path):
    """Each chain had drawn the first of its two tables."""
    data, settings = JOBS[name]
    folder = shutil.copytree(CHECKPOINTS / "1" / name, tmp_path / name)
    result = ix.impute(data, checkpoint=folder, **settings | {"seed": None})
    expected = gzip.decompress((folder / "first_tables.csv.gz").read_bytes()).decode()
    assert result[2:].long().to_csv(index=False, lineterminator="\n") == expected
    for run in result.strata.values() if "by" in settings else [result]:
        assert type(run.model) is type(settings.get("model", ix.MixedMixture()))
        assert run.to_arviz().posterior.draw[-1] == 60
    assert not result[0].equals(result[2])
    assert all(ix.Rules(settings.get("rules", [])).check(table).empty for table in result)
    kept = result.long().iloc[: len(data), 2:].drop(columns="lender", errors="ignore")
    assert_keeps_promises(kept.set_axis(data.index), [table[kept.columns] for table in result])


def test_a_prior_is_described_as_the_first_release_stored_it():
    model = ix.Multilevel("site", prior=ix.MultilevelPrior(latent_variance=4))
    assert describe_model(model._in_edition(1), 1) == (
        "Multilevel(groups=(Group('site'),), prior=MultilevelPrior(coefficient_variance=10.0, "
        "latent_variance=4.0, effect_df=None, effect_scale=0.05, residual_df=None, "
        "residual_scale=0.01, level_width=Gamma(shape=1.0, rate=0.5)))"
    )
