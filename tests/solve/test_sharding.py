"""More than one device. The programs run in processes of their own, which can simulate them."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

PROGRAM = Path(__file__).with_name("sharded_program.py")


def run_together(*argument_lists):
    processes = [
        subprocess.Popen(
            [sys.executable, PROGRAM, *map(str, arguments)],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            env=os.environ | {"PYTHONPATH": str(PROGRAM.parents[1])},
        )
        for arguments in argument_lists
    ]
    try:
        return [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()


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
def test_four_devices(case):
    (output,) = run_together([case])
    assert "passed" in output, output


def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    for output in run_together(*(["two_processes", port, index] for index in range(2))):
        assert "passed" in output, output
