"""The live page, in headless Chromium and over plain HTTP."""

import http.client
import os
import shutil
import signal
import socket
from pathlib import Path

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


def window(width):
    return {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}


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
        parts = ["All 6 rounds can be trusted", "value 0", "value 3", "Means of round 5", "Spectrum"]
        parts += ["Level of each antenna", "no full scale", "Devices heard in round 5"]
        for words in parts:
            wait_for(words)
        text = browser.find_element(By.TAG_NAME, "body").text
        assert sorted(parts, key=text.index) == parts and "value 4" not in text and "dBFS" not in text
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


def test_the_means_have_the_users_names_as_text_and_a_table_stays_scrolled(start, browser):
    rows = "1,0.25,0.5\n" * 2000
    Path("a.csv").write_text("weight,<img src=x>,rain & snow\n" + rows)
    Path("b.csv").write_text("weight,rain & snow,<img src=x>\n" + rows.replace("0.25", "7"))
    # Its output is more than a pipe holds, so the run waits for the browser.
    run = start("simulate --values a.csv b.csv --weighted --antennas 2 --seed 1 --web --json")
    browser.get(f"http://{address_of(run)}/")
    WebDriverWait(browser, 60).until(lambda _: "were clamped" in browser.find_element(By.TAG_NAME, "body").text)
    titles, headings, images = browser.execute_script(
        """const texts = selector => [...document.querySelectorAll(selector)].map(own => own.textContent.trim());
        return [texts("svg text:first-of-type"), texts(".rounds th"), texts("img")]"""
    )
    assert titles[:2] == headings[2:4] == ["<img src=x>", "rain & snow"] and headings[4] == "devices" and not images
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", window(400))
    table = "document.querySelector('.rounds .scrolls')"
    browser.execute_script(f"{table}.scrollLeft = 50; {table}.id = 'before'")
    WebDriverWait(browser, 60).until(lambda _: not browser.find_elements(By.ID, "before"))
    assert browser.execute_script(f"return {table}.scrollLeft") == 50


@pytest.mark.parametrize("width", [400, 1400])
def test_only_reasons_wrap_in_the_report_and_it_fits_the_window(start, browser, width):
    start("simulate --rounds 8 --devices 4 --antennas 2 --air ideal --dimension 6 --snr-db 3 --seed 1 --record run").finish()
    start("inspect run --report run.html").finish()
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", window(width))
    browser.get(Path("run.html").resolve().as_uri())
    lines = browser.execute_script(
        """return [...document.querySelectorAll(".rounds td:not(:last-child)")].map(cell => {
            const range = document.createRange();
            range.selectNodeContents(cell);
            return range.getClientRects().length;
        })"""
    )
    assert max(lines) == 1 and browser.execute_script("return document.documentElement.scrollWidth") <= width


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
