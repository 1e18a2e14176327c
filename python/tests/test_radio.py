"""The live server and device on the virtual radio, in a process that has no network."""

import os
import subprocess
import sys

import pytest
from conftest import PROJECT

import aircomp

DEVICE = """
import aircomp, numpy as np, sys
values = np.random.default_rng(int(sys.argv[1])).random((8, 5))
with aircomp.Device("virtual-device", (row for row in values), by_round=True) as device:
    print(flush=True)
    assert [(own.round, own.status) for own in device] == [(number, "sent") for number in range(8)]
"""
SERVER = f"""
import aircomp, numpy as np, subprocess, sys
devices = [subprocess.Popen([sys.executable, "-c", {DEVICE!r}, seed], stdout=subprocess.PIPE) for seed in "012"]
[device.stdout.readline() for device in devices]
with aircomp.Server("virtual-server", dimension=5, rounds=8) as server:
    rounds = list(server)
assert [(own.status, own.devices) for own in rounds] == [("ok", 3)] * 8 and server.summary["ok"] == 8, rounds
truth = np.mean([np.random.default_rng(seed).random((8, 5)) for seed in range(3)], axis=0)
assert np.abs([own.mean for own in rounds] - truth).max() < 0.04
assert [device.wait() for device in devices] == [0, 0, 0]
"""


@pytest.mark.skipif(not aircomp.HAS_RADIOS, reason="built without radios")
def test_a_server_hears_three_devices(tmp_path):
    subprocess.run([PROJECT / "virtual-radio/build.sh", tmp_path], check=True)
    # With another root, no installed driver is loaded.
    variables = {"SOAPY_SDR_ROOT": tmp_path, "SOAPY_SDR_PLUGIN_PATH": tmp_path, "VIRTUAL_RADIO_AIR": tmp_path / "air"}
    isolated = ["unshare", "--map-root-user", "--net", "--pid", "--fork", "--kill-child"]
    subprocess.run([*isolated, sys.executable, "-c", SERVER], env={**os.environ, **variables}, check=True, timeout=120)
