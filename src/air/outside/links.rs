//! One round's draw from outside channels: who stands where, and the gains at any instant.

use std::sync::Arc;

use ndarray::{Array2, Axis, s};
use num_complex::Complex32;
use rand::RngExt;

use super::delay_line::{DelayLines, lagrange_weights};
use crate::air::description::Scene;
use crate::air::purpose::Purpose;
use crate::waveform::ofdm::phasor;
use crate::wording::{DEVICES, DIMENSION};
use crate::{Error, Result};

/// A polynomial through so many time steps errs by under −55 dB, for Doppler shifts up to a fifth of their rate.
const STENCIL_STEPS: usize = 10;
/// Straight lines between so many points of that polynomial add about as little.
const KNOTS_PER_STEP: f64 = 16.0;

/// Refuses channels with too few devices, or too short a time for a round of `round_samples`.
pub fn check_fit(scene: &Scene, round_samples: usize) -> Result<()> {
    let Some(channels) = &scene.air.loaded.channels else {
        return Ok(());
    };
    let devices = channels.lines.len();
    if scene.senders > devices {
        return Err(Error::setting(format!(
            "{} devices send, but the channels have only {devices} that a path reaches: \
             lower {DEVICES}, or make channels for more",
            scene.senders
        )));
    }
    let round_s = round_samples as f64 / scene.sample_rate_hz;
    let last_step = (channels.steps - 1) as f64;
    if round_s * channels.step_rate_hz > last_step {
        return Err(Error::setting(format!(
            "a round lasts {:.3} ms, but the channels only {:.3} ms: make them with more time steps, \
             or lower {DIMENSION}",
            1e3 * round_s,
            1e3 * last_step / channels.step_rate_hz
        )));
    }
    Ok(())
}

/// The places of a round's devices and interferers, and its time in the channels.
pub struct Placement {
    channels: Arc<DelayLines>,
    /// Distinct delay lines: the devices', and then the interferers' while there are any to spare.
    places: Vec<usize>,
    senders: usize,
    first_step: f64,
    steps_per_sample: f64,
}

impl Placement {
    /// `None` if the air has no outside channels.
    pub fn draw(scene: &Scene, round: u32, round_samples: usize) -> Result<Option<Self>> {
        check_fit(scene, round_samples)?;
        let Some(channels) = scene.air.loaded.channels.clone() else {
            return Ok(None);
        };
        let mut rng = Purpose::Placement.rng(scene.seed, scene.draw_of(round), 0);
        let steps_per_sample = channels.step_rate_hz / scene.sample_rate_hz;
        let slack = (channels.steps - 1) as f64 - round_samples as f64 * steps_per_sample;
        // Interpolation is best with as many steps on either side, so the ends are used only if they must be.
        let margin = (slack / 2.0).min((STENCIL_STEPS / 2 - 1) as f64);
        let first_step = margin + rng.random::<f64>() * (slack - 2.0 * margin);
        // A shuffle from the front leaves the devices where they are when an interferer is added.
        let mut places: Vec<usize> = (0..channels.lines.len()).collect();
        let wanted = places
            .len()
            .min(scene.senders + scene.air.interferers.len());
        for index in 0..wanted {
            let drawn = rng.random_range(index..places.len());
            places.swap(index, drawn);
        }
        places.truncate(wanted);
        Ok(Some(Self {
            channels,
            places,
            senders: scene.senders,
            first_step,
            steps_per_sample,
        }))
    }

    /// The devices arrive in the ratio of `powers`, and with unit power together. Each has corrected its mean Doppler shift.
    pub fn of_devices(&self, powers: &[f64], keep_path_loss: bool) -> Links {
        let lines = &self.channels.lines;
        let arriving = |(&place, power): (&usize, &f64)| match keep_path_loss {
            true => power * lines[place].power,
            false => *power,
        };
        let powers: Vec<f64> = self.places.iter().zip(powers).map(arriving).collect();
        let total: f64 = powers.iter().sum();
        let link = |(&place, power): (&usize, f64)| Link {
            place,
            amplitude: (power / total).sqrt() as f32,
            corrected_cycles: lines[place].doppler_cycles,
        };
        self.links(self.places.iter().zip(powers).map(link).collect())
    }

    /// At unit power, with nothing corrected. `None` if no place is left for it.
    pub fn of_interferer(&self, index: usize) -> Option<Links> {
        Some(self.links(vec![Link {
            place: *self.places.get(self.senders + index)?,
            amplitude: 1.0,
            corrected_cycles: 0.0,
        }]))
    }

    fn links(&self, links: Vec<Link>) -> Links {
        Links {
            channels: self.channels.clone(),
            links,
            first_step: self.first_step,
            steps_per_sample: self.steps_per_sample,
        }
    }
}

struct Link {
    place: usize,
    amplitude: f32,
    /// The Doppler shift that the transmitter takes off, in cycles per time step.
    corrected_cycles: f64,
}

/// From some transmitters to the array, through one round.
pub struct Links {
    channels: Arc<DelayLines>,
    links: Vec<Link>,
    first_step: f64,
    steps_per_sample: f64,
}

impl Links {
    /// By transmitter.
    pub fn tap_delays(&self) -> Vec<Vec<f64>> {
        let delays = |link: &Link| self.channels.lines[link.place].delays_samples.clone();
        self.links.iter().map(delays).collect()
    }

    /// For how many samples the gains may be taken to follow a straight line.
    pub fn straight_samples(&self) -> usize {
        ((KNOTS_PER_STEP * self.steps_per_sample).recip() as usize).max(1)
    }

    /// A row for each tap of each transmitter and a column for each antenna, `elapsed` samples into the round.
    pub fn gains_at(&self, elapsed: f64, shape: (usize, usize)) -> Array2<Complex32> {
        let elapsed_steps = elapsed * self.steps_per_sample;
        let time = self.first_step + elapsed_steps;
        let count = STENCIL_STEPS.min(self.channels.steps);
        let first = (time as usize + 1)
            .saturating_sub(count / 2)
            .min(self.channels.steps - count);
        let nodes: Vec<f64> = (first..first + count).map(|step| step as f64).collect();
        let weights: Vec<f64> = lagrange_weights(&nodes, time).collect();
        let mut gains = Array2::<Complex32>::zeros(shape);
        let mut row = 0;
        for link in &self.links {
            let line = &self.channels.lines[link.place];
            let taps = line.delays_samples.len();
            let mut own = gains.slice_mut(s![row..row + taps, ..]);
            for (step, &weight) in (first..).zip(&weights) {
                let known = line.gains.index_axis(Axis(0), step);
                own.zip_mut_with(&known, |sum, gain| *sum += gain * weight as f32);
            }
            own *= phasor(-link.corrected_cycles * elapsed_steps) * link.amplitude;
            row += taps;
        }
        gains
    }
}
