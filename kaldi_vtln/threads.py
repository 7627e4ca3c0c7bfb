"""Holding BLAS to one thread. Our matrices are small, so more would only spin, and crowd other jobs."""

import os

_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_replaced: dict[str, str | None] = {}


def limit_threads() -> None:
    """Set the environment so that BLAS starts one thread. This has no effect once numpy is loaded."""
    _replaced.update({name: os.environ.get(name) for name in _VARIABLES})
    os.environ.update(dict.fromkeys(_VARIABLES, "1"))


def users_environment() -> dict[str, str]:
    """Give the environment as it was before `limit_threads`, for running a program that is not ours."""
    return {name: value for name, value in {**os.environ, **_replaced}.items() if value is not None}
