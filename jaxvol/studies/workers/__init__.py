"""Where a study's chunks run: on local threads, on an executor or on a Dask cluster.

``open_pool`` chooses a ``Pool``, which takes chunks from a ``Backlog`` as its workers have room for
them. Start reading at ``pool``. A job goes to another process as a ``Parcel``.
"""

from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import closing, contextmanager

from jaxvol.errors import InputError, shown
from jaxvol.runtime import threads
from jaxvol.studies.job import Job
from jaxvol.studies.workers.dask_cluster import DaskClient, DaskPool
from jaxvol.studies.workers.executors import ExecutorPool, RemotePool
from jaxvol.studies.workers.pool import LocalPool, Pool

ExecutorLike = Executor | DaskClient


@contextmanager
def open_pool(job: Job, executor: object) -> Iterator[Pool]:
    """Check the user's ``executor``, and yield the pool that runs a job's chunks on it."""
    if executor is None:
        with threads.local_pool(job.local_workers()) as submit:
            yield LocalPool(job, submit)
    elif isinstance(executor, DaskClient):
        with closing(DaskPool(job, executor)) as pool:
            yield pool
    elif isinstance(executor, ThreadPoolExecutor):
        yield ExecutorPool(job, executor)
    elif isinstance(executor, Executor):
        yield RemotePool(job, executor)
    else:
        raise InputError(
            f"executor must be a concurrent.futures executor or a Dask client; "
            f"got {shown(executor)}."
        )
