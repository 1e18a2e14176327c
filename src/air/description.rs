//! The settings of the simulated air.

use serde::{Deserialize, Serialize};

use super::interferer::setting::{Interferer, one_or_many};
use super::loaded::Loaded;
use super::outside::channels::Channels;
use crate::choices::choices;
use crate::error::check_range;
use crate::{Error, Result};

choices! {
    /// What a recurring burst of interference holds.
    pub enum BurstKind = Noise {
        /// White noise.
        Noise = "noise",
        /// OFDM with a repeating preamble, as Wi-Fi has.
        Ofdm = "ofdm",
    }
}

/// The simulated air: the `[air]` table of a config. The default is the paper's ideal conditions,
/// which are flat Rayleigh fading, equal powers and perfect radios.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Air {
    /// The power of the direct path over that of the scattered ones, for Rician fading. 0 is Rayleigh.
    pub rician_k: f64,
    /// Each path's delay in samples and its share of the power.
    pub paths: Vec<(f64, f64)>,
    /// Rounds that share one draw of the channels, powers and offsets.
    pub hold_rounds: u32,
    /// Each device's power is uniform within ± this.
    pub power_spread_db: f64,
    /// Each device arrives within ± this of the time that it aims for.
    pub timing_error_samples: f64,
    /// Each device's carrier is within ± this of the one that it aims for.
    pub residual_offset_hz: f64,
    /// Each device's oscillator is within ± this. It must correct carrier and clock from the beacon.
    pub oscillator_ppm: f64,
    /// The carrier frequency.
    #[serde(deserialize_with = "crate::units::hertz")]
    pub carrier_hz: f64,
    /// The beacon's SNR at each device. Without it the beacon is noiseless.
    pub beacon_snr_db: Option<f64>,
    /// The linewidth of each device's oscillator.
    pub phase_noise_hz: f64,
    /// The highest Doppler shift of any path.
    pub doppler_hz: f64,
    /// The correlation of neighbouring antennas' fading.
    pub antenna_correlation: f64,
    /// Each antenna's gain is within ± this.
    pub antenna_gain_db: f64,
    /// Each antenna's phase is within ± this.
    pub antenna_phase_degrees: f64,
    /// Each antenna's DC offset, against the received signal.
    pub dc_offset_db: Option<f64>,
    /// Each antenna's image from IQ imbalance, against the received signal.
    pub iq_image_db: Option<f64>,
    /// The converter's full scale over the RMS of I or Q.
    pub clipping_db: Option<f64>,
    /// How many antennas, from the first, give only zeros.
    pub dead_antennas: usize,
    /// The chance that a device misses a round.
    pub dropout_chance: f64,
    /// The chance that a device stops partway through its values.
    pub cutoff_chance: f64,
    /// The chance that a round is hit by a burst of interference.
    pub interference_chance: f64,
    /// That burst's power against the received signal.
    pub interference_db: f64,
    /// That burst's length.
    pub interference_samples: usize,
    /// Pairs of a round and the SNR in dB from that round on.
    pub snr_steps: Vec<(u32, f64)>,
    /// The RMS delay spread of an exponential profile, in place of [`Self::paths`].
    pub delay_spread_us: f64,
    /// Whether the beacon reaches each device over fading paths like the uplink's.
    pub downlink_fading: bool,
    /// Each device's own carrier, against its signal.
    pub leakage_db: Option<f64>,
    /// That carrier lies within ± this, unless [`Self::oscillator_ppm`] places it.
    pub leakage_offset_hz: f64,
    /// Each device's image from IQ imbalance, against its signal.
    pub transmit_image_db: Option<f64>,
    /// How far each device's amplifier saturates above its mean power.
    pub amplifier_headroom_db: Option<f64>,
    /// Each device's carrier starts a burst this far off, up or down.
    pub pull_hz: f64,
    /// The time constant with which that pull decays.
    pub pull_decay_ms: f64,
    /// The power of each tone against the received signal. Its frequency and direction are drawn.
    pub tones_db: Vec<f64>,
    /// How fast each tone's frequency moves, up or down.
    pub tone_drift_hz_per_s: f64,
    /// The power of recurring bursts against the received signal. Each has a direction of its own.
    pub bursts_db: Option<f64>,
    /// Their length.
    pub burst_samples: usize,
    /// From the start of one to the start of the next.
    pub burst_period_samples: usize,
    /// What they hold.
    pub burst_kind: BurstKind,
    /// Channels from outside, in place of the devices' own fading. Each draw takes distinct devices and a
    /// start time from them, and takes off each device's path loss, mean delay and mean Doppler shift.
    pub channels: Option<Channels>,
    /// Whether the devices' powers differ as they do in [`Self::channels`]. The SNR is still that of all together.
    pub keep_path_loss: bool,
    /// Other transmitters. Each has a spare device of [`Self::channels`], or else fading of its own.
    #[serde(deserialize_with = "one_or_many")]
    pub interferers: Vec<Interferer>,
    #[serde(skip)]
    pub(crate) loaded: Loaded,
}

impl Default for Air {
    fn default() -> Self {
        Self {
            rician_k: 0.0,
            paths: vec![(0.0, 1.0)],
            hold_rounds: 1,
            power_spread_db: 0.0,
            timing_error_samples: 0.0,
            residual_offset_hz: 0.0,
            oscillator_ppm: 0.0,
            carrier_hz: 2.4e9,
            beacon_snr_db: None,
            phase_noise_hz: 0.0,
            doppler_hz: 0.0,
            antenna_correlation: 0.0,
            antenna_gain_db: 0.0,
            antenna_phase_degrees: 0.0,
            dc_offset_db: None,
            iq_image_db: None,
            clipping_db: None,
            dead_antennas: 0,
            dropout_chance: 0.0,
            cutoff_chance: 0.0,
            interference_chance: 0.0,
            interference_db: 10.0,
            interference_samples: 400,
            snr_steps: Vec::new(),
            delay_spread_us: 0.0,
            downlink_fading: false,
            leakage_db: None,
            leakage_offset_hz: 48e3,
            transmit_image_db: None,
            amplifier_headroom_db: None,
            pull_hz: 0.0,
            pull_decay_ms: 1.0,
            tones_db: Vec::new(),
            tone_drift_hz_per_s: 0.0,
            bursts_db: None,
            burst_samples: 300,
            burst_period_samples: 3000,
            burst_kind: BurstKind::Noise,
            channels: None,
            keep_path_loss: false,
            interferers: Vec::new(),
            loaded: Loaded::default(),
        }
    }
}

pub(crate) const DECIBELS: std::ops::RangeInclusive<f64> = -100.0..=200.0;

impl Air {
    /// Imperfect devices: ±6 dB of power, ±1 sample of timing, ±10 Hz of carrier, and mild multipath.
    pub fn impaired() -> Self {
        Self {
            paths: vec![(0.0, 0.7), (0.1, 0.2), (0.25, 0.1)],
            power_spread_db: 6.0,
            timing_error_samples: 1.0,
            residual_offset_hz: 10.0,
            ..Self::default()
        }
    }

    /// With the delay spread, if there is one, written out as paths.
    pub(crate) fn with_paths_at(&self, sample_rate_hz: f64) -> Self {
        // Paths half a decay apart, out to 3.5 decays, have an RMS spread of 0.84 decays.
        let decay_samples = self.delay_spread_us * 1e-6 * sample_rate_hz / 0.84;
        let profile = (0..8)
            .map(|path| f64::from(path) / 2.0)
            .map(|decays| (decays * decay_samples, (-decays).exp()));
        Self {
            paths: if decay_samples > 0.0 {
                profile.collect()
            } else {
                self.paths.clone()
            },
            delay_spread_us: 0.0,
            ..self.clone()
        }
    }

    /// The air less its outside channels and its interferers, and a word for each of those.
    pub(crate) fn split_off_outside(&self) -> (Self, Vec<String>) {
        let channels = self.channels.iter().map(Channels::name);
        let names = channels.chain(self.interferers.iter().map(Interferer::name));
        let rest = Self {
            channels: None,
            interferers: Vec::new(),
            loaded: Loaded::default(),
            ..self.clone()
        };
        (rest, names.collect())
    }

    pub(crate) fn validate(&self, antennas: usize) -> Result<()> {
        let optional = |decibels: Option<f64>| decibels.unwrap_or_default();
        let numbers = [
            ("rician_k", self.rician_k, 0.0..=1e9),
            (
                "hold_rounds",
                self.hold_rounds.into(),
                1.0..=u32::MAX.into(),
            ),
            ("power_spread_db", self.power_spread_db, 0.0..=60.0),
            (
                "timing_error_samples",
                self.timing_error_samples,
                0.0..=100.0,
            ),
            ("residual_offset_hz", self.residual_offset_hz, 0.0..=1e6),
            ("oscillator_ppm", self.oscillator_ppm, 0.0..=1000.0),
            ("carrier_hz", self.carrier_hz, 1e6..=1e12),
            ("beacon_snr_db", optional(self.beacon_snr_db), DECIBELS),
            ("phase_noise_hz", self.phase_noise_hz, 0.0..=1e6),
            ("doppler_hz", self.doppler_hz, 0.0..=1e6),
            ("antenna_correlation", self.antenna_correlation, 0.0..=1.0),
            ("antenna_gain_db", self.antenna_gain_db, 0.0..=60.0),
            (
                "antenna_phase_degrees",
                self.antenna_phase_degrees,
                0.0..=180.0,
            ),
            ("dc_offset_db", optional(self.dc_offset_db), DECIBELS),
            ("iq_image_db", optional(self.iq_image_db), -200.0..=0.0),
            ("clipping_db", optional(self.clipping_db), DECIBELS),
            (
                "dead_antennas",
                self.dead_antennas as f64,
                0.0..=antennas as f64,
            ),
            ("dropout_chance", self.dropout_chance, 0.0..=1.0),
            ("cutoff_chance", self.cutoff_chance, 0.0..=1.0),
            ("interference_chance", self.interference_chance, 0.0..=1.0),
            ("interference_db", self.interference_db, DECIBELS),
            (
                "interference_samples",
                self.interference_samples as f64,
                1.0..=1e9,
            ),
            ("delay_spread_us", self.delay_spread_us, 0.0..=1e6),
            ("leakage_db", optional(self.leakage_db), -200.0..=20.0),
            ("leakage_offset_hz", self.leakage_offset_hz, 0.0..=1e9),
            (
                "transmit_image_db",
                optional(self.transmit_image_db),
                -200.0..=0.0,
            ),
            (
                "amplifier_headroom_db",
                optional(self.amplifier_headroom_db),
                DECIBELS,
            ),
            ("pull_hz", self.pull_hz, 0.0..=1e6),
            ("pull_decay_ms", self.pull_decay_ms, 1e-6..=1e6),
            ("tone_drift_hz_per_s", self.tone_drift_hz_per_s, 0.0..=1e12),
            ("bursts_db", optional(self.bursts_db), DECIBELS),
            ("burst_samples", self.burst_samples as f64, 1.0..=1e6),
            (
                "burst_period_samples",
                self.burst_period_samples as f64,
                self.burst_samples.max(16) as f64..=1e9,
            ),
            ("tones_db's length", self.tones_db.len() as f64, 0.0..=64.0),
            (
                "interferers' length",
                self.interferers.len() as f64,
                0.0..=64.0,
            ),
        ];
        let interferers = self.interferers.iter().flat_map(|interferer| {
            [
                ("interferers' level_db", interferer.level_db, DECIBELS),
                ("interferers' offset_hz", interferer.offset_hz, -1e12..=1e12),
                (
                    "interferers' capture_rate",
                    interferer.capture_rate.unwrap_or(1.0),
                    1.0..=1e12,
                ),
            ]
        });
        let paths = self.paths.iter().flat_map(|&(delay, share)| {
            [
                ("paths' delay", delay, 0.0..=100.0),
                ("paths' share", share, 1e-9..=1e9),
            ]
        });
        let steps = self
            .snr_steps
            .iter()
            .map(|&(_, snr_db)| ("snr_steps' SNR", snr_db, DECIBELS));
        for (name, value, allowed) in numbers
            .into_iter()
            .chain(interferers)
            .chain(paths)
            .chain(steps)
            .chain(
                self.tones_db
                    .iter()
                    .map(|&level_db| ("tones_db", level_db, DECIBELS)),
            )
        {
            check_range(format!("air.{name}"), value, allowed)?;
        }
        if !(1..=32).contains(&self.paths.len()) {
            return Err(Error::setting(
                "air.paths must list from 1 to 32 pairs of [delay in samples, share of the power]",
            ));
        }
        Ok(())
    }
}

/// Everything that fixes a simulated run's air.
#[derive(Debug, Clone)]
pub struct Scene {
    pub air: Air,
    pub antennas: usize,
    /// Devices that mean to send.
    pub senders: usize,
    pub snr_db: f64,
    pub sample_rate_hz: f64,
    pub seed: u64,
}

impl Scene {
    pub fn snr_db_at(&self, round: u32) -> f64 {
        self.air
            .snr_steps
            .iter()
            .filter(|step| step.0 <= round)
            .max_by_key(|step| step.0)
            .map_or(self.snr_db, |step| step.1)
    }

    /// The draw of channels and offsets that `round` uses.
    pub fn draw_of(&self, round: u32) -> u32 {
        round / self.air.hold_rounds
    }
}
