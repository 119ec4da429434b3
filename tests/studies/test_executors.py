import asyncio
import logging.handlers
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from unittest.mock import Mock

import pandas as pd
import pytest
from click.testing import CliRunner

import msmjax as msm
from msmjax._cli import main
from msmjax._studies import executors
from msmjax._studies.checkpoint import Checkpoint
from tests.studies.cases import SCENARIO, assert_same, python, study
from tests.studies.test_commands import FILE

BOOTSTRAP = {"s": 100, "times": [400], "n_boot": 63, "chunk_size": 8}


def test_a_concurrent_futures_executor(plain):
    with ThreadPoolExecutor(3) as pool:
        assert_same(study(executor=pool), plain)


@pytest.mark.skipif(os.name != "posix", reason="needs fork")
def test_a_forking_executor_is_refused():
    with (
        ProcessPoolExecutor(mp_context=multiprocessing.get_context("fork")) as pool,
        pytest.raises(ValueError, match="spawn"),
    ):
        study(executor=pool)


@pytest.mark.usefixtures("children_share_programs")
def test_several_devices_share_a_study_and_a_bootstrap(plain):
    code = f"""
import jax, pickle
from msmjax._inference.fast import scanned_bootstrap
from msmjax._studies import swept_chunk

def watch(module, name):
    program, used = getattr(module, name), set()
    def watched(*args, **options):
        found = program(*args, **options)
        used.update(device.id for device in jax.tree.leaves(found)[0].devices())
        return found
    setattr(module, name, watched)
    return used

used = watch(swept_chunk, "_add_up"), watch(scanned_bootstrap, "scan_page")
fit = msm.transition_probabilities(msm.datasets.heart(), **{BOOTSTRAP})
sys.stdout.buffer.write(pickle.dumps((study(), fit.to_frame(), used)))
"""
    with python(code, JAX_NUM_CPU_DEVICES="2", JAX_PLATFORMS="cpu") as process:
        found, frame, used = pd.read_pickle(process.stdout)
    assert used == ({0, 1}, {0, 1})
    assert_same(found, plain)
    expected = msm.transition_probabilities(msm.datasets.heart(), **BOOTSTRAP).to_frame()
    pd.testing.assert_frame_equal(frame, expected, rtol=0, atol=1e-12)


@pytest.mark.usefixtures("children_share_programs")
def test_a_dask_cluster_and_the_loss_of_a_worker(plain, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        host="127.0.0.1",
        n_workers=2,
        threads_per_worker=1,
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        worker_dashboard_address=None,
        silence_logs=50,
    )
    with cluster, distributed.Client(cluster) as client:
        assert_same(study(executor=client), plain)
        done = client.run(lambda dask_worker: dask_worker.state.executed_count)
        assert len(done) == 2
        assert min(done.values()) > 0

        (tmp_path / "study.toml").write_text(FILE)
        command = ["study", str(tmp_path / "study.toml"), "--format", "csv"]
        result = CliRunner().invoke(main, [*command, "--scheduler", cluster.scheduler_address])
        assert result.exit_code == 0, result.output
        now = client.run(lambda dask_worker: dask_worker.state.executed_count)
        assert sum(now.values()) == sum(done.values()) + 12

        workers, save = client.run(os.getpid), Checkpoint.save
        victims = [next(iter(workers.values()))]

        def save_and_kill(*chunk):
            while victims:
                os.kill(victims.pop(), getattr(signal, "SIGKILL", signal.SIGTERM))
            save(*chunk)

        # With few chunks submitted at once, the kill comes part of the way through.
        monkeypatch.setattr(executors, "_LEAST_WAITING", 1)
        monkeypatch.setattr(Checkpoint, "save", save_and_kill)
        found = study(replicates=240, executor=client, checkpoint=tmp_path / "chunks")
        assert next(iter(workers)) not in client.nthreads()
    assert_same(found, study(replicates=240))


def test_an_interruption_drops_the_rest(plain, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    before = set(threading.enumerate())
    monkeypatch.setattr(Checkpoint, "save", interrupt)
    with pytest.raises(KeyboardInterrupt):
        study(replicates=100_000, checkpoint=tmp_path)
    for thread in set(threading.enumerate()) - before:
        thread.join(60)
        assert not thread.is_alive()


@pytest.mark.parametrize("closed_between_attempts", [False, True])
def test_a_scheduler_that_dies_gives_one_line_and_the_study_resumes(
    plain, tmp_path, monkeypatch, closed_between_attempts
):
    distributed = pytest.importorskip("distributed")
    (tmp_path / "study.toml").write_text(FILE)
    folder, save = tmp_path / "chunks", Checkpoint.save
    # The scheduler is a process of its own, and the worker shares this one's compiled programs.
    with _scheduler() as (scheduler, address), _worker(address), _logged() as records:

        def save_and_kill(*chunk):
            save(*chunk)
            if closed_between_attempts:
                patch.setattr(distributed.Client, "_ensure_connected", Mock(side_effect=OSError))
            scheduler.kill()
            scheduler.wait()

        with monkeypatch.context() as patch:
            patch.setattr(executors, "_LEAST_WAITING", 1)
            patch.setattr(Checkpoint, "save", save_and_kill)
            where = ["--scheduler", address, "--checkpoint", str(folder)]
            result = CliRunner().invoke(main, ["study", str(tmp_path / "study.toml"), *where])
    assert (result.exit_code, records) == (1, [])
    assert result.stderr == (
        "Error: The Dask scheduler stopped or cannot be reached. Finished chunks are kept in "
        f"{folder}: run the same study again to resume it.\n"
    )
    kept = {path: path.stat().st_mtime_ns for path in folder.glob("*.npz")}
    assert 0 < len(kept) < 12
    again = CliRunner().invoke(main, ["study", str(tmp_path / "study.toml"), *where[2:]])
    assert again.stdout == f"{plain!r}\n"
    assert kept == {path: path.stat().st_mtime_ns for path in kept}


@contextmanager
def _scheduler():
    code = """
import asyncio, distributed
async def serve():
    local = {"host": "127.0.0.1", "port": 0, "dashboard_address": "127.0.0.1:0"}
    async with distributed.Scheduler(dashboard=False, **local) as scheduler:
        print(scheduler.address, flush=True)
        await scheduler.finished()
asyncio.run(serve())
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as process:
        try:
            yield process, process.stdout.readline().strip()
        finally:
            process.kill()


@contextmanager
def _worker(address):
    from distributed import Worker

    async def work():
        local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        async with Worker(address, nthreads=1, memory_limit=0, **local) as worker:
            await worker.finished()

    thread = threading.Thread(target=asyncio.run, args=[work()], daemon=True)
    thread.start()
    yield
    thread.join(60)


@contextmanager
def _logged():
    """What Dask's client would print."""
    handler = logging.handlers.BufferingHandler(1000)
    handler.setLevel(logging.WARNING)
    loggers = [logging.getLogger(name) for name in ("distributed.client", "tornado.application")]
    for logger in loggers:
        logger.addHandler(handler)
    try:
        yield handler.buffer
    finally:
        for logger in loggers:
            logger.removeHandler(handler)


def test_a_broken_pool_says_that_nothing_is_kept_without_a_checkpoint():
    spawn = multiprocessing.get_context("spawn")
    with (
        ProcessPoolExecutor(1, spawn, initializer=os._exit, initargs=(1,)) as pool,
        pytest.raises(BrokenProcessPool, match=r"^A worker.*Nothing is kept.*checkpoint=FOLDER"),
    ):
        study(executor=pool)


def test_an_error_of_the_study_itself_passes_as_it_is(monkeypatch):
    def fail(*_):
        raise ConnectionError("my own")

    monkeypatch.setattr(executors, "run_chunk", fail)
    with ThreadPoolExecutor(1) as pool, pytest.raises(ConnectionError, match=r"^my own$"):
        study(executor=pool)


def test_code_that_cannot_reach_other_processes_is_refused():
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context) as pool, pytest.raises(ValueError, match="with def at"):
        study(lambda key, n: SCENARIO.draw(key, n), executor=pool)
