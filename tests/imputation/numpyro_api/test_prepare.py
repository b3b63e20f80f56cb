"""From a table to NumPyro's own tools, and back."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer import MCMC, NUTS, log_likelihood
from numpyro.infer.util import log_density

import imputax as ix

ROWS = 60
SKIP = 'if owns == "no" then rooms is missing'


def make_homes():
    rng = np.random.default_rng(0)
    x = rng.normal(size=ROWS)
    a, b = rng.lognormal(x / 3 + 2, 0.3, (2, ROWS))
    owns = rng.random(ROWS) < 0.6
    full = pd.DataFrame(
        {
            "town": np.arange(ROWS) // 6,
            "x": x,
            "a": a,
            "b": b,
            "total": a + b,
            "owns": np.where(owns, "yes", "no"),
            "rooms": pd.Categorical(np.where(owns, rng.integers(1, 4, ROWS), np.nan), ordered=True),
            "hue": rng.choice(["r", "g", "b"], ROWS),
        }
    )
    return full.mask(rng.random(full.shape) < [0, 0, 0.2, 0.2, 0.2, 0.2, 0.2, 0.2])


HOMES = make_homes()
MIXED, LEVELS = ["x", "a", "owns", "rooms", "hue"], ["owns", "rooms", "hue"]
MULTILEVEL, CONDITIONAL = ix.Multilevel("town", ["x"]), ix.ConditionalMixture(["x"], components=4)
slow = lambda *case: pytest.param(*case, marks=pytest.mark.system)  # noqa: E731
CASES = [
    (None, MIXED, []),
    slow(ix.SequentialRegression(), MIXED, [SKIP, "a <= 40"]),
    slow(ix.LatentClass(3), LEVELS, [SKIP]),
    slow(ix.NormalMixture(3), ["a", "b", "total"], ["total == a + b"]),
    slow(ix.MixedMixture((2, 3, 3)), MIXED, []),
    slow(ix.MixedMixture((2, 3, 3)), MIXED, [SKIP, "a <= 40"]),
    slow(CONDITIONAL, MIXED, []),
    slow(CONDITIONAL, MIXED, [SKIP]),
    slow(MULTILEVEL, ["town", "x", "a"], []),
    slow(MULTILEVEL, ["town", *MIXED], [SKIP, "a <= 40"]),
]


@pytest.mark.parametrize(("model", "columns", "rules"), CASES)
def test_numpyro_runs_summarises_and_scores_every_model(model, columns, rules, capsys):
    data = HOMES[columns]
    with jax.enable_x64(bool(rules)):
        problem = ix.prepare(data, model, rules=rules)
        mcmc = MCMC(problem.kernel, num_warmup=20, num_samples=6, progress_bar=False)
        mcmc.run(jax.random.key(0))
        with np.errstate(all="ignore"):
            mcmc.print_summary()
        assert "r_hat" in capsys.readouterr().out
        samples = mcmc.get_samples()
        first, last = ({name: draws[k] for name, draws in samples.items()} for k in (0, -1))
        table = problem.table(last)
        pd.testing.assert_frame_equal(table.where(data.notna()), data)
        assert table.drop(columns="rooms", errors="ignore").notna().all(axis=None)
        assert not table.equals(problem.table(first))

        logs = jax.jit(lambda samples: log_likelihood(problem.model, samples))(samples)
        assert any(name.startswith("completed_") for name in logs)
        assert all(np.isfinite(each).all() for each in logs.values())

        # On the kernel's draws, only the skips' factor sets the two densities apart.
        def difference(sample):
            given, free = (
                log_density(m, (), {}, sample) for m in (problem.model, problem.kernel.model)
            )
            evidence = given[1].get("evidence")
            return given[0] - free[0] - (evidence["fn"].log_factor.sum() if evidence else 0)

        np.testing.assert_allclose(jax.jit(difference)(last), 0, atol=0.01)
        with pytest.raises(ValueError, match="one draw of"):
            problem.table(samples)


def test_a_draw_that_changes_an_observed_cell_has_no_density():
    problem = ix.prepare(HOMES[LEVELS], ix.LatentClass(3))
    sites = dict(problem.kernel.init(jax.random.key(0)).z)
    density = jax.jit(lambda codes: log_density(problem.model, (), {}, sites | {"codes": codes})[0])
    for row, is_gap in enumerate(HOMES.owns.isna()):
        codes = np.array(sites["codes"])
        codes[row, 0] ^= 1
        assert np.isfinite(density(codes)) == is_gap


def test_rules_on_amounts_are_refused_in_single_precision():
    with pytest.raises(ix.RuleError, match="enable_x64"):
        ix.prepare(HOMES[["a", "b", "total"]], rules="total == a + b")


@pytest.mark.system
def test_nuts_on_the_conditioned_model_agrees_with_the_gibbs_kernel(x64):
    """The residual precision is pinned between the two columns' random effects, which are apart."""
    problem = ix.prepare(
        HOMES[["town", "x", "a", "b"]], ix.Multilevel("town", ["x"], block_diagonal=True)
    )
    found = []
    for kernel, count in ((problem.kernel, 4000), (NUTS(problem.model), 1000)):
        mcmc = MCMC(kernel, num_warmup=500, num_samples=count, progress_bar=False)
        mcmc.run(jax.random.key(0))
        samples = mcmc.get_samples()
        assert (samples["group0_precision_tril"][:, 1, 0] == 0).all()
        sites = [
            samples["coefficients"],
            samples["precision_tril"],
            samples["values"][:, HOMES.a.isna().to_numpy(), 0],
        ]
        batches = (
            np.hstack([each.reshape(count, -1) for each in sites])
            .reshape(20, count // 20, -1)
            .mean(1)
        )
        found.append((batches.mean(0), batches.var(0, ddof=1) / 20))
    (ours, variance), (theirs, other) = found
    assert (abs(ours - theirs) <= 4.5 * np.sqrt(variance + other)).all()
    assert (
        problem.table({name: draws[-1] for name, draws in samples.items()}).notna().all(axis=None)
    )
