"""The live page, in headless Chromium and over plain HTTP."""

import http.client
import os
import shutil
import signal
import socket

import numpy as np
import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.support.wait import WebDriverWait


def address_of(command):
    return command.process.stderr.readline().removeprefix("live view: http://").strip("/\n")


def request(address, method="GET", path="/", host=None):
    connection = http.client.HTTPConnection(address, timeout=60)
    connection.request(method, path, headers={"Host": host or address})
    return connection.getresponse()


@pytest.fixture
def browser():
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    flags = ["--headless", "--disable-gpu", "--disable-background-networking", "--disable-component-update"]
    for flag in flags + ["--no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as browser:
        yield browser


def test_the_page_follows_a_stream_shows_clipping_and_loads_nothing_from_elsewhere(start, recorded, browser):
    def wait_for(words):
        WebDriverWait(browser, 60).until(lambda _: words in browser.find_element(By.TAG_NAME, "body").text)

    samples = recorded[1]
    os.mkfifo("<b>pipe")
    replay = start("replay <b>pipe --format cf32 --antennas 2 --devices 2 --web --capture-rate 1e6")
    with open("<b>pipe", "wb", buffering=0) as pipe:
        pipe.write(samples.tobytes())
        address = address_of(replay)
        browser.get(f"http://{address}/")
        wait_for("6 rounds: 6 ok")
        for words in ["Spectrum", "Level of each antenna", "Devices heard in round 5", "Means of round 5"]:
            wait_for(words)
        assert browser.find_element(By.TAG_NAME, "h1").text == "aircomp replay <b>pipe"
        clipped = samples.copy()
        clipped[:, 1] = np.clip(8 * clipped[:, 1].copy().view(np.float32), -1, 1).view(np.complex64)
        pipe.write(clipped.tobytes())
        wait_for("Antenna 1: clipping; lower the receive gain")
    wait_for("no longer answers")
    wait_for("The run has ended. 12 rounds")
    loaded = browser.execute_script("return performance.getEntriesByType('resource').map(entry => entry.name)")
    assert loaded and all(url.startswith(f"http://{address}/") for url in loaded)
    replay.finish()


def test_it_only_reads_and_only_for_its_own_host(start):
    run = start("simulate --rounds 4000000000 --seed 1 --web --json")
    address = address_of(run)
    assert address.startswith("127.0.0.1:") and "default-src 'none'" in request(address).getheader(
        "Content-Security-Policy"
    )
    hosts = ["localhost:9", "[::1]", "example.invalid", "127.0.0.1.example.invalid", "192.0.2.1"]
    assert [request(address, host=host).status for host in hosts] == [200, 200, 403, 403, 403]
    assert [request(address, *own).status for own in [("POST", "/"), ("GET", "/../Cargo.toml")]] == [405, 404]
    start(f"simulate --web-address {address}").finish(1, "cannot listen")
    run.process.stdout.readline()
    run.process.send_signal(signal.SIGINT)
    run.finish()


def test_browsers_that_never_read_cost_no_round(start):
    flags = "simulate --rounds 80 --devices 3 --seed 1 --json"
    # Its output is more than a pipe holds, so the run is still going when the browsers come.
    run = start(f"{flags} --web")
    host, port = address_of(run).split(":")
    clients = [socket.create_connection((host, int(port))) for _ in range(8)]
    for index, client in enumerate(clients):
        client.sendall(b"GET /view HTTP/1.1\r\nHost: localhost\r\n\r\n" * 300 if index % 2 else b"GET / HT")
    assert run.finish().stdout == start(flags).finish().stdout
    for client in clients:
        client.close()
