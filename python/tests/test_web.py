"""The page, live and saved, in headless Chromium and over plain HTTP."""

import http.client
import os
import re
import shutil
import signal
import socket
import subprocess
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


def text_of(browser, selector="body"):
    return browser.execute_script("return document.querySelector(arguments[0]).innerText", selector)


def texts_of(browser, selector):
    return browser.execute_script("return [...document.querySelectorAll(arguments[0])].map(own => own.textContent.trim())", selector)


def wait_for(browser, words, selector="body"):
    WebDriverWait(browser, 60, 0.1).until(lambda _: words in text_of(browser, selector), words)


def open_report(browser, start, arguments):
    start(f"inspect {arguments} --report run.html --force").finish()
    browser.get(Path("run.html").resolve().as_uri())
    return text_of(browser)


def is_green(browser):
    colour = browser.execute_script("return getComputedStyle(document.querySelector('.verdict')).backgroundColor")
    red, green, blue = map(int, re.findall(r"\d+", colour))
    return green > red + 5 and green > blue


@pytest.fixture
def browser(chromium):
    chromium.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", window(1400))
    chromium.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": []})
    yield chromium
    chromium.get("about:blank")


@pytest.fixture(scope="module")
def chromium():
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    flags = ["--headless", "--disable-gpu", "--disable-background-networking", "--disable-component-update"]
    for flag in flags + ["--no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as browser:
        yield browser


def test_the_page_follows_a_stream_shows_clipping_and_loads_nothing_from_elsewhere(start, recorded, browser):
    samples = recorded[1]
    os.mkfifo("<b>pipe")
    replay = start("replay <b>pipe --format cf32 --antennas 2 --devices 2 --web --capture-rate 1e6")
    with open("<b>pipe", "wb", buffering=0) as pipe:
        pipe.write(samples.tobytes())
        address = address_of(replay)
        browser.get(f"http://{address}/")
        wait_for(browser, "6 rounds: 6 ok")
        parts = ["All 6 rounds can be trusted", "value 0", "value 3", "Means of round 5", "Spectrum"]
        parts += ["Level of each antenna", "no full scale", "Devices heard in round 5"]
        for words in parts:
            wait_for(browser, words)
        text = text_of(browser)
        assert sorted(parts, key=text.index) == parts and "value 4" not in text and "dBFS" not in text
        assert browser.find_element(By.TAG_NAME, "h1").text == "aircomp replay <b>pipe"
        clipped = samples.copy()
        clipped[:, 1] = np.clip(8 * clipped[:, 1].copy().view(np.float32), -1, 1).view(np.complex64)
        pipe.write(clipped.tobytes())
        wait_for(browser, "Antenna 1: clipping; lower the receive gain")
    wait_for(browser, "The run has ended. 12 rounds")
    loaded = browser.execute_script("return performance.getEntriesByType('resource').map(entry => entry.name)")
    assert loaded and all(url.startswith(f"http://{address}/") for url in loaded)
    replay.finish()


@pytest.fixture
def piped(start, recorded, browser):
    """A replay of a pipe that has had six rounds and stays open, with its page."""
    replay = start("replay - --format cf32 --antennas 2 --devices 2 --web --capture-rate 1e6", stdin=subprocess.PIPE)

    def feed(samples=recorded[1]):
        replay.process.stdin.buffer.write(samples.tobytes())
        replay.process.stdin.flush()

    feed()
    address = address_of(replay)
    browser.get(f"http://{address}/")
    wait_for(browser, "6 rounds: 6 ok", "#state")
    return replay, feed, address


def test_a_run_that_stalls_is_suspended_or_is_killed_says_so_wherever_the_page_is_scrolled(piped, start, browser):
    replay, feed, address = piped
    browser.execute_script("scrollTo(0, 1e5)")
    wait_for(browser, "Stalled: no round has come", "#state")
    assert not is_green(browser)
    feed()
    wait_for(browser, "Running. 12 rounds: 12 ok", "#state")
    assert is_green(browser) and "round 0 comes again" in text_of(browser)
    replay.process.send_signal(signal.SIGSTOP)
    wait_for(browser, "Stopped: aircomp no longer answers", "#state")
    replay.process.send_signal(signal.SIGCONT)
    wait_for(browser, "Stalled", "#state")
    replay.process.kill()
    wait_for(browser, "killed or suspended. 12 rounds: 12 ok", "#state")
    place = browser.execute_script("return [scrollY, document.getElementById('state').getBoundingClientRect().top]")
    assert place[0] > 500 and place[1] == 0 and not is_green(browser)

    start(f"simulate --rounds 4000000000 --seed 1 --json --web-address {address}")
    wait_for(browser, "aircomp simulate: 10 devices", "h1")
    assert browser.title.startswith("aircomp simulate") and "no longer answers" not in text_of(browser)


def test_ctrl_c_leaves_the_final_totals_on_the_page(piped, browser):
    replay, feed, _ = piped
    feed()
    replay.process.send_signal(signal.SIGINT)
    totals = replay.finish().stdout.splitlines()[-1]
    wait_for(browser, f"The run was stopped. {totals}", "#state")


def test_an_error_reaches_the_page(start, recorded, browser):
    replay = start("replay - --format cf32 --antennas 2 --web --capture-rate 1e6", stdin=subprocess.PIPE)
    replay.process.stdin.buffer.write(np.zeros((1 << 18, 2), np.complex64).tobytes())
    replay.process.stdin.flush()
    browser.get(f"http://{address_of(replay)}/")
    replay.finish(1)
    wait_for(browser, "ended early, in an error: no round was found", "#state")


def test_an_interrupted_report_says_that_it_is_partial(start, recorded, browser):
    recorded[1].tofile("long.cf32")
    # A hole of zeros, which takes no room and a long time to read.
    os.truncate("long.cf32", 1 << 36)
    inspection = start("inspect long.cf32 --antennas 2 --capture-rate 1e6 --offset 0 --report run.html")
    io = Path(f"/proc/{inspection.process.pid}/io")
    WebDriverWait(browser, 60, 0.05).until(lambda _: int(io.read_text().split()[1]) > 1 << 28)
    inspection.process.send_signal(signal.SIGINT)
    assert "This is partial" in inspection.finish(1, "interrupted before the end").stdout
    browser.get(Path("run.html").resolve().as_uri())
    assert "Partial: all 6 rounds so far can be trusted" in text_of(browser, ".verdict") and not is_green(browser)
    assert "covers the first" in text_of(browser, "#state")


def test_a_few_lost_rounds_among_many_are_listed_drawn_and_advised_on(start, browser):
    start("simulate --antennas 1 --devices 1 --snr-db 35 --air ideal --dimension 2 --rounds 640 --seed 1 --record run").finish()
    rounds = np.fromfile("run.sigmf-data", np.complex64).reshape(640, -1)
    lost = [1, 3, 5, 7, 9, 11, 13]
    rounds[lost] = 0
    rounds.tofile("run.sigmf-data")
    text = open_report(browser, start, "run")
    assert "7 of 640 rounds (1, 3, 5, 7, 9, 11, 13): no uplink was heard" in text and "check that the devices run" in text
    assert texts_of(browser, ".rounds tr.lost:not(.reason) td:first-child") == [str(own) for own in lost[::-1]]
    lines = browser.execute_script("return document.querySelector('figure').querySelectorAll('polyline[stroke=\"#D55E00\"]').length")
    # One more is the legend's.
    assert lines == len(lost) + 1


def test_the_verdict_gives_the_range_of_the_whole_run(start, browser):
    Path("a.csv").write_text("1.5\n" * 2 + "-3\n" + "0.5\n" * 3000)
    run = start("simulate --values a.csv --antennas 2 --seed 1 --web --json")
    browser.get(f"http://{address_of(run)}/")
    wait_for(browser, "Over the whole run, 3 values", ".verdict")
    verdict = text_of(browser, ".verdict")
    low, high = map(float, re.search(r"whole run.*--range (\S+),(\S+) would", verdict).groups())
    assert low <= -3 and high >= 1.5 and "(the figures are round 0's)" in verdict


def test_weak_samples_noise_and_echoes_get_their_own_names(start, recorded, browser):
    parts = recorded[1].view(np.float32)
    np.round(parts * 4.4 / abs(parts).max()).astype(np.int8).tofile("weak.cs8")
    text = open_report(browser, start, "weak.cs8 --antennas 2")
    assert "only a few of the converter's steps; raise the receive gain" in text and "clipping;" not in text
    np.random.default_rng(1).normal(0.01, 0.05, 400_000).astype(np.float32).tofile("noise.cf32")
    assert "the samples hold only noise" in open_report(browser, start, "noise.cf32 --antennas 2")
    start("simulate --set air.paths=[[0,1],[28,0.8]] --snr-db 30 --rounds 8 --seed 1 --record echoes").finish()
    open_report(browser, start, "echoes")
    assert "long echoes" in text_of(browser, ".verdict") and "low SNR" not in text_of(browser)


@pytest.mark.parametrize("columns", [10, 30])
def test_every_column_is_found_by_its_own_name_as_text(start, browser, columns):
    names = ["<img src=x>", "rain & snow", 'say "hi"']
    names += [f"{'temperature of the outer wall ' * 3}{index}" for index in range(columns - 3)]
    heading = ",".join('"' + name.replace('"', '""') + '"' for name in ["weight", *names])
    Path("a.csv").write_text(heading + "\n" + ("1" + ",0.25" * columns + "\n") * 2000)
    # Its output is more than a pipe holds, so the run waits for the browser.
    run = start("simulate --values a.csv a.csv --weighted --antennas 2 --seed 1 --web --json")
    browser.get(f"http://{address_of(run)}/")
    wait_for(browser, names[-1])
    charted = names[:12]
    assert texts_of(browser, "figcaption")[: len(charted)] == texts_of(browser, ".rounds th")[2:-4] == charted
    assert set(names) <= set(texts_of(browser, "figcaption, .names td")) and not texts_of(browser, "img")


def test_a_refresh_ends_neither_a_swipe_nor_a_selection(piped, browser):
    _, feed, _ = piped
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", window(390))
    table = "document.querySelector('.rounds')"
    browser.execute_script(f"window.before = {table}; before.scrollLeft = 50")
    browser.execute_script("getSelection().selectAllChildren(document.querySelector('.verdict strong'))")
    feed()
    wait_for(browser, "12 rounds", "#state")
    assert browser.execute_script(f"return [before === {table}, before.scrollLeft, String(getSelection())]") == [
        True, 50, "All 6 rounds can be trusted."
    ]
    browser.execute_script("getSelection().removeAllRanges()")
    wait_for(browser, "All 12 rounds")


@pytest.mark.parametrize("width", [390, 1400])
def test_the_report_fits_the_window_with_legible_charts_and_reasons_in_sight(start, browser, width):
    Path("a.csv").write_text("1013250000,1013260000\n1013270000,1013260000\n" * 4)
    start(f"simulate --values {'a.csv ' * 4} --dimension 2 --range 1013200000,1013300000 --antennas 2 --snr-db 0 --seed 1 --record run").finish()
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", window(width))
    open_report(browser, start, "run")
    lines, sizes, is_cut, reasons = browser.execute_script(
        """const all = selector => [...document.querySelectorAll(selector)];
        const lines = cell => { const range = new Range(); range.selectNodeContents(cell); return range.getClientRects().length };
        const isCut = text => {
            const [own, whole] = [text, text.closest("svg")].map(node => node.getBoundingClientRect());
            return own.width > 0 && (own.left < whole.left - 1 || own.right > whole.right + 1);
        };
        return [
            all(".rounds tr:not(.reason) td").map(lines),
            all("svg text").map(text => parseFloat(text.getAttribute("font-size")) * Math.hypot(text.getScreenCTM().a, text.getScreenCTM().b)),
            all("svg text").some(isCut),
            all(".reason p").map(reason => reason.getBoundingClientRect().right),
        ]"""
    )
    assert max(lines) == 1 and browser.execute_script("return document.documentElement.scrollWidth") <= width
    assert min(sizes) >= 11 and not is_cut and reasons and max(reasons) <= width
    assert any(re.fullmatch(r"1013\d{6}", text) for text in texts_of(browser, "svg text"))


def test_the_page_follows_a_dark_theme(start, recorded, browser):
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": [{"name": "prefers-color-scheme", "value": "dark"}]})
    open_report(browser, start, "run")
    paper, label, canvas = browser.execute_script(
        """const style = selector => getComputedStyle(document.querySelector(selector));
        return [style("body").backgroundColor, style("svg text").fill, style("svg rect").fill]"""
    )
    assert max(map(int, re.findall(r"\d+", paper))) < 50 and min(map(int, re.findall(r"\d+", label))) > 200 and canvas == "none"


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
        client.sendall(b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n" * 300 if index % 2 else b"GET / HT")
    assert run.finish().stdout == start(flags).finish().stdout
    for client in clients:
        client.close()
