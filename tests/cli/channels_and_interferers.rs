//! Outside channels and interferers, judged by the samples that the array receives.

use std::f64::consts::TAU;
use std::io::{Cursor, Write};

use aircomp::ndarray::{Array2, ArrayD, ArrayView1, s};
use aircomp::{Air, Channels, Interferer, InterfererSource, Overwrite, Settings, Simulation};
use num_complex::{Complex32, Complex64};

use crate::support::{Scratch, floor, mse, numbers};

/// Of all devices together, while they send.
const SIGNAL_POWER: f64 = 0.15 * 0.15;
const STEPS: usize = 41;
const QUIET: &str = "--air ideal --antennas 2 --snr-db 200 --seed 1 --record run --force";

fn tone(cycles: f64) -> Complex32 {
    let turn = Complex64::cis(TAU * cycles);
    Complex32::new(turn.re as f32, turn.im as f32)
}

/// Three like devices at 2,000 steps a second. One path reaches the first antenna, after 20 µs and at 200 Hz.
/// Another reaches the second, after 26 µs and at −100 Hz. A third is absent, and would drown both.
fn arrays() -> (ArrayD<Complex32>, ArrayD<f64>) {
    let a = ArrayD::from_shape_fn(&[1, 2, 3, 1, 3, STEPS][..], |at| match (at[1], at[4]) {
        (0, 0) => 1e-5 * tone(200.0 * at[5] as f64 / 2e3),
        (1, 1) => 1e-5 * tone(-100.0 * at[5] as f64 / 2e3),
        (_, 2) => Complex32::ONE,
        _ => Complex32::ZERO,
    });
    let tau = ArrayD::from_shape_fn(&[1, 3, 3][..], |at| [20e-6, 26e-6, -1.0][at[2]]);
    (a, tau)
}

fn npz(a: &ArrayD<Complex32>, tau: &ArrayD<f64>) -> Vec<u8> {
    let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
    let mut add = |name: &str, descriptor: &str, shape: &[usize], data: &[u8]| {
        let axes: String = shape.iter().map(|axis| format!("{axis},")).collect();
        let header =
            format!("{{'descr': '{descriptor}', 'fortran_order': False, 'shape': ({axes})}}");
        let file = [
            b"\x93NUMPY\x01\x00\x76\x00",
            format!("{header:117}\n").as_bytes(),
            data,
        ]
        .concat();
        archive
            .start_file(
                format!("{name}.npy"),
                zip::write::SimpleFileOptions::default(),
            )
            .unwrap();
        archive.write_all(&file).unwrap();
    };
    add(
        "a",
        "<c8",
        a.shape(),
        bytemuck::cast_slice(a.as_slice().unwrap()),
    );
    add(
        "tau",
        "<f8",
        tau.shape(),
        bytemuck::cast_slice(tau.as_slice().unwrap()),
    );
    add("sampling_frequency", "<f8", &[], &2e3f64.to_le_bytes());
    archive.finish().unwrap().into_inner()
}

/// Half of it is a tone of 50 kHz at 2 MS/s, and half is silence.
fn keyed_tone() -> Vec<Complex32> {
    let sample = |time: i32| tone(0.025 * f64::from(time)) * f32::from(time < 3200) * 1e-3;
    (0..6400).map(sample).collect()
}

fn scratch() -> Scratch {
    let scratch = Scratch::new();
    let (a, tau) = arrays();
    scratch.write("street.npz", npz(&a, &tau));
    scratch.write("tone.cf32", bytemuck::cast_slice(&keyed_tone()));
    scratch
}

/// Time × antenna.
fn recorded(scratch: &Scratch, flags: &str) -> Array2<Complex32> {
    scratch.json(&format!("simulate {QUIET} {flags}"));
    let samples: Vec<Complex32> = bytemuck::pod_collect_to_vec(&scratch.read("run.sigmf-data"));
    Array2::from_shape_vec((samples.len() / 2, 2), samples).unwrap()
}

fn energy(samples: ArrayView1<Complex32>) -> f64 {
    samples
        .iter()
        .map(|sample| f64::from(sample.norm_sqr()))
        .sum()
}

/// The mean power and the frequency in Hz of a keyed tone, while it is on.
fn power_and_hz(samples: ArrayView1<Complex32>) -> (f64, f64) {
    let peak = samples
        .iter()
        .map(|sample| sample.norm())
        .fold(0.0, f32::max);
    let on = samples
        .iter()
        .filter(|sample| sample.norm() > peak / 2.0)
        .count();
    let turn = |pair: ArrayView1<Complex32>| {
        let turn = pair[1] * pair[0].conj();
        Complex64::new(turn.re.into(), turn.im.into())
    };
    let turns: Complex64 = samples.windows(2).into_iter().map(turn).sum();
    (energy(samples) / on as f64, turns.arg() / TAU * 1e6)
}

#[test]
fn a_device_arrives_at_unit_power_less_its_mean_delay_and_doppler_shift() {
    let scratch = scratch();
    let flat = ArrayD::from_elem(&[1, 2, 1, 1, 1, 1][..], Complex32::ONE);
    scratch.write("flat.npz", npz(&flat, &ArrayD::zeros(&[1, 1, 1][..])));
    let sent = recorded(&scratch, "--devices 1 --rounds 1 --channels flat.npz");
    let on = sent
        .column(0)
        .iter()
        .filter(|sample| sample.norm() > 1e-5)
        .count();
    assert!((energy(sent.column(0)) / on as f64 / SIGNAL_POWER - 1.0).abs() < 0.05);
    let received = recorded(&scratch, "--devices 1 --rounds 1 --channels street.npz");
    for (antenna, delay, shift_hz) in [(0, -3, 150.0), (1, 3, -150.0)] {
        let expected = |time: usize| {
            let sample = sent[(time.wrapping_add_signed(-delay), 0)];
            sample * tone(shift_hz * time as f64 / 1e6)
        };
        let times = 3..sent.nrows() - 3;
        let overlap: Complex32 = times
            .map(|time| received[(time, antenna)] * expected(time).conj())
            .sum();
        let sent_energy = energy(sent.column(0));
        assert!((f64::from(overlap.norm()) / sent_energy - 1.0).abs() < 0.01);
        assert!((energy(received.column(antenna)) / sent_energy - 1.0).abs() < 0.01);
    }
}

#[test]
fn a_capture_interferes_at_its_level_and_offset_with_its_places_whole_doppler_shift() {
    let flags = "--senders 0 --rounds 1 --channels street.npz --interferer tone.cf32,6,-20kHz,capture_rate=2M";
    let received = recorded(&scratch(), flags);
    for (antenna, expected_hz) in [(0, 30_200.0), (1, 29_900.0)] {
        let (power, hz) = power_and_hz(received.column(antenna));
        assert!(
            (10.0 * (power / SIGNAL_POWER).log10() - 6.0).abs() < 0.1,
            "{power}"
        );
        assert!((hz - expected_hz).abs() < 20.0, "{hz}");
    }
}

#[test]
fn a_built_in_kind_comes_from_one_place_and_changes_nothing_else() {
    let scratch = scratch();
    let flags = "--devices 2 --rounds 6 --set air.hold_rounds=6";
    let clear = recorded(&scratch, flags);
    for kind in ["fsk", "hopping", "on-off"] {
        let added = recorded(&scratch, &format!("{flags} --interferer {kind},-30")) - &clear;
        let [first, second] = [0, 1].map(|antenna| added.slice(s![.., antenna]));
        let overlap: Complex32 = first.iter().zip(second).map(|(a, b)| a * b.conj()).sum();
        let coherence = f64::from(overlap.norm_sqr()) / (energy(first) * energy(second));
        assert!(coherence > 0.999, "{kind}: {coherence}");
    }
}

#[test]
fn flags_a_config_and_arrays_give_the_same_samples() {
    let scratch = scratch();
    recorded(
        &scratch,
        "--devices 2 --rounds 2 --channels street.npz --interferer tone.cf32,-9",
    );
    std::fs::create_dir(scratch.path("configs")).unwrap();
    let air = "[air]\nchannels = '../street.npz'\ninterferers = [{ source = '../tone.cf32', level_db = -9 }]";
    scratch.write(
        "configs/own.toml",
        format!("devices = 2\nantennas = 2\nsnr_db = 200\nrounds = 2\nseed = 1\n{air}"),
    );
    let summary = scratch
        .json("simulate --config configs/own.toml --record config")
        .summary();
    assert_eq!(summary["air"], "ideal+street.npz+tone.cf32@-9dB");

    let mut settings = Settings::from_config(scratch.path("configs/own.toml")).unwrap();
    let (a, tau) = arrays();
    settings.air = Air::default();
    settings.air.channels = Some(Channels::from_arrays(a.view(), tau.view(), Some(2e3)).unwrap());
    settings.air.interferers = vec![Interferer::new(
        InterfererSource::Samples(keyed_tone().into()),
        -9.0,
    )];
    let simulation = Simulation::new(settings).record(scratch.path("arrays"), Overwrite::Never);
    assert_eq!(simulation.run().unwrap().flatten().count(), 2);
    for name in ["config.sigmf-data", "arrays.sigmf-data"] {
        assert!(
            scratch.read(name) == scratch.read("run.sigmf-data"),
            "{name}"
        );
    }
}

#[test]
fn the_air_keeps_its_auto_traits() {
    fn check<T: Send + Sync + Unpin + std::panic::UnwindSafe + std::panic::RefUnwindSafe>() {}
    check::<Air>();
}

#[test]
fn what_cannot_work_is_refused_with_its_cause() {
    let scratch = scratch();
    recorded(&scratch, "--devices 1 --rounds 1");
    scratch.write("silence.cf32", [0; 800]);
    let street = "--channels street.npz --antennas 2";
    for (flags, code, words) in [
        ("--channels street.npz", 2, "pass --antennas 2"),
        (street, 2, "only 3 that a path reaches"),
        (
            &format!("{street} --devices 2 --dimension 4800"),
            2,
            "more time steps",
        ),
        (
            &format!("{street} --devices 2 --stages street.npz --force"),
            2,
            "both an input",
        ),
        (
            "--interferer run.sigmf-meta --record run --force",
            2,
            "both an input",
        ),
        ("--channels tone.cf32", 1, "np.savez"),
        ("--interferer fks,3", 1, "fsk, hopping and on-off"),
        ("--interferer fsk,loud", 2, "SOURCE[,LEVEL_DB"),
        ("--interferer fsk,300", 2, "level_db is 300"),
        ("--interferer fsk,0,2MHz", 2, "outside the simulated band"),
        ("--interferer silence.cf32", 2, "silent"),
        ("--interferer=-", 2, "record it to a file"),
    ] {
        scratch
            .run(&format!("simulate {flags}"))
            .expect(code, words);
    }
}

#[test]
fn a_sweep_finds_its_files_and_notices_when_they_change() {
    let scratch = scratch();
    std::fs::create_dir(scratch.path("sweeps")).unwrap();
    let sweep = "trials = 2\n[settings]\ndevices = 2\nantennas = 2\nair.channels = '../street.npz'\n\
                 [axes]\nair.interferers = ['fsk,-20', '../tone.cf32,-20']";
    scratch.write("sweeps/own.toml", sweep);
    let run = || scratch.run("sweep sweeps/own.toml --output out");
    run().expect(2, "use mode = \"samples\"");
    scratch.write("sweeps/own.toml", format!("mode = 'samples'\n{sweep}"));
    run().expect(0, "own.csv");
    assert!(
        scratch
            .text("out/own.csv")
            .contains("ideal+street.npz+fsk@-20dB")
    );
    let (a, tau) = arrays();
    for (name, changed) in [
        ("street.npz", npz(&a.mapv(|gain| gain.conj()), &tau)),
        (
            "tone.cf32",
            bytemuck::cast_slice(&keyed_tone()[1..]).to_vec(),
        ),
    ] {
        let original = scratch.read(name);
        scratch.write(name, changed);
        run().expect(1, "--force");
        scratch.write(name, original);
        run().expect(0, "own.csv");
    }
}

#[test]
fn the_planners_work_beside_them() {
    let scratch = scratch();
    let flags = "--devices 2 --antennas 2 --air ideal --channels street.npz --interferer tone.cf32,-20 --seed 1";
    std::fs::create_dir(scratch.path("plans")).unwrap();
    scratch
        .run(&format!(
            "plan {flags} --preamble-length 12 --rounds 8 --output plans/own.toml"
        ))
        .expect(0, "leaves out outside channels");
    let summary = scratch
        .json("simulate --config plans/own.toml --rounds 1")
        .summary();
    assert_eq!(summary["air"], "ideal+street.npz+tone.cf32@-20dB");
    scratch.json(&format!("simulate {flags} --levels auto --rounds 3"));
}

/// As in a street: the devices stand in a few directions, so that several have almost the same channel.
fn streets(devices: usize, directions: usize) -> Vec<u8> {
    let a = ArrayD::from_shape_fn(&[1, 8, devices, 1, 1, STEPS][..], |at| {
        let (antenna, device) = (at[1] as f64, at[2]);
        let sine = (device % directions) as f64 / directions as f64 + 2e-4 * device as f64;
        tone(sine * antenna + 0.37 * (device * device) as f64)
    });
    npz(&a, &ArrayD::zeros(&[1, devices, 1][..]))
}

#[test]
fn many_devices_in_few_directions_are_told_apart_or_doubted() {
    let scratch = Scratch::new();
    scratch.write("streets.npz", streets(28, 7));
    let run = |length: usize| {
        scratch.json(&format!(
            "simulate --air impaired --devices 28 --channels streets.npz --preamble-length {length} --rounds 30 --seed 1"
        ))
    };
    let mut trusted = run(10).rounds();
    trusted.retain(|round| round["status"] == "ok");
    assert!(trusted.len() >= 8, "{}", trusted.len());
    for round in trusted {
        let error = mse(&numbers(&round["mean"]), &numbers(&round["true_mean"]));
        assert!(error < 3.0 * floor(28), "{round}");
    }
    assert_eq!(run(3).statuses(), ["suspect"; 30]);
}
