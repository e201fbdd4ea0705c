"""More than one device. The programs run in processes of their own, which can simulate them."""

import contextlib
import itertools
import os
import socket
import subprocess
import sys
import threading
from pathlib import Path

import pytest

PROGRAM = Path(__file__).with_name("sharded_program.py")
SECONDS = 300  # for one case


@contextlib.contextmanager
def started(*arguments):
    with subprocess.Popen(
        [sys.executable, "-u", PROGRAM, *map(str, arguments)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        env=os.environ | {"PYTHONPATH": str(PROGRAM.parents[1])},
    ) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.fixture(scope="module")
def four_devices():
    """One process runs all cases, so that they share what it has traced and compiled."""
    with started() as process:
        yield process


@pytest.mark.parametrize(
    "case",
    [
        "fit_on_a_mesh",
        "sqp_on_a_mesh",
        "sqp_with_a_bad_member",
        "factors_on_a_mesh",
        "each_device_alone",
        "under_shard_map",
        "closed_loops_under_shard_map",
        "a_failure_raises",
        "one_of_two_axes",
        "horizon",
        "nonlinear_under_jit",
        "nonlinear_under_shard_map",
        pytest.param("sums_across_devices", marks=pytest.mark.quick),
    ],
)
def test_four_devices(case, four_devices):
    print(case, file=four_devices.stdin, flush=True)
    deadline = threading.Timer(SECONDS, four_devices.kill)
    deadline.daemon = True
    deadline.start()
    output = "".join(itertools.takewhile(lambda line: line != "end\n", four_devices.stdout))
    deadline.cancel()
    assert f"{case} passed" in output, output


def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with started(port, 0) as first, started(port, 1) as second:
        for process in first, second:
            output = process.communicate(timeout=SECONDS)[0]
            assert "two_processes passed" in output, output
