"""Work on the host's cores. No public call shows how many threads it takes."""

import threading

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from jsetclass._engine import _cores, side_by_side


@pytest.mark.parametrize(("outer", "inner"), [(1, 4), (2, 2), (4, 1), (9, 1)])
def test_a_map_within_a_map_takes_its_share_of_the_cores(monkeypatch, outer, inner):
    monkeypatch.setattr(_cores, "cores", lambda: 4)

    def threads_used(_):
        all_have_begun = threading.Barrier(inner, timeout=60)

        def thread(_):
            all_have_begun.wait()
            return threading.get_ident()

        return len(set(side_by_side(thread, range(4 * inner))))

    assert list(side_by_side(threads_used, range(outer))) == [inner] * outer


def blas_threads(_=None):
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_blas_has_one_thread_within_maps_and_its_own_again_after_they_overlap():
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        first, second = (side_by_side(blas_threads, range(9), workers=2) for _ in range(2))
        seen = [next(first), next(second), *first, *second]
        assert all(own <= {1} for own in seen)
        assert blas_threads() == before
