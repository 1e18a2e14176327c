"""Captures as NumPy, SciPy and GNU Radio write them, and as the sources of other recorders lay them out."""

import gzip
import hashlib
import io
import json
import lzma
import shutil
import struct
import subprocess
import tarfile
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.io.wavfile
from conftest import SYSTEM_PYTHON, save_sigmf

RAW = "--antennas 2 --capture-rate 1e6"


def whole(samples, peak, dtype):
    parts = np.ascontiguousarray(samples).view(np.float32)
    return np.round(parts * peak / np.abs(parts).max()).astype(dtype)


def write(name, *pieces):
    Path(name).write_bytes(b"".join(piece if isinstance(piece, bytes) else piece.tobytes() for piece in pieces))
    return name


def appended(name, arrays):
    with open(name, "wb") as file:
        for array in arrays:
            np.save(file, array)
    return name


def saved(save, name, *arguments, **options):
    save(name, *arguments, **options)
    return name


def buffers(samples):
    return np.pad(samples, ((0, -len(samples) % 2000), (0, 0))).reshape(-1, 2000, 2)


def wav(data, bits, size=None, mark=b"RIFF", before=b""):
    """With WAVE_FORMAT_EXTENSIBLE, and a chunk of odd length ahead of the samples."""
    layout = struct.pack("<HHIIHHHHIH14x", 0xFFFE, 4, 10**6, 0, bits // 2, bits, 22, bits, 0, 1)
    chunks = (
        before
        + b"fmt (\0\0\0"
        + layout
        + b"auxi\3\0\0\0abc\0data"
        + struct.pack("<I", len(data) if size is None else size)
    )
    return mark + b"\xff\xff\xff\xffWAVE" + chunks + data


def rf64(samples):
    data = whole(samples, 2**22, "<i4").view(np.uint8).reshape(-1, 4)[:, :3].tobytes()
    sizes = b"ds64\x1c\0\0\0" + struct.pack("<QQQI", 0, len(data), 0, 0)
    return write("x.bin", wav(data, 24, 2**32 - 1, b"RF64", sizes), b"LIST\4\0\0\0INFO")


def sdriq(samples, bits):
    header = struct.pack("<IQQII", 10**6, 868 * 10**6, 0, bits, 0)
    parts = whole(samples, 2 ** (bits - 2), "<i2" if bits == 16 else "<i4").reshape(-1, 2, 2)
    return " ".join(write(f"{own}.bin", header, struct.pack("<I", zlib.crc32(header)), parts[:, own]) for own in (0, 1))


def packed(name, mode):
    with tarfile.open(name, mode) if mode else zipfile.ZipFile(name, "w", zipfile.ZIP_DEFLATED) as archive:
        for member in ("run.sigmf-meta", "run.sigmf-data"):
            (archive.add if mode else archive.write)(member, f"run/{member}")
    return name


FORMS = {
    "appended": lambda x: appended("x.npy", [own.T for own in np.array_split(x, 7)]),
    "appended antennas": lambda x: appended("x.npy", x.T) + " --antennas 2",
    "appended rows": lambda x: appended("x.npy", x.T[:, None]) + " --antennas 2",
    "npy called cf32": lambda x: appended("x.cf32", [x]),
    "buffers": lambda x: appended("x.npy", [buffers(x)]),
    "buffers of rows": lambda x: appended("x.npy", [buffers(x).transpose(0, 2, 1).copy()]),
    "buffers for each antenna": lambda x: (
        " ".join(appended(f"{own}.npy", [buffers(x)[..., own]]) for own in (0, 1)) + f" {RAW}"
    ),
    "npz": lambda x: saved(np.savez, "x.npz", iq=x.T, Fs=10**6, note="words", gains=np.ones(2, complex)),
    "compressed npz": lambda x: saved(np.savez_compressed, "x.npz", a=x[:, 0], b=x[:, 1], tx=x) + " --array a,b",
    "mat": lambda x: saved(
        scipy.io.savemat, "x.mat", {"note": "words", "s": {"a": 1}, "rx": x.astype(complex), "fs": 1e6}
    ),
    "compressed mat": lambda x: saved(scipy.io.savemat, "x.mat", {"rx": x.T}, do_compression=True),
    "wav": lambda x: saved(scipy.io.wavfile.write, "x.wav", 10**6, whole(x, 30000, "<i2")),
    "float wav": lambda x: saved(scipy.io.wavfile.write, "x.wav", 10**6, x.view(np.float32)),
    "8-bit wav": lambda x: saved(scipy.io.wavfile.write, "x.wav", 10**6, (whole(x, 127, int) + 128).astype(np.uint8)),
    "unfinished wav": lambda x: write("x.wav", wav(whole(x, 30000, "<i2").tobytes(), 16, 0)),
    "rf64": rf64,
    "sdriq": lambda x: sdriq(x, 16),
    "24-bit sdriq": lambda x: sdriq(x, 24),
    "gqrx": lambda x: " ".join(
        write(f"gqrx_20260101_12000{own}_868000000_1000000_fc.raw", x[:, own]) for own in (0, 1)
    ),
    "sc16q11": lambda x: write("x.sc16q11", whole(x, 2047, "<i2")) + f" {RAW}",
    "bladerf csv": lambda x: saved(np.savetxt, "x.txt", whole(x, 2047, int), "%d", ", ", "\r\n"),
    "planar": lambda x: write("x.cf32", x.T) + f" --planar {RAW}",
    "gzip": lambda x: write("x.cf32.gz", gzip.compress(x.tobytes(), 1)) + f" {RAW}",
    "sigmf.gz": lambda x: packed("x.sigmf.gz", "w:gz"),
    "sigmf.xz": lambda x: packed("x.sigmf.xz", "w:xz"),
    "sigmf.zip": lambda x: packed("x.sigmf.zip", None),
    "data.gz": lambda x: shutil.copy("run.sigmf-meta", write("x.sigmf-data.gz", gzip.compress(x.tobytes(), 1))[:8] + "meta"),
    "metadata called json": lambda x: shutil.copy("run.sigmf-meta", "run.sigmf-meta.json"),
    "no channel count": lambda x: save_sigmf("x", x, {"core:num_channels": None}) + " --antennas 2",
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_runs_results(start, recorded, form):
    run, samples = recorded
    replay = start(f"replay {FORMS[form](samples)} --devices 2 --json").finish()
    assert replay.results == run.results and "left over" not in replay.stderr
    is_rate_stored = any(word in form for word in ("wav", "rf64", "sdriq", "gqrx")) or form in ("npz", "mat")
    assert not (is_rate_stored and "does not give its sample rate" in replay.stderr)


def test_a_form_is_told_on_a_pipe_too(start, recorded):
    with subprocess.Popen(["cat", FORMS["wav"](recorded[1])], stdout=subprocess.PIPE) as cat:
        assert start("replay - --devices 2 --json", stdin=cat.stdout).finish().results == recorded[0].results


FILE_META = """
import numpy as np, pmt
from gnuradio import blocks, gr
samples = np.fromfile("run.sigmf-data", np.complex64).reshape(-1, 2)
time = lambda at, sample: gr.python_to_tag(
    {"offset": at, "key": pmt.intern("rx_time"), "value": pmt.make_tuple(pmt.from_uint64(7), pmt.from_double(sample / 1e6))})
for name, is_detached in [("inline.dat", False), ("detached.dat", True)]:
    top, kept = gr.top_block(), np.delete(samples, np.s_[LOST:LOST + 700], axis=0)
    source = blocks.vector_source_c(kept.ravel().tolist(), False, 2, [time(0, 0), time(LOST, LOST + 700)])
    extra = pmt.dict_add(pmt.make_dict(), pmt.intern("note"), pmt.intern("words"))
    sink = blocks.file_meta_sink(16, name, 1e6, 1, blocks.GR_FILE_FLOAT, True, 5000, extra, is_detached)
    top.connect(source, sink)
    top.run()
    sink.close()
"""


def test_gnu_radios_file_meta_with_an_overflow(start, recorded):
    run = recorded[0]
    script = FILE_META.replace("LOST", str(run.rounds[2]["start_sample"] + 2000))
    subprocess.run([SYSTEM_PYTHON, "-c", script], check=True)
    for name in ("inline.dat", "detached.dat", "detached.dat.hdr"):
        replay = start(f"replay {name} --devices 2 --json").finish(0, "has a gap")
        assert [own for own in replay.results if own[1] != "lost"] == run.results[:2] + run.results[3:]
        assert replay.rounds[5]["start_sample"] == run.rounds[5]["start_sample"] and replay.stderr.count("\n") == 1


def file_meta(segment_bytes, seconds, item_bytes=16):
    fields = {
        "strt": b"\x0b" + struct.pack(">Q", 150),
        "bytes": b"\x0b" + struct.pack(">Q", segment_bytes),
        "cplx": b"\0",
        "type": b"\x03\0\0\0\5",
        "size": b"\x03\0\0\0" + bytes([item_bytes]),
        "rx_time": b"\x0c\0\0\0\2\x0b" + bytes(8) + b"\x04" + struct.pack(">d", seconds),
        "rx_rate": b"\x04" + struct.pack(">d", 1e6),
        "version": b"\x03\0\0\0\0",
    }
    return (
        b"".join(b"\x09\x07\x02\0" + bytes([len(key)]) + key.encode() + own for key, own in fields.items())
        + b"\6\6"
    )


def test_file_meta_from_a_flowgraph_that_was_killed(start, recorded):
    run, samples = recorded
    write("x.dat", file_meta(16 * 9000, 0), samples[:9000], file_meta(0, 0.009), samples[9000:])
    assert start("replay x.dat --devices 2 --json").finish().results == run.results


def test_flaws_that_decoding_can_do_without_are_warnings(start, recorded):
    run, samples = recorded
    flaws = {
        "core:version": 1.0,
        "core:author": ["a"],
        "core:sample_rate": "1e6",
        "core:num_channels": "2",
        "core:sha512": "",
    }
    save_sigmf("x", samples, flaws, {"core:sample_start": 0, "core:frequency": float("nan"), "core:datetime": "Monday"})
    Path("x.sigmf-meta").write_text(Path("x.sigmf-meta").read_text()[:-1] + ",}\0\0")
    replay = start("replay x --devices 2 --json").finish()
    assert replay.results == run.results
    assert all(word in replay.stderr for word in [*flaws, "core:datetime", "not strict JSON"]), replay.stderr


def test_a_collections_hashes_are_checked(start, recorded):
    names = [save_sigmf(f"{own}", recorded[1][:, own]) for own in (0, 1)]
    streams = [{"name": name[0], "hash": hashlib.sha512(Path(name).read_bytes()).hexdigest()} for name in names]
    Path("x.sigmf-collection").write_text(json.dumps({"collection": {"core:streams": streams}}))
    assert start("replay x --devices 2 --json").finish().stderr == ""
    save_sigmf("1", recorded[1][:, 1], {"core:author": "changed"})
    start("replay x").finish(1, "1.sigmf-meta: does not match its hash in the collection")
    start("replay x --skip-checksum").finish()


def zipped(name, member):
    with zipfile.ZipFile(name, "w") as archive:
        archive.writestr(member, b"\x80\x02")
    return name


def bomb():
    packer, data = lzma.LZMACompressor(preset=0), io.BytesIO()
    for _ in range(257):
        data.write(packer.compress(bytes(1 << 20)))
    return write("x.cf32.xz", data.getvalue(), packer.flush())


@pytest.mark.parametrize(
    ("make", "code", "words"),
    [
        (lambda x: write(appended("x.npy", [x]), Path("x.npy").read_bytes(), b"stray"), 0, "5 bytes left over"),
        (lambda x: write(appended("x.npy", [x]), Path("x.npy").read_bytes()[:-800]), 0, "is cut short"),
        (lambda x: write("x.wav", wav(whole(x, 30000, "<i2").tobytes(), 16), bytes(9)), 0, "9 bytes left over"),
        (lambda x: appended("x.npy", [x, x[:, :1]]), 1, "does not continue the first"),
        (lambda x: appended("x.npy", [x[:30000, 0].reshape(3, -1)]), 1, "hold different rounds"),
        (lambda x: saved(np.savez, "x.npz", tx=x, rx=x), 2, "--array"),
        (lambda x: saved(scipy.io.wavfile.write, "x.wav", 10**6, x.real[:, 0]), 1, "audio or real-valued"),
        (lambda x: save_sigmf("x", x, {"core:datatype": "cf64_le"}), 1, "pass --format cf32_le"),
        (lambda x: save_sigmf("x", x, {"core:datatype": "ci16_le"}), 1, "pass --format cf32_le"),
        (lambda x: save_sigmf("x", x, {"core:num_channels": 4}), 1, "pass --antennas 2"),
        (lambda x: save_sigmf("x", x, {"core:num_channels": None}), 1, "pass --antennas 2"),
        (lambda x: write("x.cf32", x.T) + f" {RAW}", 1, "pass --planar"),
        (lambda x: save_sigmf("x", x, {"core:num_channels": "two"}), 1, "core:num_channels"),
        (lambda x: save_sigmf("x", x, {"core:extensions": [{"name": "odd", "optional": False}]}), 1, 'extension "odd"'),
        (lambda x: write("x.cf32", b"\x89HDF\r\n\x1a\n", x) + f" {RAW}", 1, 'h5py.File("x.cf32")'),
        (lambda x: zipped("x.pt", "x/data.pkl"), 1, "torch.load"),
        (lambda x: write("x.csv", b"0,1,2\n1,3,4\n"), 1, "row 1 is not I and Q"),
        (lambda x: bomb() + f" {RAW}", 1, "unpacks to more than the limit"),
    ],
)
def test_what_is_amiss_is_named(start, recorded, make, code, words):
    start(f"replay {make(recorded[1])}").finish(code, words)


@pytest.mark.parametrize("size", [None, 0, 10**9])
def test_wav_files_that_were_joined_with_cat(start, recorded, size):
    run, samples = recorded
    parts = np.split(whole(samples, 20000, "<i2"), [3001, 17000])
    write("x.wav", *(wav(part.tobytes(), 16, size) for part in parts))
    assert start("replay x.wav --devices 2 --json").finish(0, "is 3 files joined").results == run.results
    write("x.wav", wav(parts[0].tobytes(), 16), wav(parts[1].tobytes(), 32))
    start("replay x.wav").finish(1, "number 2 has another rate, sample type")


def test_sdriq_files_that_were_joined_with_cat(start, recorded):
    run, samples = recorded
    halves = [[Path(name).read_bytes() for name in sdriq(half, 16).split()] for half in np.split(samples, [3001])]
    names = " ".join(write(f"{antenna}.bin", *parts) for antenna, parts in enumerate(zip(*halves, strict=True)))
    replay = start(f"replay {names} --devices 2 --json").finish(0, "is 2 files joined")
    assert [own["start_sample"] for own in replay.rounds] == [own["start_sample"] for own in run.rounds]


@pytest.mark.parametrize(
    "make",
    [
        lambda samples: packed("x.sigmf", "w"),
        lambda samples: packed("x.zip", None),
        lambda samples: saved(np.savez, "x.npz", iq=samples),
        lambda samples: saved(scipy.io.savemat, "x.mat", {"iq": samples}),
    ],
)
def test_archives_that_were_joined_with_cat_are_not_read_by_half(start, recorded, make):
    name = make(recorded[1])
    write(name, Path(name).read_bytes() * 2)
    start(f"replay {name}").finish(1, "several files joined")


@pytest.mark.parametrize("items", [1, 4001])
def test_file_meta_segments_that_end_within_an_instant(start, recorded, items):
    run, samples = recorded
    cuts = np.cumsum([items, items, items, 9001, 9001])
    pieces = zip([0, *cuts], np.split(samples.ravel(), cuts), strict=True)
    write("x.dat", *(own for first, part in pieces for own in (file_meta(part.nbytes, first / 1e6, 8), part)))
    assert start("replay x.dat --antennas 2 --devices 2 --json").finish().results == run.results


def test_sigmf_as_it_is_published(start, recorded):
    run, samples = recorded
    meta = Path(save_sigmf("x", samples, {"core:num_channels": 2.0, "aircomp:settings": {"devices": 2.0}}))
    meta.write_text(json.dumps({"version": "0.02", "_metadata": json.loads(meta.read_text())}))
    assert start("replay x --json").finish(0, "under _metadata").results == run.results
    streams = [{"name": save_sigmf(f"antenna{own}", samples[:, own])} for own in (0, 1)]
    Path("y.sigmf-collection").write_text(json.dumps({"collection": {}, "core:streams": streams}))
    assert start("replay y --devices 2 --json").finish(0, "outside its collection").results == run.results


def test_a_header_that_is_skipped(start, recorded):
    run, samples = recorded
    write("x.cf32", b"RIFF....WAVE and so on", samples)
    assert start(f"replay x.cf32 {RAW} --header-bytes 22 --devices 2 --json").finish().results == run.results
    with subprocess.Popen(["cat", "x.cf32"], stdout=subprocess.PIPE) as cat:
        piped = start(f"replay - --format cf32 {RAW} --header-bytes 22 --devices 2 --json", stdin=cat.stdout)
        assert piped.finish().results == run.results
    start(f"replay x.cf32 {RAW} --header-bytes 1e9").finish(1, "fewer than --header-bytes")


def test_advice_that_leads_to_the_result(start, recorded):
    run, samples = recorded
    signed = whole(samples, 90, "i1")
    for data, taken, right in [(signed, "cu8", "ci8"), (signed.view("u1") ^ 128, "cs8", "cu8")]:
        for command in ("replay", "inspect"):
            told = start(f"{command} {write('x.bin', data)} {RAW} --devices 2 --format {taken}")
            printed = "".join(told.process.communicate())
            assert f"--format {right}" in printed and "lower the receive gain" not in printed
    data = wav(whole(samples, 20000, "<i2").tobytes(), 16)
    write("x.wav", data.replace(struct.pack("<I", 10**6), struct.pack("<I", 2 * 10**6), 1))
    assert "--planar" not in start("replay x.wav").finish(1, "pass --capture-rate 1000000").stderr
    assert start("replay x.wav --capture-rate 1000000 --devices 2 --json").finish().results == run.results
    octave = "# Created by Octave 9.2.0\n# name: iq\n# type: complex matrix\n# rows: 2\n# columns: 1\n (1,0)\n (0,1)\n"
    Path("x.mat").write_text(octave)
    start("replay x.mat").finish(1, "save('-v7'")
    start("simulate --values x.mat").finish(1, "dlmwrite")
