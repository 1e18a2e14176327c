//! The built-in interferers' signals. Each is the same in every run, like a capture; the run's seed chooses where it starts.

use std::ops::Range;

use num_complex::Complex32;
use rand::RngExt;

use crate::dsp::random::{Random, complex_normal, seeded, within};
use crate::waveform::ofdm::phasor;

/// Half a second at 1 MS/s, which holds dozens of packets or hops.
const MIN_SAMPLES: usize = 1 << 19;

/// As wireless M-Bus in mode T at 1 MS/s: 100 kchip/s and ±50 kHz.
const FSK_BIT_SAMPLES: usize = 10;
const FSK_DEVIATION_CYCLES: f64 = 0.05;
/// Each packet's carrier is within ± this.
const FSK_CARRIER_ERROR_CYCLES: f64 = 0.02;
const FSK_PACKET_BITS: Range<usize> = 200..800;
const FSK_GAP_SAMPLES: Range<usize> = 1000..6000;

/// As NB-IoT's single-tone uplink at 1 MS/s: QPSK on one of twelve carriers, 15 kHz apart.
const HOP_CARRIERS: u32 = 12;
const HOP_SPACING_CYCLES: f64 = 0.015;
const HOP_SYMBOL_SAMPLES: usize = 71;
const HOP_SYMBOLS: Range<usize> = 14..57;

/// From an acknowledgement to a long Wi-Fi packet, on a channel that is busy for about 40% of the time.
const PACKET_SAMPLES: Range<usize> = 100..2000;
const PACKET_GAP_SAMPLES: Range<usize> = 50..3000;

/// Calls `extend` until the signal is long enough.
fn signal(mut extend: impl FnMut(&mut Vec<Complex32>, &mut Random)) -> Vec<Complex32> {
    let mut rng = seeded(&[]);
    let mut samples = Vec::new();
    while samples.len() < MIN_SAMPLES {
        extend(&mut samples, &mut rng);
    }
    samples
}

fn add_silence(samples: &mut Vec<Complex32>, length: Range<usize>, rng: &mut Random) {
    samples.resize(samples.len() + rng.random_range(length), Complex32::ZERO);
}

/// Binary FSK with a continuous phase.
pub fn fsk() -> Vec<Complex32> {
    signal(|samples, rng| {
        let carrier_cycles = within(rng, FSK_CARRIER_ERROR_CYCLES);
        let mut phase_cycles: f64 = rng.random();
        for _ in 0..rng.random_range(FSK_PACKET_BITS) {
            let sign = if rng.random() { 1.0 } else { -1.0 };
            for _ in 0..FSK_BIT_SAMPLES {
                phase_cycles += carrier_cycles + sign * FSK_DEVIATION_CYCLES;
                samples.push(phasor(phase_cycles));
            }
        }
        add_silence(samples, FSK_GAP_SAMPLES, rng);
    })
}

pub fn hopping() -> Vec<Complex32> {
    signal(|samples, rng| {
        let carrier =
            f64::from(rng.random_range(0..HOP_CARRIERS)) - f64::from(HOP_CARRIERS - 1) / 2.0;
        for _ in 0..rng.random_range(HOP_SYMBOLS) {
            let symbol_cycles = f64::from(rng.random_range(0..4)) / 4.0;
            let times = samples.len()..samples.len() + HOP_SYMBOL_SAMPLES;
            samples
                .extend(times.map(|time| {
                    phasor(symbol_cycles + carrier * HOP_SPACING_CYCLES * time as f64)
                }));
        }
    })
}

/// A narrow slice of a much wider signal is Gaussian noise.
pub fn on_off() -> Vec<Complex32> {
    signal(|samples, rng| {
        let length = rng.random_range(PACKET_SAMPLES);
        samples.extend((0..length).map(|_| complex_normal(rng)));
        add_silence(samples, PACKET_GAP_SAMPLES, rng);
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_has_its_duty_cycle_and_its_bandwidth() {
        // Neighbouring samples correlate as the mean of cos 2πf over the spectrum.
        for (samples, duty, correlation) in [
            (fsk(), 0.59, 0.95),
            (hopping(), 1.0, 0.93),
            (on_off(), 0.41, 0.0),
        ] {
            let on = samples.iter().filter(|sample| sample.norm() > 0.0).count() as f32;
            assert!((on / samples.len() as f32 - duty).abs() < 0.06);
            let lagged: Complex32 = samples
                .windows(2)
                .map(|pair| pair[1] * pair[0].conj())
                .sum();
            assert!((lagged / on - correlation).norm() < 0.03, "{}", lagged / on);
        }
    }
}
