"""Oversized or masked input is refused, and a call behaves well among threads and signals."""

import signal
import threading
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsip
from jaxsip._batching import threads
from jaxsip._linalg import ordering

HUGE = np.broadcast_to(np.int8(1), (16_000, 16_000))
MASKED = np.ma.masked_equal([1.0, -999.0], -999.0)


@pytest.mark.parametrize(
    "call",
    [
        lambda: jaxsip.Quadratic(HUGE),
        lambda: jaxsip.LeastSquares(HUGE, 0.0),
        lambda: jaxsip.Halfspaces(HUGE, 0.0),
        lambda: jaxsip.Preimage(HUGE, jaxsip.Ball(0, 1)),
        lambda: jaxsip.Ellipsoid(0.0, HUGE),
        lambda: jaxsip.nearest_point(np.zeros(16_000), jaxsip.Ball(0, 1), metric=HUGE),
    ],
)
def test_a_dense_matrix_past_the_limit_is_refused_before_it_is_copied(call):
    tracemalloc.start()
    with pytest.raises(ValueError, match="past the limit of 250,000,000"):
        call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1 << 24


def test_a_round_of_eliminations_past_the_limit_is_refused_before_it_fills_in(monkeypatch):
    monkeypatch.setattr(ordering, "_removed", None)
    star = np.c_[np.zeros(100, int), np.arange(1, 101)]
    with pytest.raises(ordering.TooMuchFill, match="5100"):
        ordering.eliminate(101, star, np.array([0]), 1000)


@pytest.mark.parametrize(
    "call",
    [
        lambda: jaxsip.nearest_point(MASKED, jaxsip.Ball(0, 1)),
        lambda: jaxsip.Box(MASKED, 2.0),
        lambda: jaxsip.Halfspaces([MASKED, MASKED], 1.0),
        lambda: jaxsip.LeastSquares(np.eye(2), MASKED),
        lambda: jaxsip.Linear({"prices": MASKED}),
        lambda: jaxsip.Ball(0.0, np.ma.masked),
        lambda: jaxsip.batch(jaxsip.Ball(0, 1).project)(MASKED[None]),
    ],
)
def test_masked_entries_are_refused(call):
    with pytest.raises(ValueError, match="masked"):
        call()


def test_a_masked_array_with_nothing_masked_is_its_numbers():
    assert_allclose(jaxsip.Box(np.ma.array([1.0, 2.0]), 3.0).project([0.0, 0.0]), [1, 2])


def test_threads_that_make_the_same_first_call_share_its_compilation(compilations):
    def call(_):
        barrier.wait()
        return jaxsip.batch(lambda x: jnp.linalg.matrix_power(jnp.cos(x), 37))(np.ones((9, 1, 1)))

    barrier = threading.Barrier(4)
    with compilations() as names, ThreadPoolExecutor(4) as pool:
        assert_allclose(list(pool.map(call, range(4))), np.cos(1) ** 37)
    assert sum("run_some" in name for name in names) == 1


def test_ctrl_c_ends_a_batch_within_a_block(monkeypatch):
    monkeypatch.setattr(threads, "_SECONDS_PER_CALL", 0.0)
    put, done = threads._HostStore.put, []

    def interrupted(store, group, rows, results):
        put(store, group, rows, results)
        done.append(rows.stop - rows.start)
        if threading.current_thread() is threading.main_thread():
            signal.raise_signal(signal.SIGINT)
        # The other threads must not finish the batch before this one has had a turn.
        time.sleep(0.05)

    monkeypatch.setattr(threads._HostStore, "put", interrupted)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            jaxsip.batch(jnp.sin, chunk_size=2)(np.ones(100_000))
    finally:
        signal.signal(signal.SIGINT, handler)
    assert 0 < sum(done) < 1000


def test_blocks_that_are_cut_into_calls_give_every_result(monkeypatch):
    monkeypatch.setattr(threads, "_SECONDS_PER_CALL", 0.0)
    starts = np.arange(103.0)
    assert_allclose(jax.device_get(jaxsip.batch(jnp.sin, chunk_size=4)(starts)), np.sin(starts))
