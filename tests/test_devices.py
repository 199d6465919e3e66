"""Sharded equals unsharded. The number of devices is fixed at start-up, hence the subprocesses."""

import os
import pathlib
import socket
import subprocess
import sys

ROOT = pathlib.Path(__file__).parent.parent


def check_processes(folder, *arguments):
    environment = os.environ | {
        "PYTHONPATH": str(ROOT),
        "XLA_FLAGS": "--xla_backend_optimization_level=0",
    }
    processes = [
        subprocess.Popen(
            [sys.executable, ROOT / "tests" / "sharded_fits.py", *own],
            cwd=folder,
            env=environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        for own in arguments
    ]
    try:
        for process in processes:
            output = process.communicate(timeout=300)[0]
            assert process.returncode == 0 and "equal" in output, output
    finally:
        for process in processes:
            process.kill()
            process.communicate()


def test_four_devices(tmp_path):
    check_processes(tmp_path, [])


def test_two_processes(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    check_processes(tmp_path, [address, "0"], [address, "1"])
