//! Antennas that disagree are corrected or left out, and named. Sound ones never are.

use num_complex::Complex32;

use crate::signal::{self, Array, shifted};
use crate::support::{Ran, Scratch, floor, mse, numbers};

const ROUNDS: usize = 8;

/// Simulates five devices, spoils the recording of so many `antennas`, and checks that every round is still right.
fn replayed(antennas: usize, air: &str, spoil: impl Fn(&mut Array)) -> Ran {
    let scratch = Scratch::new();
    let original = scratch.json(&format!(
        "simulate --devices 5 --antennas {antennas} {air} --keyed --rounds {ROUNDS} --seed 23 --record sound"
    ));
    let mut array = signal::load(&scratch, "sound", antennas);
    array
        .iter_mut()
        .for_each(|own| own.extend_from_within(..1500));
    spoil(&mut array);
    signal::save(&scratch, "spoilt", &array);
    let ran = scratch.json("replay spoilt --devices 5");
    assert_eq!(ran.statuses(), ["ok"; ROUNDS], "{}", ran.stderr);
    for (round, truth) in ran.rounds().iter().zip(original.rounds()) {
        assert!(mse(&numbers(&round["mean"]), &numbers(&truth["true_mean"])) < 3.0 * floor(5));
    }
    let flags = format!(
        "replay - --format cf32 --capture-rate 1e6 --antennas {antennas} --devices 5 --json"
    );
    assert_eq!(
        scratch.piped(&flags, signal::bytes(&array)).statuses(),
        ["ok"; ROUNDS]
    );
    ran
}

fn mirror(samples: &mut [Complex32]) {
    samples
        .iter_mut()
        .for_each(|sample| *sample = Complex32::new(sample.im, sample.re));
}

#[test]
fn channels_that_lag_or_lead_are_lined_up() {
    for samples in [9, 32, 64, 1100] {
        replayed(4, "--air impaired", |array| {
            array[2..]
                .iter_mut()
                .for_each(|own| own.rotate_right(samples))
        })
        .expect(
            0,
            &format!("antenna 3 is {samples} samples behind the others"),
        );
    }
    replayed(6, "--air impaired", |array| array[0].rotate_left(300))
        .expect(0, "antenna 0 is 300 samples ahead of");
}

#[test]
fn mirrored_channels_are_turned_back_however_many_they_are() {
    for sound in [1, 3] {
        let ran = replayed(4, "--air impaired", |array| {
            array[sound..].iter_mut().for_each(|own| mirror(own))
        });
        assert!(
            !ran.expect(0, "antenna 3 has I and Q swapped")
                .stderr
                .contains("--swap-iq")
        );
    }
}

#[test]
fn a_radio_off_the_reference_is_left_out_with_its_offset() {
    for (cycles, words) in [(5e-4, "antenna 4 is +"), (-0.031, "antenna 5 is -3")] {
        let ran = replayed(6, "--air impaired", |array| {
            array[4..]
                .iter_mut()
                .for_each(|own| *own = shifted(own, cycles))
        });
        assert!(
            !ran.expect(0, words)
                .expect(0, "one reference clock")
                .stderr
                .contains("dead")
        );
    }
}

#[test]
fn a_copy_is_left_out_even_if_it_is_scaled_and_late() {
    for (gain, lag) in [(Complex32::ONE, 0), (Complex32::new(0.2, -0.5), 2)] {
        let copy = |array: &mut Array| {
            array[3] = array[1].iter().map(|sample| sample * gain).collect();
            array[3].rotate_right(lag);
        };
        replayed(4, "--air impaired", copy).expect(0, "antenna 3 is a copy of antenna 1");
    }
}

#[test]
fn a_channel_that_hears_something_else_is_left_out() {
    replayed(5, "--air impaired", |array| array[1].reverse())
        .expect(0, "antenna 1 does not hear the frames");
}

#[test]
fn several_faults_at_once_are_each_named_in_a_room() {
    let spoil = |array: &mut Array| {
        mirror(&mut array[1]);
        array[1].rotate_right(40);
        array[6] = shifted(&array[6], 0.004);
    };
    replayed(8, "--config room", spoil)
        .expect(0, "antenna 1 has I and Q swapped")
        .expect(0, "samples behind the others")
        .expect(0, "antenna 6 is +");
}

#[test]
fn a_channel_that_slips_partway_is_lined_up_from_the_next_frame() {
    let slip = |array: &mut Array| array[2][3 * signal::ROUND..].rotate_right(21);
    replayed(4, "--air impaired", slip).expect(0, "antenna 2 is 21 samples behind");
}

#[test]
fn interference_echoes_and_movement_blame_no_antenna() {
    for air in [
        "--config room",
        "--air impaired --interferer hopping,12",
        "--air impaired --antennas 2 --devices 3 --set air.tones_db=[5]",
        "--air impaired --antennas 4 --devices 1 --set air.paths=[[0,1],[5,0.5]]",
        "--air impaired --set air.doppler_hz=100 --set air.residual_offset_hz=400",
        "--air impaired --snr-db 0",
    ] {
        let ran = Scratch::new().json(&format!("simulate {air} --rounds 40 --seed 24"));
        assert!(
            !ran.stderr.contains("warning: antenna"),
            "{air}: {}",
            ran.stderr
        );
    }
}

#[test]
fn chirps_that_sweep_a_few_subcarriers_leave_the_rounds_ok() {
    let scratch = Scratch::new();
    let chirp = |at: u32| {
        Complex32::cis(
            std::f32::consts::TAU
                * ((-0.2 + 0.125 / 4096.0 * f64::from(at)) * f64::from(at)).fract() as f32,
        )
    };
    let chirps = Vec::from_iter((0..60_000).map(|at| chirp(at % 2048)));
    scratch.write("chirps.cf32", signal::bytes(&[chirps]));
    let ran =
        scratch.json("simulate --seed 25 --rounds 30 --interferer chirps.cf32,12,capture_rate=1e6");
    assert!(ran.ok_rounds().len() >= 29, "{}", ran.summary());
    ran.expect_within(1.2);
}
