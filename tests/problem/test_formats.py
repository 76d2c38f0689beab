"""Every sparse format means what its own dense form says."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.experimental import sparse
from numpy.testing import assert_allclose, assert_array_equal

import jaxsip
from jaxsip import Affine, Box, Halfspaces, Status, nearest_point
from jaxsip._linalg.sparse import Sparse
from tests.reference import assert_solved

# Each shape compiles the formats' own `todense`, so there are few, and a fixed number of entries.
SHAPES, ENTRIES = [(4, 4), (3, 401), (401, 401)], 6
cases = settings(max_examples=15, deadline=None, derandomize=True, database=None)
seeds = st.integers(0, 2**32 - 1)


def assert_read_as(matrix, expected):
    read = Halfspaces(matrix, 0.0).A
    crowded = np.count_nonzero(expected) >= 10_000
    assert isinstance(read, Sparse) == (matrix.shape[1] > 400 and not crowded)
    if isinstance(read, Sparse):
        # Assigned and not summed, since no place may be listed twice.
        places, values, read = (
            (read.rows.array, read.columns.array),
            read.values,
            np.zeros(read.shape),
        )
        assert min(places[0].min(initial=0), places[1].min(initial=0)) >= 0
        read[places] = values
    assert_array_equal(read, expected)


def untidy(rng, length, *shape):
    """Indices from both ends that repeat, count backward, and lie out of range on either side."""
    return rng.choice([0, 1, length - 1, length, length + 3, -1, -2, -length, -length - 1], shape)


def numbers(rng, *shape):
    return rng.integers(-3, 9, shape).astype(float)


def blocked(n_batch, n_dense, shared=None):
    def build(rng, shape):
        batch, listed, block = shape[:n_batch], shape[n_batch : 2 - n_dense], shape[2 - n_dense :]
        of = {name: (1,) * n_batch if shared == name else batch for name in ("values", "indices")}
        indices = np.zeros((*of["indices"], ENTRIES, len(listed)), np.int32)
        for axis, length in enumerate(listed):
            indices[..., axis] = untidy(rng, length, *indices.shape[:-1])
        return sparse.BCOO((numbers(rng, *of["values"], ENTRIES, *block), indices), shape=shape)

    return build


def compressed(kind, axis):
    def build(rng, shape):
        starts = np.sort(rng.integers(0, ENTRIES + 1, shape[axis] + 1))
        indices = untidy(rng, shape[1 - axis], ENTRIES)
        return kind((numbers(rng, ENTRIES), indices, starts), shape=shape)

    return build


def coordinates(rng, shape):
    places = (untidy(rng, length, ENTRIES) for length in shape)
    return sparse.COO((numbers(rng, ENTRIES), *places), shape=shape)


def narrow(rng, shape):
    indices = rng.choice([0, 1, 2, 255], (ENTRIES, 2)).astype(np.uint8)
    return sparse.BCOO((numbers(rng, ENTRIES).astype(np.int32), indices), shape=shape)


def transposed(build):
    return lambda rng, shape: build(rng, shape[::-1]).T


JAX_FORMATS = {
    "BCOO": blocked(0, 0),
    "BCOO.T": transposed(blocked(0, 0)),
    "BCOO of small integers": narrow,
    "BCOO by rows": blocked(1, 0),
    "BCOO by rows, one pattern": blocked(1, 0, "indices"),
    "BCOO by rows, one set of values": blocked(1, 0, "values"),
    "BCOO of dense rows": blocked(0, 1),
    "BCOO of a batch and a block": blocked(1, 1),
    "BCOO all batch": blocked(2, 0),
    "BCOO all dense": blocked(0, 2),
    "BCSR": compressed(sparse.BCSR, 0),
    "CSR": compressed(sparse.CSR, 0),
    "CSR.T": transposed(compressed(sparse.CSR, 0)),
    "CSC": compressed(sparse.CSC, 1),
    "CSC.T": transposed(compressed(sparse.CSC, 1)),
    "COO": coordinates,
    "COO.T": transposed(coordinates),
}


@pytest.mark.parametrize("name", JAX_FORMATS)
@cases
@given(seed=seeds)
def test_a_format_of_jax_means_its_dense_form(name, seed):
    # Shapes alone would not expose a square that was read transposed. Its blocks would be large.
    for shape in SHAPES[:2] if name.startswith("BCOO ") else SHAPES:
        matrix = JAX_FORMATS[name](np.random.default_rng(seed), shape)
        assert_read_as(matrix, matrix.todense())


@pytest.mark.parametrize("name", ["coo", "csr", "csc", "bsr", "dia", "dok", "lil"])
@cases
@given(
    seed=seeds,
    shape=st.sampled_from(SHAPES),
    dtype=st.sampled_from([float, np.float32, np.int8, bool]),
    kind=st.sampled_from([scipy.sparse.coo_array, scipy.sparse.coo_matrix]),
    count=st.sampled_from([0, ENTRIES, 40]),
)
def test_a_format_of_scipy_means_its_dense_form(name, seed, shape, dtype, kind, count):
    rng = np.random.default_rng(seed)
    places = tuple(untidy(rng, length, count) % length for length in shape)
    matrix = kind(((10 * numbers(rng, count)).astype(dtype), places), shape=shape).asformat(name)
    assert_read_as(matrix, matrix.toarray())
    if shape[0] == shape[1]:
        assert_read_as(matrix.T, matrix.toarray().T)


class Foreign:
    """A format that is known only by its dense form."""

    def __init__(self, *shape):
        self.shape, self.data, self.indices = shape, np.ones(1), np.zeros((1, 2), int)

    def todense(self):
        return np.eye(*self.shape, k=1)


def test_what_cannot_stay_sparse_is_written_out_or_refused_by_name():
    assert_array_equal(Halfspaces(Foreign(2, 500), 0.0).A, np.eye(2, 500, k=1))
    with pytest.raises(ValueError, match="Halfspaces: A needs a dense 20000 x 20000"):
        Halfspaces(Foreign(20_000, 20_000), 0.0)
    with pytest.raises(ValueError, match=r"Affine: A needs a dense .* known at trace time"):
        jax.jit(lambda matrix: Affine(matrix, 0.0))(sparse.eye(20_000))
    with pytest.raises(TypeError, match="Halfspaces: A is complex"):
        Halfspaces(1j * scipy.sparse.eye_array(500), 0.0)


SIZE = 20_000
CYCLE = np.c_[np.arange(SIZE), np.arange(SIZE) - 1]
TRANSFORMS = {
    "jit": lambda fn: lambda rows: jax.jit(fn)(rows[0])[None],
    "batch": jaxsip.batch,
    "jit of vmap": lambda fn: jax.jit(jax.vmap(fn)),
    "scan in jit": lambda fn: jax.jit(lambda rows: jax.lax.map(fn, rows)),
    "jit of jvp": lambda fn: jax.jit(lambda rows: jax.jvp(fn, (rows[0],), (rows[0],))[1][None]),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_numpy_indices_stay_sparse_under_a_transformation(name):
    """The dense matrix would be refused."""
    x, values = np.random.default_rng(0).standard_normal((2, SIZE))

    def products(values):
        matrix = sparse.BCOO((values, CYCLE), shape=(SIZE, SIZE))
        return jnp.stack([Halfspaces(rows, 0.0).A @ jnp.asarray(x) for rows in (matrix, matrix.T)])

    found = TRANSFORMS[name](products)(values[None])
    assert_allclose(found[0], [values * np.roll(x, 1), np.roll(values * x, -1)])


def test_indices_that_depend_on_an_argument_are_not_taken_for_constants():
    @jax.jit
    def rows(shift):
        matrix = sparse.BCOO((np.ones(1), np.array([[0, 0]]) + shift), shape=(401, 401))
        return Halfspaces(matrix.T, 0.0).A

    assert [np.argwhere(rows(shift)).tolist() for shift in (1, 2)] == [[[1, 1]], [[2, 2]]]


def test_a_sparse_diagonal_metric_is_its_weights():
    """The projection onto a plane has a closed form, and the dense metric would be refused."""
    rng = np.random.default_rng(0)
    x0, weights = rng.standard_normal((2, SIZE // 2)) + 1, rng.uniform(0.5, 2, SIZE)
    plane, places = Affine(np.ones(SIZE), 0.0), np.c_[np.arange(SIZE), np.arange(SIZE)]
    expected = x0 - (x0.sum() / np.sum(1 / weights) / weights).reshape(x0.shape)
    diagonal, solver = scipy.sparse.diags_array(weights), jaxsip.Hybrid(fallback=False)
    halves = sparse.BCOO(
        (np.tile(weights / 2, 2), np.r_[places, places - SIZE]), shape=(SIZE, SIZE)
    )
    for metric in diagonal, diagonal.tobsr((2, 2)), halves:
        assert_solved(nearest_point(x0, plane, solver, metric=metric), expected)
    singular = scipy.sparse.diags_array(np.append(weights[1:], 0)).tocsr()
    assert nearest_point(x0, plane, solver, metric=singular).status == Status.INVALID_INPUT
    with pytest.raises(ValueError, match="metric needs a dense"):
        nearest_point(x0, plane, metric=diagonal + 0.1 * scipy.sparse.eye_array(SIZE, k=1))


def test_a_traced_diagonal_metric_has_its_derivative():
    def first(weights):
        metric = sparse.BCOO((weights, np.array([[1, 1], [0, 0]])), shape=(2, 2))
        x0, plane = {"a": 2.0, "b": np.array([2.0])}, Affine([1.0, 1.0], 0.0)
        return nearest_point(x0, plane, jaxsip.Hybrid(fallback=False), metric=metric).x["a"]

    # With the weights (v, u) on (b, a), a = 2 - 4 v / (u + v).
    value, slopes = jax.jit(jax.value_and_grad(first))(np.array([1.0, 3.0]))
    assert_allclose([value, *slopes], [1, -3 / 4, 1 / 4], atol=1e-8)


def test_a_sparse_metric_with_entries_beside_its_diagonal_is_the_whole_matrix():
    metric = scipy.sparse.csr_array([[2.0, 1.0], [1.0, 2.0]])
    assert_solved(nearest_point([2.0, 0.0], Box(-9.0, [0.0, 9.0]), metric=metric), [0, 1])
