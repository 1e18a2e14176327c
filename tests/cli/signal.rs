//! Samples handled with none of the product's code.

use std::f64::consts::TAU;

use num_complex::Complex32;
use rustfft::FftPlanner;
use serde_json::{Value, json};

use crate::support::{Ran, Scratch};

/// One vector for each antenna.
pub type Array = Vec<Vec<Complex32>>;

pub fn load(scratch: &Scratch, name: &str, antennas: usize) -> Array {
    let samples: Vec<Complex32> =
        bytemuck::pod_collect_to_vec(&scratch.read(&format!("{name}.sigmf-data")));
    (0..antennas)
        .map(|antenna| {
            samples
                .iter()
                .skip(antenna)
                .step_by(antennas)
                .copied()
                .collect()
        })
        .collect()
}

pub fn interleaved(array: &[Vec<Complex32>]) -> Vec<Complex32> {
    (0..array[0].len())
        .flat_map(|time| array.iter().map(move |antenna| antenna[time]))
        .collect()
}

pub fn bytes(array: &[Vec<Complex32>]) -> Vec<u8> {
    bytemuck::cast_slice(&interleaved(array)).to_vec()
}

pub fn metadata(antennas: usize) -> Value {
    json!({
        "global": { "core:datatype": "cf32_le", "core:version": "1.0.0", "core:sample_rate": 1e6, "core:num_channels": antennas },
        "captures": [{ "core:sample_start": 0 }],
        "annotations": [],
    })
}

pub fn save_as(scratch: &Scratch, name: &str, metadata: &Value, data: &[u8]) {
    scratch.write(&format!("{name}.sigmf-meta"), metadata.to_string());
    scratch.write(&format!("{name}.sigmf-data"), data);
}

pub fn save(scratch: &Scratch, name: &str, array: &[Vec<Complex32>]) {
    save_as(scratch, name, &metadata(array.len()), &bytes(array));
}

/// Samples in each round of [`recorded`], and where in them the burst lies.
pub const ROUND: usize = 7008;
pub const BURST: std::ops::Range<usize> = 2048..6688;

/// Five simulated rounds of ten devices on four antennas.
pub fn recorded(scratch: &Scratch) -> (Ran, Array) {
    let ran = scratch.json(
        "simulate --antennas 4 --air ideal --snr-db 25 --rounds 5 --seed 11 --record original",
    );
    assert_eq!(ran.statuses(), ["ok"; 5]);
    (ran, load(scratch, "original", 4))
}

/// Delays by a fraction of a sample and changes the length, and so the rate, in the frequency domain.
pub fn reshaped(samples: &[Complex32], delay_samples: f64, length: usize) -> Vec<Complex32> {
    let (count, mut planner, mut spectrum) =
        (samples.len() as i64, FftPlanner::new(), samples.to_vec());
    planner
        .plan_fft_forward(samples.len())
        .process(&mut spectrum);
    let mut wider = vec![Complex32::ZERO; length];
    for bin in -(count - 1) / 2..=(count - 1) / 2 {
        let turn =
            Complex32::cis((-TAU * (bin as f64 * delay_samples / count as f64).fract()) as f32);
        wider[bin.rem_euclid(length as i64) as usize] =
            spectrum[bin.rem_euclid(count) as usize] * turn / count as f32;
    }
    planner.plan_fft_inverse(length).process(&mut wider);
    wider
}

pub fn shifted(samples: &[Complex32], cycles_per_sample: f64) -> Vec<Complex32> {
    (0..)
        .zip(samples)
        .map(|(time, sample)| {
            sample * Complex32::cis((TAU * (f64::from(time) * cycles_per_sample).fract()) as f32)
        })
        .collect()
}
