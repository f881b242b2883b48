import pytest
from molecules import plain
from threadpoolctl import threadpool_info

import pyscf.neo_arh  # noqa: F401
from pyscf import lib, scf
from pyscf.neo_arh.integrals import resources


def blas_threads():
    return {library["num_threads"] for library in resources.threaded_blas().info()}


def test_thread_settings_are_left_as_found():
    if not blas_threads():
        pytest.skip("NumPy's BLAS has no threads of its own")
    during = []

    def interrupt(envs):
        during.extend([blas_threads(), lib.num_threads()])
        raise KeyboardInterrupt

    with resources.threaded_blas().limit(limits=2), lib.with_omp_threads(2):
        before = threadpool_info()
        with pytest.raises(KeyboardInterrupt):
            scf.RHF(plain()).arh().run(callback=interrupt)
        assert during == [{1}, 2] and blas_threads() == {2}
        assert all(library in threadpool_info() for library in before)
