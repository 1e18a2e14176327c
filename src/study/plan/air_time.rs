//! How long a round takes: over the air, with the devices taking turns, and with several served at once.

use nalgebra::DMatrix;
use num_complex::Complex64;

use crate::air::description::Scene;
use crate::air::responses::Responses;
use crate::dsp::{CARRIERS, power_from_db};
use crate::waveform::format::Format;
use crate::waveform::ofdm::SYMBOL;
use crate::waveform::preamble::{SYNC_SAMPLES, frame_samples};
use crate::{Result, Settings};

/// How far short of capacity a simple coded link falls.
const CAPACITY_GAP_DB: f64 = 6.0;
/// 64-QAM.
const MAX_BITS_PER_CARRIER: f64 = 6.0;
/// A larger group would save little, since its pilots already take sixteen times as long as its sync.
const MAX_GROUP: usize = 64;
/// The draws of the channels that a group's rate is averaged over, each on another subcarrier.
const DRAWS: usize = 48;

pub fn over_the_air_s(settings: &Settings, format: &Format) -> f64 {
    frame_samples(format) as f64 / settings.sample_rate
}

fn bits_per_carrier(sinr: f64) -> f64 {
    (1.0 + sinr / power_from_db(CAPACITY_GAP_DB))
        .log2()
        .min(MAX_BITS_PER_CARRIER)
}

/// A sync, a pilot symbol for each device but the first, the bits, and a symbol of silence.
fn turn_samples(format: &Format, devices: usize, bits_per_carrier: f64) -> f64 {
    let bits = format.slots() as f64 * (format.codebook.levels as f64).log2();
    let symbols = devices as f64 + (bits / (CARRIERS as f64 * bits_per_carrier)).ceil();
    SYNC_SAMPLES as f64 + symbols * SYMBOL as f64
}

/// Each device in turn, at its own power.
pub fn one_at_a_time_s(settings: &Settings, format: &Format) -> f64 {
    let devices = settings.devices as f64;
    let snr = power_from_db(settings.snr_db) * settings.antennas as f64 / devices;
    devices * turn_samples(format, 1, bits_per_carrier(snr)) / settings.sample_rate
}

/// Scheduled multi-user MIMO with an MMSE receiver, on the same array and channels.
///
/// Where in doubt it has the better assumption: a group has the power of all K devices, the channels are known
/// exactly, the schedule is free, every device has its group's mean rate, and there is no interference.
pub struct MuMimo {
    /// For groups of 1, 2 and so on.
    bits_per_carrier: Vec<f64>,
    sample_rate_hz: f64,
}

impl MuMimo {
    pub fn on_channels_of(settings: &Settings) -> Result<Self> {
        let largest = settings.devices.min(settings.antennas).min(MAX_GROUP);
        let scene = Scene {
            senders: largest,
            ..settings.scene(0)
        };
        let snr = power_from_db(settings.snr_db);
        let mut rates = vec![0.0; largest];
        for draw in 0..DRAWS {
            let round = (draw as u32).saturating_mul(scene.air.hold_rounds);
            let channels = Responses::draw(&scene, round)?.on(draw % CARRIERS);
            let gram = channels.ad_mul(&channels);
            for (size, rate) in (1..).zip(&mut rates) {
                let own = gram.view((0, 0), (size, size));
                *rate += mean_rate(own.scale(snr * largest as f64 / size as f64)) / DRAWS as f64;
            }
        }
        Ok(Self {
            bits_per_carrier: rates,
            sample_rate_hz: settings.sample_rate,
        })
    }

    /// For so many devices, in the groups that take the least time.
    pub fn time_s(&self, devices: usize, format: &Format) -> f64 {
        let turn = |size: usize| turn_samples(format, size, self.bits_per_carrier[size - 1]);
        // Any mix of sizes will do, so each count builds on the best for a smaller one.
        let mut least = vec![0.0];
        for count in 1..=devices {
            let sizes = 1..=count.min(self.bits_per_carrier.len());
            let times = sizes.map(|size| least[count - size] + turn(size));
            least.push(times.fold(f64::INFINITY, f64::min));
        }
        least[devices] / self.sample_rate_hz
    }
}

/// SINRₖ = 1/[(I + ρHᴴH)⁻¹]ₖₖ − 1, for `gram` = ρHᴴH.
fn mean_rate(gram: DMatrix<Complex64>) -> f64 {
    let size = gram.nrows();
    let errors = (gram + DMatrix::identity(size, size)).try_inverse();
    let rate = |error: Complex64| bits_per_carrier((error.re.recip() - 1.0).max(0.0));
    errors.map_or(0.0, |errors| errors.map_diagonal(rate).mean())
}

/// Groups of one are a schedule too, so it is never longer than taking turns.
pub fn mu_mimo_s(settings: &Settings, format: &Format) -> Result<f64> {
    let time_s = MuMimo::on_channels_of(settings)?.time_s(settings.devices, format);
    Ok(time_s.min(one_at_a_time_s(settings, format)))
}

/// The fewest of K `devices` whose mean has this `mse`, if their values have this variance and each is rounded with that one.
/// A sample of n without replacement errs by (1/n − 1/K)·σ² + ρ²/n.
pub fn polled_devices(devices: usize, mse: f64, variance: f64, rounding_variance: f64) -> usize {
    let needed = (variance + rounding_variance) / (mse + variance / devices as f64);
    (needed.ceil() as usize).clamp(1, devices)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn times_ms(devices: usize, antennas: usize, snr_db: f64) -> [f64; 2] {
        let mut settings = Settings::default();
        settings.devices = devices;
        settings.antennas = antennas;
        settings.snr_db = snr_db;
        let format = settings.link().format().unwrap();
        let mu_mimo_s = mu_mimo_s(&settings, &format).unwrap();
        [one_at_a_time_s(&settings, &format), mu_mimo_s]
            .map(|time_s| (1e5 * time_s).round() / 100.0)
    }

    #[test]
    fn groups_share_a_sync_and_are_as_large_as_the_array_allows() {
        // At 60 dB, 48 values of 5 bits take one symbol. A turn of n then has 320 + 80·(n + 1) samples.
        assert_eq!(times_ms(10, 1, 60.0), [4.8, 4.8]);
        assert_eq!(times_ms(10, 8, 60.0), [4.8, 1.6]);
        assert_eq!(times_ms(10, 16, 60.0), [4.8, 1.2]);
        assert!(times_ms(10, 8, 0.0)[1] > 2.5);
    }

    #[test]
    fn a_poll_takes_the_sample_that_its_error_needs() {
        assert_eq!(polled_devices(1000, 9.1e-4, 0.1, 0.0), 100);
        assert_eq!(polled_devices(10, 1e-5, 0.1, 1e-4), 10);
        assert_eq!(polled_devices(10, 1.0, 0.1, 1e-4), 1);
    }
}
