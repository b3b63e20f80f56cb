"""A model that is written outside the package goes to `impute` like any other."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer import NUTS, DiscreteHMCGibbs

import imputax as ix
from imputax.samplers import Sampler, numpyro_sampler
from imputax.samplers._core import code_cache

RNG = np.random.default_rng(0)
X = RNG.normal(size=120)
FULL = pd.DataFrame({"x": X, "y": X + RNG.normal(size=120) / 2})
DATA = FULL.assign(y=FULL.y.mask(RNG.random(120) < 0.7 * (X > 0)))
SHORT = {"m": 4, "chains": 2, "warmup": 10, "thin": 2, "seed": 1, "progress": False}
unjudged = pytest.mark.filterwarnings("ignore::imputax.ConvergenceWarning")


class Regression(ix.Model):
    supports = frozenset({"amounts"})

    def sampler(self, table, region, sizes=None):
        x, y = table.values.T
        is_gap = np.isnan(y)

        def model():
            line = numpyro.sample("line", dist.Normal(0, 10).expand([2]))
            sd = numpyro.sample("sd", dist.HalfNormal())
            means = line[0] + line[1] * x
            numpyro.sample("seen", dist.Normal(means[~is_gap], sd), obs=y[~is_gap])
            gaps = numpyro.sample("gaps", dist.Normal(means[is_gap], sd))
            numpyro.deterministic("values", jnp.array(table.values).at[is_gap, 1].set(gaps))

        return numpyro_sampler(model, tuning=200, monitor=["line", "sd"])


def draw_normals(key, state, data, prior):
    return jax.random.normal(key, state.shape)


@dataclass(frozen=True)
class Normals(ix.Model):
    """Standard normals, from a sampler that is written step by step."""

    lost_columns: int = 0

    def sampler(self, table, region, sizes=None):
        def cells(state):
            values = np.where(np.isnan(table.values), state, table.values)
            return table.codes, values[:, self.lost_columns :]

        return Sampler(
            start=lambda key: 0 * np.nan_to_num(table.values), sweep=draw_normals, cells=cells
        )


@pytest.fixture(scope="module")
def result():
    return ix.impute(DATA, Regression(), m=40, seed=1, progress=False)


def test_nuts_gets_a_verdict_pooling_and_plots(result):
    assert result.converged
    assert "Model: Regression()" in result.summary()
    assert {"parameter[line 1]", "parameter[sd]", "mean[y]"} <= set(result.diagnostics().index)
    seen = DATA.dropna()
    expected = np.polyval(np.polyfit(seen.x, seen.y, 1), X.mean())
    assert abs(seen.y.mean() - expected) > 0.2
    # Over three Monte Carlo errors of a mean of 40 tables.
    assert result.means("y").estimate.item() == pytest.approx(expected, abs=0.03)
    assert result.plot.imputed().axes


def test_what_the_model_does_not_declare_is_refused_by_name(result, tmp_path):
    refusals = {
        "enforce rules": lambda: ix.impute(DATA, Regression(), rules="y <= x + 9"),
        "be kept in a saved run": lambda: result.save(tmp_path / "run.imputax"),
        "be kept .* a checkpoint": lambda: ix.impute(DATA, Regression(), checkpoint=tmp_path),
        "draw new rows": lambda: result.impute(DATA[:9]),
        "draw new rows, replicates": result.replicate,
        "draw .* synthetic tables": lambda: result.synthesize("y", keep="x"),
        "model the covariates": lambda: ix.impute(DATA, Regression(), analysis="y ~ x"),
        "model nominal": lambda: ix.impute(DATA.assign(z=[*"ab"] * 60), Regression()),
        "give each row's likelihood": lambda: result.to_arviz(log_likelihood=True),
    }
    for ability, job in refusals.items():
        with pytest.raises((ix.DataError, ix.RuleError), match=f"Regression cannot {ability}"):
            job()
    assert not list(tmp_path.iterdir())


@unjudged
def test_each_stratum_gets_a_sampler_of_its_own_rows_and_no_table_is_cached(monkeypatch, tmp_path):
    monkeypatch.setattr(code_cache, "cache_folder", lambda: tmp_path)
    sign = np.repeat([1, -1], [70, 50])
    data = DATA.assign(y=DATA.y * sign, half=np.where(sign > 0, "a", "b"))
    table = ix.impute(data, Regression(), by="half", **SHORT)[0][DATA.y.isna()]
    means = table.groupby("half").y.mean()
    assert means["a"] > 0.4
    assert means["b"] < -0.4
    assert not list(tmp_path.iterdir())


@unjudged
@pytest.mark.system
def test_another_kernel_can_draw_missing_levels():
    class Coin(ix.Model):
        def sampler(self, table, region, sizes=None):
            is_gap = table.codes < 0

            def model():
                chance = numpyro.sample("chance", dist.Beta(1, 1))
                numpyro.sample("seen", dist.Bernoulli(chance), obs=table.codes[~is_gap])
                gaps = numpyro.sample("gaps", dist.Bernoulli(chance).expand([int(is_gap.sum())]))
                numpyro.deterministic(
                    "codes", jnp.array(table.codes).at[is_gap].set(gaps.astype("int32"))
                )

            return numpyro_sampler(DiscreteHMCGibbs(NUTS(model)), tuning=50)

    data = pd.DataFrame({"side": ["tails"] * 4 + ["heads"] * 56 + [None] * 20})
    drawn = pd.concat(table.side[60:] for table in ix.impute(data, Coin(), **SHORT))
    assert (drawn == "heads").mean() > 0.75


@unjudged
def test_three_functions_make_a_sampler_that_follows_the_seed_and_extends():
    first, again = (ix.impute(DATA, Normals(), **SHORT) for _ in range(2))
    pd.testing.assert_frame_equal(first.long(), again.long())
    assert len(first.extend(6, progress=False)) > 4


def test_a_sampler_that_gives_no_whole_table_is_told_so():
    with pytest.raises(ValueError, match=r"Normals gives .*\(120, 1\).* have .*\(120, 2\)"):
        ix.impute(DATA, Normals(lost_columns=1), **SHORT)
    sampler = numpyro_sampler(lambda: numpyro.sample("z", dist.Normal()))
    with pytest.raises(ValueError, match="as sites 'values' or 'codes'"):
        sampler.cells(sampler.start(jax.random.key(0)))
