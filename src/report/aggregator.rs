//! Turns a burst's counts into the round's means and status.

use std::sync::Arc;

use super::advice::{self, Circumstances};
use super::interference;
use super::round::{HeardDevice, Round, Status};
use super::stages::Stages;
use crate::Result;
use crate::choices::Choices;
use crate::dsp::{Lanes, db_from_power};
use crate::phy::events::Event;
use crate::phy::symbols::{Frame, Opening, Place, Symptoms};
use crate::receiver::choice::Receiver;
use crate::receiver::counts::{BlockStages, Cause, Counts, Decided, Findings};
use crate::receiver::detect::round_to_total;
use crate::scheme::format::Alphabet;
use crate::scheme::histogram::Histogram;
use crate::scheme::link::LinkSettings;
use crate::scheme::quantizer::Quantizer;
use crate::stage::Stage;

/// Dividing by a smaller mean weight raises the error past ten times the floor.
const SMALLEST_MEAN_WEIGHT: f64 = 0.3;
/// Further from its time than any radio's latency, a burst is one device's that slipped.
const MOST_LATENESS_SAMPLES: i64 = 1024;

#[derive(Clone)]
pub enum Report {
    Round(Box<Round>),
    DeadAntennas(Vec<usize>),
    Event(Event),
}

/// What the user asks of a round.
#[derive(Debug, Clone, Copy)]
pub struct ReportSettings {
    pub min_devices: usize,
    pub histograms: bool,
    /// The RMS error that an `ok` round may be expected to have, in place of the rule by the floor.
    pub tolerance: Option<f64>,
}

pub struct Aggregator {
    link: LinkSettings,
    settings: ReportSettings,
    tally: Option<Tally>,
}

/// The round in progress.
struct Tally {
    opening: Arc<Opening>,
    quantizer: Quantizer,
    symptoms: Symptoms,
    /// As the first block has them.
    devices: usize,
    findings: Findings,
    receivers: Vec<&'static str>,
    /// Each slot's sums over the devices, divided by their number.
    averages: Vec<f64>,
    counts: Vec<Vec<u16>>,
    shares: Vec<Vec<f32>>,
    stages: Vec<(Arc<BlockStages>, Vec<Lanes>)>,
    /// Whether any block came from the codewords' energies.
    is_crowd: bool,
    /// For each slot, what wrong codewords add, in units of one device on a random level.
    variances: Vec<f32>,
    /// Summed over the slots.
    risk: f32,
    /// The riskiest block's risk, what it blames, and its receiver.
    worst: (f32, Cause, &'static str),
    failure: Option<(Cause, &'static str)>,
}

impl Aggregator {
    pub fn new(link: LinkSettings, settings: ReportSettings) -> Self {
        Self {
            link,
            settings,
            tally: None,
        }
    }

    /// All that is known of a round, with no answer yet.
    fn lost(&self, tally: &Tally, reason: &str) -> Round {
        let (opening, rate_hz) = (&tally.opening, self.link.sample_rate_hz as f32);
        let decibels = |power: f32| db_from_power(power.into()) as f32;
        let heard = tally.findings.heard.iter().map(|device| HeardDevice {
            snr_db: decibels(device.snr),
            delay_samples: device.delay_samples,
            offset_hz: device.offset_cycles * rate_hz,
        });
        // Unlike a setting, a user's own "LISTA" is not ours.
        let built_in = |name: &str| Receiver::named(name).filter(|own| own.words().0 == name);
        let receiver = match tally.receivers[..] {
            [] => None,
            [only] => built_in(only),
            _ => tally
                .receivers
                .iter()
                .all(|name| built_in(name).is_some())
                .then_some(Receiver::Auto),
        };
        let is_named = receiver.is_some() && tally.receivers.len() == 1;
        Round {
            devices: tally.devices,
            receiver,
            receivers: tally
                .receivers
                .iter()
                .filter(|_| !is_named)
                .map(|&name| name.into())
                .collect(),
            levels: Some(opening.format().codebook.levels),
            snr_db: Some(decibels(opening.snr)),
            start_sample: Some(opening.arrival.start_sample),
            offset_hz: Some(opening.arrival.offset_cycles as f32 * rate_hz),
            heard: heard.collect(),
            tones: interference::tones(opening, &tally.findings.tones, self.link.sample_rate_hz),
            bursts: interference::bursts(opening, &tally.findings.hits),
            ..Round::lost(opening.arrival.header.round, reason.into())
        }
    }

    fn close(&self, mut tally: Tally) -> Round {
        let std_error =
            tally
                .quantizer
                .std_errors(&tally.averages, &tally.variances, tally.devices);
        let reason = self.doubt(
            &tally,
            (std_error.iter().map(|error| error * error).sum::<f64>() / std_error.len() as f64)
                .sqrt(),
        );
        let mean = match tally.quantizer.means(std::mem::take(&mut tally.averages)) {
            Some(mean) if mean.iter().all(|value| value.is_finite()) => mean,
            Some(_) => return self.lost(&tally, "the samples are too far out of scale to decode"),
            None => return self.lost(&tally, "the devices' weights add up to zero"),
        };
        let range = if let Alphabet::Scalar(range) = tally.opening.format().alphabet {
            Some(range)
        } else {
            None
        };
        let (counts, shares) = (
            std::mem::take(&mut tally.counts),
            std::mem::take(&mut tally.shares),
        );
        Round {
            status: if reason.is_some() {
                Status::Suspect
            } else {
                Status::Ok
            },
            mean: Some(mean),
            std_error: Some(std_error),
            reason,
            histogram: self
                .settings
                .histograms
                .then(|| Histogram::new(counts, range)),
            shares: (self.settings.histograms && tally.is_crowd).then_some(shares),
            devices_assumed: tally.is_crowd,
            stages: (tally.stages.len() == tally.opening.format().blocks())
                .then(|| Box::new(Stages::of(&tally.opening, &tally.stages))),
            ..self.lost(&tally, "")
        }
    }

    /// Why the round is not `ok`.
    fn doubt(&self, tally: &Tally, rms_error: f64) -> Option<String> {
        let (opening, format, devices) = (&tally.opening, tally.opening.format(), tally.devices);
        let (most_devices, min_devices, lateness) = (
            self.link.devices,
            self.settings.min_devices,
            opening.arrival.lateness_samples,
        );
        let is_swamped = tally
            .quantizer
            .mean_weight(&tally.averages)
            .is_some_and(|weight| weight < SMALLEST_MEAN_WEIGHT);
        let is_risky = tally.risk / format.slots() as f32 > format.tolerable_risk(devices)
            || tally.risk.is_nan();
        let explain = |(cause, receiver): (Cause, &'static str)| {
            let Round {
                tones,
                bursts,
                snr_db,
                ..
            } = self.lost(tally, "");
            let (antennas, symptoms, has_steady_interferer) = (
                opening.antennas(),
                tally.symptoms,
                tally.findings.has_steady_interferer,
            );
            let (snr_db, has_training) = (snr_db.unwrap_or_default(), format.training_symbols > 0);
            let round = Circumstances {
                receiver,
                devices,
                most_devices,
                antennas,
                snr_db,
                has_training,
                symptoms,
                tones,
                bursts,
                has_steady_interferer,
            };
            advice::on_counts(cause, &round)
        };
        let fault = tally
            .failure
            .or(is_risky.then_some((tally.worst.1, tally.worst.2)));
        Some(match (fault, self.settings.tolerance) {
            _ if lateness.abs() > MOST_LATENESS_SAMPLES => {
                format!(
                    "the burst came {lateness:+} samples from its time: a device slipped, or samples are missing"
                )
            }
            _ if devices > most_devices
                && !(fault.is_some()
                    && (tally.symptoms.clipping || tally.symptoms.interference)) =>
            {
                format!(
                    "{devices} devices were heard, but at most {most_devices} may send: raise --devices"
                )
            }
            (Some(fault), None) => explain(fault),
            (Some(fault), Some(_)) if fault.0.concerns_membership() || devices > most_devices => {
                explain(fault)
            }
            (_, Some(tolerance)) if rms_error > tolerance || rms_error.is_nan() => {
                advice::on_tolerance(rms_error, tolerance, fault.map(explain))
            }
            (_, None) if is_swamped => advice::SMALL_WEIGHTS.into(),
            _ if tally.is_crowd && min_devices > 1 => {
                "the energy receiver cannot count the devices, as --min-devices asks".into()
            }
            _ if devices < min_devices => {
                format!(
                    "too few devices: {devices} were heard, and --min-devices asks for {min_devices}"
                )
            }
            _ => return None,
        })
    }
}

impl Stage for Aggregator {
    type Input = Frame<Decided>;
    type Output = Report;

    fn process(&mut self, frame: Self::Input, output: &mut Vec<Report>) -> Result<()> {
        let round = match (frame, self.tally.take()) {
            (Frame::Opening(opening), _) => {
                output.extend(
                    (!opening.dead_antennas.is_empty())
                        .then(|| Report::DeadAntennas(opening.dead_antennas.clone())),
                );
                self.tally = Some(Tally::new(
                    Quantizer::new(&opening.format(), self.link.centroids.as_ref())?,
                    opening,
                ));
                None
            }
            (Frame::Event(Event::Cut { reason, .. }), Some(tally)) => {
                Some(self.lost(&tally, &reason))
            }
            (Frame::Event(event), tally) => {
                output.push(Report::Event(event));
                self.tally = tally;
                None
            }
            (Frame::Block(Decided { counts: None, .. }), tally) => tally.map(|tally| {
                self.lost(&tally, "low SNR: no device could be made out in the burst")
            }),
            (
                Frame::Block(Decided {
                    place,
                    counts: Some(counts),
                }),
                mut tally,
            ) => {
                tally
                    .iter_mut()
                    .for_each(|tally| tally.add(&place, &counts, self.settings.histograms));
                let finished = tally.take_if(|_| place.is_last());
                self.tally = tally;
                finished.map(|tally| self.close(tally))
            }
        };
        output.extend(round.map(|round| Report::Round(Box::new(round))));
        Ok(())
    }
}

impl Tally {
    fn new(quantizer: Quantizer, opening: Arc<Opening>) -> Self {
        Self {
            symptoms: opening.symptoms,
            quantizer,
            devices: 0,
            findings: Findings {
                tones: opening.tones.clone(),
                ..Findings::default()
            },
            receivers: Vec::new(),
            averages: Vec::new(),
            counts: Vec::new(),
            shares: Vec::new(),
            stages: Vec::new(),
            is_crowd: false,
            risk: 0.0,
            worst: (0.0, Cause::LowSnr, ""),
            failure: None,
            variances: Vec::new(),
            opening,
        }
    }

    fn add(&mut self, place: &Place, block: &Counts, keeps_counts: bool) {
        let start = self.averages.len();
        self.averages
            .resize(start + place.slots() * self.quantizer.width(), 0.0);
        for (level, count) in block.counts.iter().enumerate() {
            self.quantizer.accumulate(
                level,
                count.0.iter().map(|&count| f64::from(count)),
                &mut self.averages[start..],
            );
        }
        self.averages[start..]
            .iter_mut()
            .for_each(|sum| *sum /= block.devices as f64);
        if keeps_counts {
            let is_whole = block
                .counts
                .iter()
                .all(|count| count.0.iter().all(|count| count.fract() == 0.0));
            let positive = || {
                block
                    .counts
                    .iter()
                    .map(|count| count.at_least(0.0))
                    .collect::<Vec<_>>()
            };
            let counts = if is_whole {
                block.counts.clone()
            } else {
                round_to_total(&positive(), block.devices)
            };
            let slot = |lane: usize| counts.iter().map(|count| count[lane] as u16).collect();
            self.counts.extend((0..place.slots()).map(slot));
            let shares = |lane: usize| {
                block
                    .counts
                    .iter()
                    .map(|count| count[lane] / block.devices as f32)
                    .collect()
            };
            self.shares.extend((0..place.slots()).map(shares));
        }
        let stages = block.findings.stages.clone();
        self.stages
            .extend(stages.map(|stages| (stages, block.counts.clone())));
        self.is_crowd |= block.limit == Cause::Crowd;
        let risk = block.mean_risk(place);
        self.risk += risk * place.slots() as f32;
        if risk >= self.worst.0 {
            self.worst = (risk, block.limit, block.receiver);
        }
        if place.index == 0 {
            (self.devices, self.findings.heard) = (block.devices, block.findings.heard.clone());
        }
        self.variances.extend(&block.variance.0[..place.slots()]);
        self.findings.tones.extend(&block.findings.tones);
        self.findings.hits.extend(&block.findings.hits);
        self.findings.has_steady_interferer |= block.findings.has_steady_interferer;
        if !self.receivers.contains(&block.receiver) {
            self.receivers.push(block.receiver);
        }
        let dropped =
            (block.devices != self.devices).then_some((Cause::DeviceDropped, block.receiver));
        self.failure = dropped
            .or(self.failure)
            .or(block.failure.map(|cause| (cause, block.receiver)));
        self.symptoms.clipping |= place.symptoms.clipping;
        self.symptoms.interference |= place.symptoms.interference;
    }
}
