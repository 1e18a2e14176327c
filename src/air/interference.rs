//! All other transmitters in the room: tones, bursts that recur or come by chance, and interferers with a signal of their own.

use std::f64::consts::TAU;
use std::ops::Range;

use num_complex::Complex32;
use rand::RngExt;

use super::description::{BurstKind, Scene};
use super::interferer::emitter::Emitter;
use super::outside::links::Placement;
use super::paths::correlated_fading;
use super::purpose::Purpose;
use crate::dsp::power_from_db;
use crate::dsp::random::{Random, complex_normal, within};
use crate::waveform::ofdm::{AMPLITUDE, phasor};

/// A tone lies anywhere within this share of the sample rate, which is a little wider than the signal.
const TONE_REACH_CYCLES: f64 = 0.4;
/// An OFDM burst is like Wi-Fi's: 52 of 64 subcarriers, after a preamble of this length that repeats every 16 samples.
const PREAMBLE_SAMPLES: usize = 160;

struct Source {
    /// Counted from the start of the round.
    start: i64,
    waveform: Waveform,
    gains: Vec<Complex32>,
}

enum Waveform {
    Tone { cycles: f64, cycles_per_sample: f64 },
    Burst(Vec<Complex32>),
}

/// All that interferes during one round. Each tone and each burst has a direction of its own.
pub struct Interference {
    sources: Vec<Source>,
    emitters: Vec<Emitter>,
    antennas: usize,
    start_sample: i64,
}

impl Interference {
    /// For a round that takes the samples `span` of the run, and whose frame is due `frame_start` samples into it.
    pub fn draw(
        scene: &Scene,
        round: u32,
        span: Range<i64>,
        frame_start: i64,
        placement: Option<&Placement>,
    ) -> Self {
        let round_samples = span.end - span.start;
        let air = &scene.air;
        let mut sources = Vec::new();
        let gains = |level_db: f64, rng: &mut Random| {
            let amplitude = AMPLITUDE * power_from_db(level_db).sqrt() as f32;
            correlated_fading(air.antenna_correlation as f32, rng)
                .take(scene.antennas)
                .map(|gain| gain * amplitude)
                .collect()
        };
        let mut rng = Purpose::Tones.rng(scene.seed, scene.draw_of(round), 0);
        for &level_db in &air.tones_db {
            let drift = air.tone_drift_hz_per_s / scene.sample_rate_hz.powi(2)
                * if rng.random() { 1.0 } else { -1.0 };
            let waveform = Waveform::Tone {
                cycles: within(&mut rng, TONE_REACH_CYCLES),
                cycles_per_sample: drift,
            };
            sources.push(Source {
                start: 0,
                waveform,
                gains: gains(level_db, &mut rng),
            });
        }
        let mut rng = Purpose::Bursts.rng(scene.seed, round, 0);
        let period = air.burst_period_samples;
        let first = -(rng.random_range(0..period) as i64);
        for (start, level_db) in (first..round_samples)
            .step_by(period)
            .zip(air.bursts_db.into_iter().cycle())
        {
            let waveform = Waveform::Burst(burst(air.burst_kind, air.burst_samples, &mut rng));
            sources.push(Source {
                start,
                waveform,
                gains: gains(level_db, &mut rng),
            });
        }
        let mut rng = Purpose::Collisions.rng(scene.seed, round, 0);
        if rng.random_bool(air.interference_chance) {
            let length = air.interference_samples;
            sources.push(Source {
                start: rng.random_range(frame_start - length as i64..round_samples),
                waveform: Waveform::Burst(burst(BurstKind::Noise, length, &mut rng)),
                gains: gains(air.interference_db, &mut rng),
            });
        }
        Self {
            sources,
            emitters: Emitter::all(scene, round, placement),
            antennas: scene.antennas,
            start_sample: span.start,
        }
    }

    /// `samples` start `elapsed` into the round.
    pub fn add_to(&self, samples: &mut [Complex32], elapsed: i64) {
        for Source {
            start,
            waveform,
            gains,
        } in &self.sources
        {
            let instants = (elapsed - start..)
                .zip(samples.chunks_exact_mut(gains.len()))
                .skip((start - elapsed).max(0) as usize);
            for (time, instant) in instants {
                let value = match waveform {
                    Waveform::Tone {
                        cycles,
                        cycles_per_sample,
                    } => phasor((cycles + cycles_per_sample * time as f64 / 2.0) * time as f64),
                    Waveform::Burst(samples) if (time as usize) < samples.len() => {
                        samples[time as usize]
                    }
                    Waveform::Burst(_) => break,
                };
                instant
                    .iter_mut()
                    .zip(gains)
                    .for_each(|(sample, gain)| *sample += gain * value);
            }
        }
        for emitter in &self.emitters {
            emitter.add_to(samples, self.antennas, self.start_sample + elapsed, elapsed);
        }
    }
}

/// At unit power.
fn burst(kind: BurstKind, length: usize, rng: &mut Random) -> Vec<Complex32> {
    if kind == BurstKind::Noise {
        return (0..length).map(|_| complex_normal(rng)).collect();
    }
    let mut samples = Vec::with_capacity(length);
    let offset_cycles = within(rng, 0.05);
    while samples.len() < length {
        let (spacing, count) = if samples.is_empty() {
            (4, PREAMBLE_SAMPLES)
        } else {
            (1, 80)
        };
        let carriers = (-26..=26).filter(|carrier| *carrier != 0 && carrier % spacing == 0);
        let carriers: Vec<(f64, f64)> = carriers
            .map(|carrier| {
                (
                    f64::from(carrier) / 64.0,
                    f64::from(rng.random_range(0..4)) / 4.0,
                )
            })
            .collect();
        let first = samples.len();
        let scale = (carriers.len() as f32).sqrt().recip();
        samples.extend((0..count).map(|time| {
            let sum: Complex32 = carriers
                .iter()
                .map(|(cycles, phase)| {
                    Complex32::cis((TAU * (cycles * time as f64 + phase)) as f32)
                })
                .sum();
            sum * scale * phasor(offset_cycles * (first + time) as f64)
        }));
    }
    samples.truncate(length);
    samples
}
