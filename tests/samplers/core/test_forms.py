import jax
import jax.numpy as jnp
import numpy as np
import pytest

from imputax.models._blocks.forms import FORM, MEMORY, PARALLEL, WORKING_FACTOR, map_each, sum_each

PIECES = np.arange(11 * 64, dtype=np.float32).reshape(11, 64) % 7


def squares(piece):
    return jnp.outer(piece, piece).sum(), 2 * piece


def both(pieces):
    return sum_each(squares, jnp.float32(1), pieces), map_each(squares, pieces)


@pytest.mark.parametrize("fitting", [1, 4, 11])
def test_the_parallel_form_takes_only_the_pieces_that_fit_in_memory(fitting):
    with FORM(PARALLEL), MEMORY(fitting * WORKING_FACTOR * PIECES[0].nbytes):
        program, ((total, doubled), (sums, _)) = str(jax.make_jaxpr(both)(PIECES)), both(PIECES)
    assert f"f32[{fitting},64,64]" in program
    assert ("f32[11,64,64]" in program) == (fitting == 11)
    np.testing.assert_array_equal(sums, PIECES.sum(1) ** 2)
    np.testing.assert_array_equal(doubled, 2 * PIECES)
    assert total == 1 + sums.sum()
