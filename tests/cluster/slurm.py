"""Run the manual's SLURM example on a real queue of one node, and cancel jobs midway.

Run as root, with Debian's slurmctld, slurmd, slurm-client and munge, and with dask-jobqueue:

    python -m tests.cluster.slurm

It starts daemons of its own, bound to loopback, in a temporary folder, and stops them at the end.
First one of two worker jobs is cancelled, and the write must still end. Then the job that holds the
client is cancelled: no output may appear, and a second attempt must keep the finished chunks.
"""

import os
import secrets
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import xarray as xr

import gridemos

CONFIGURATION = """\
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
KillWait=5
NodeName={host} NodeAddr=127.0.0.1 CPUs=8 RealMemory=16000 State=UNKNOWN
PartitionName=all Nodes=ALL Default=YES State=UP
"""


def calibrate(output):
    """The manual's example, with two small jobs, on loopback."""
    from dask.distributed import Client
    from dask_jobqueue import SLURMCluster

    with SLURMCluster(
        cores=1,
        processes=1,
        memory="2GB",
        walltime="00:10:00",
        death_timeout=20,
        scheduler_options={"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"},
        worker_extra_args=["--host 127.0.0.1", "--no-dashboard", "--dashboard-address 127.0.0.1:0"],
    ) as cluster:
        cluster.scale(jobs=2)
        with Client(cluster) as client:
            client.wait_for_workers(2, timeout=300)
            forecast = gridemos.open_forecast("forecast.zarr")
            observations = gridemos.open_observations("analyses.zarr")
            gridemos.write(forecast.emos.calibrate(observations), output, resume=True)


def run(*words):
    return subprocess.run(words, check=True, capture_output=True, text=True).stdout.strip()


def wait_until(condition, what, seconds=400):
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            sys.exit(f"Gave up waiting until {what}.")
        time.sleep(0.1)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def jobs(name=None):
    return run("squeue", "--noheader", "--format=%i", *([f"--name={name}"] if name else [])).split()


@contextmanager
def queue(folder):
    host = socket.gethostname().partition(".")[0]
    if not socket.gethostbyname(host).startswith("127."):
        sys.exit(f"SLURM binds to the address of {host}, which is not a loopback address here.")
    folder.chmod(0o755)
    (folder / "munge.key").touch(0o600)
    (folder / "munge.key").write_bytes(secrets.token_bytes(128))
    text = CONFIGURATION.format(host=host, folder=folder, ports=[free_port(), free_port()])
    (folder / "slurm.conf").write_text(text)
    os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
    munge = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
    with ExitStack() as stack:

        def start(*words):
            log = stack.enter_context(open(folder / f"{words[0]}.log", "w"))
            daemon = stack.enter_context(subprocess.Popen(words, stdout=log, stderr=log))
            stack.callback(daemon.terminate)

        start("munged", "--foreground", f"--socket={folder}/munge.socket", *munge)
        wait_until((folder / "munge.socket").exists, "munged starts", 20)
        start("slurmctld", "-D")
        start("slurmd", "-D")
        wait_until(lambda: run("sinfo", "--noheader", "--format=%T") == "idle", "SLURM starts", 60)
        try:
            yield
        finally:
            for job in jobs():
                run("scancel", job)
            wait_until(lambda: not jobs(), "the queue is empty", 60)


def submit(output):
    command = f"{sys.executable} {Path(__file__).resolve()} {output}"
    return run("sbatch", "--parsable", "--job-name=client", f"--wrap={command}")


def staged(output):
    """The time of change of each chunk of one variable in the staging folder."""
    chunks = Path(f".{output}.unfinished").glob("job-*/tn_scale/[0-9]*")
    return {path.name: path.stat().st_mtime_ns for path in chunks}


def finish(output, expected):
    wait_until(lambda: not jobs("client"), "the client ends")
    xr.testing.assert_equal(gridemos.open_result(output), expected)
    assert not Path(f".{output}.unfinished").exists()
    wait_until(lambda: not jobs(), "the workers end", 60)


def cancel_a_worker(expected):
    submit("first.zarr")
    wait_until(lambda: staged("first.zarr") or not jobs("client"), "a chunk is written")
    run("scancel", jobs("dask-worker")[0])
    done = len(staged("first.zarr"))
    finish("first.zarr", expected)
    total = len(list(Path("first.zarr/tn_scale").glob("[0-9]*")))
    assert 0 < done < total
    print(f"A worker job was cancelled after {done} of {total} chunks. The result is right.")


def cancel_the_client(expected):
    client = submit("second.zarr")
    wait_until(lambda: staged("second.zarr") or not jobs("client"), "a chunk is written")
    run("scancel", client)
    cancelled = time.monotonic()
    wait_until(lambda: not jobs(), "the workers end by themselves")
    seconds = time.monotonic() - cancelled
    print(f"The client was cancelled. Its workers ended {seconds:.0f} s later.")
    before = staged("second.zarr")
    assert before
    assert not Path("second.zarr").exists()
    submit("second.zarr")
    finish("second.zarr", expected)
    after = {name: Path("second.zarr/tn_scale", name).stat().st_mtime_ns for name in before}
    assert after == before
    print(f"The next attempt kept {len(before)} chunk(s). The result is right.")


def main():
    forecast, analyses = gridemos.datasets.synthetic_grid(shape=(120, 120), days=60, members=3)
    with tempfile.TemporaryDirectory() as name:
        os.chdir(name)
        gridemos.write(forecast.chunk(latitude=5), "forecast.zarr")
        gridemos.write(analyses.chunk(latitude=5), "analyses.zarr")
        expected = forecast.emos.calibrate(analyses)
        try:
            with queue(Path(name)):
                print(run("sinfo", "--version"))
                cancel_a_worker(expected)
                cancel_the_client(expected)
        except BaseException:
            for log in [*Path().glob("*.log"), *Path().glob("slurm-*.out")]:
                print(f"--- {log}", *log.read_text().splitlines()[-15:], sep="\n")
            raise


if __name__ == "__main__":
    calibrate(sys.argv[1]) if sys.argv[1:] else main()
