//! Turns a burst's decisions into the round's means and status.

use std::f32::consts::TAU;

use super::format::{Alphabet, Format};
use super::frame::{Block, Doubt, Frame, Notice, Opening, Symptoms};
use super::histogram::Histogram;
use super::math::db_from_power;
use super::quantizer::Quantizer;
use super::receiver::{Receiver, ReceiverSetup};
use super::round::{HeardDevice, Round, Status};
use super::stage::Stage;
use crate::Result;

/// Dividing by a smaller mean weight raises the error past ten times the floor.
const SMALLEST_MEAN_WEIGHT: f64 = 0.3;

/// Further from its time than any radio's latency, a burst is one device's that slipped.
const MOST_LATENESS_SAMPLES: i64 = 1024;

/// What the roll call hears.
pub enum Report {
    Round(Box<Round>),
    Notice(Notice),
}

/// The waveform's timing, which turns phases into delays and frequencies.
#[derive(Clone, Copy)]
pub struct Numerology {
    pub fft_size: usize,
    pub symbol_samples: usize,
}

pub struct Aggregator {
    setup: ReceiverSetup,
    numerology: Numerology,
    tally: Option<Tally>,
}

/// The round in progress.
struct Tally {
    round: Round,
    format: Format,
    antennas: usize,
    lateness_samples: i64,
    symptoms: Symptoms,
    /// Each slot's sums over the devices, divided by their number.
    averages: Vec<f64>,
    counts: Vec<Vec<u16>>,
    /// Summed over the slots.
    risk: f32,
    /// The riskiest block's risk, and what it blames.
    worst: (f32, Doubt),
    flaw: Option<Doubt>,
}

impl Aggregator {
    pub fn new(setup: &ReceiverSetup, numerology: Numerology) -> Self {
        Self { setup: setup.clone(), numerology, tally: None }
    }

    fn open(&self, opening: &Opening) -> Tally {
        let decibels = |power: f32| db_from_power(power.into()) as f32;
        let rate_hz = self.setup.sample_rate_hz as f32;
        let heard = opening.signatures.iter().map(|signature| HeardDevice {
            snr_db: decibels(signature.snr()),
            delay_samples: -signature.slope_radians() / TAU * self.numerology.fft_size as f32,
            offset_hz: signature.radians_per_symbol / TAU * rate_hz / self.numerology.symbol_samples as f32,
        });
        let round = Round {
            reason: None,
            levels: Some(opening.format().codebook.levels),
            snr_db: Some(decibels(opening.snr)),
            start_sample: Some(opening.arrival.start_sample),
            offset_hz: Some(opening.arrival.offset_cycles as f32 * rate_hz),
            heard: heard.collect(),
            ..Round::lost(opening.arrival.header.round, String::new())
        };
        Tally {
            round,
            format: opening.format(),
            antennas: opening.noise.iter().filter(|&&noise| noise > 0.0).count(),
            lateness_samples: opening.arrival.lateness_samples,
            symptoms: opening.symptoms,
            averages: Vec::new(),
            counts: Vec::new(),
            risk: 0.0,
            worst: (0.0, Doubt::LowSnr),
            flaw: None,
        }
    }

    fn give_up(&mut self, reason: String) -> Option<Report> {
        self.tally.take().map(|tally| tally.lost(reason))
    }
}

impl Stage for Aggregator {
    type Input = Frame;
    type Output = Report;

    fn process(&mut self, frame: Frame, output: &mut Vec<Report>) -> Result<()> {
        match frame {
            Frame::Opening(opening) => self.tally = Some(self.open(&opening)),
            Frame::Notice(Notice::Cut { reason, .. }) if self.tally.is_some() => output.extend(self.give_up(reason)),
            Frame::Notice(notice) => output.push(Report::Notice(notice)),
            Frame::Block(block) if block.decision.is_none() => {
                output.extend(self.give_up("low SNR: no device could be made out in the burst".into()));
            }
            Frame::Block(block) => {
                let Some(tally) = &mut self.tally else { return Ok(()) };
                let quantizer = Quantizer::new(&tally.format, self.setup.centroids.as_ref())?;
                tally.add(&block, &quantizer, self.setup.histograms);
                let finished = self.tally.take_if(|tally| block.index + 1 == tally.format.blocks());
                output
                    .extend(finished.map(|tally| tally.close(&quantizer, self.setup.min_devices, self.setup.devices)));
            }
        }
        Ok(())
    }
}

impl Tally {
    fn add(&mut self, block: &Block, quantizer: &Quantizer, keep_counts: bool) {
        let Some(decision) = &block.decision else { return };
        let start = self.averages.len();
        self.averages.resize(start + block.slots * quantizer.width(), 0.0);
        for (level, count) in decision.counts.iter().enumerate() {
            quantizer.accumulate(level, count.0.iter().map(|&count| f64::from(count)), &mut self.averages[start..]);
        }
        self.averages[start..].iter_mut().for_each(|sum| *sum /= decision.senders as f64);
        if keep_counts {
            self.counts.extend(
                (0..block.slots).map(|lane| decision.counts.iter().map(|count| count[lane].round() as u16).collect()),
            );
        }
        let risk = block.risk_of(decision);
        self.risk += risk * block.slots as f32;
        if risk >= self.worst.0 {
            self.worst = (risk, decision.limit);
        }
        if block.index == 0 {
            (self.round.devices, self.round.receiver) = (decision.senders, Some(decision.receiver));
        }
        let dropped = (decision.senders != self.round.devices).then_some(Doubt::DeviceDropped);
        self.flaw = dropped.or(self.flaw).or(decision.flaw);
        self.symptoms.clipping |= block.symptoms.clipping;
        self.symptoms.interference |= block.symptoms.interference;
    }

    fn lost(self, reason: String) -> Report {
        Report::Round(Box::new(Round { reason: Some(reason), ..self.round }))
    }

    fn close(mut self, quantizer: &Quantizer, min_devices: usize, most_devices: usize) -> Report {
        let devices = self.round.devices;
        let is_safe = self.risk / self.format.slots() as f32 <= self.format.tolerable_risk(devices);
        let swamped = quantizer.mean_weight(&self.averages).is_some_and(|weight| weight < SMALLEST_MEAN_WEIGHT);
        self.flaw = self.flaw.or(swamped.then_some(Doubt::SmallWeights));
        let reason = match self.flaw.or((!is_safe).then_some(self.worst.1)) {
            _ if self.lateness_samples.abs() > MOST_LATENESS_SAMPLES => Some(format!(
                "the burst came {:+} samples from its time: a device slipped, or samples are missing",
                self.lateness_samples
            )),
            Some(doubt) if devices <= most_devices || self.symptoms.clipping || self.symptoms.interference => {
                Some(self.explain(doubt))
            }
            _ if devices > most_devices => {
                Some(format!("{devices} devices were heard, but at most {most_devices} may send: raise --devices"))
            }
            _ if devices < min_devices => {
                Some(format!("too few devices: {devices} were heard, and --min-devices asks for {min_devices}"))
            }
            _ => None,
        };
        let mean = match quantizer.means(std::mem::take(&mut self.averages)) {
            Some(mean) if mean.iter().all(|value| value.is_finite()) => mean,
            Some(_) => return self.lost("the samples are too far out of scale to decode".into()),
            None => return self.lost("the devices' weights add up to zero".into()),
        };
        let range = if let Alphabet::Scalar(range) = self.format.alphabet { Some(range) } else { None };
        Report::Round(Box::new(Round {
            status: if reason.is_some() { Status::Suspect } else { Status::Ok },
            mean: Some(mean),
            reason,
            histogram: (!self.counts.is_empty()).then(|| Histogram::new(self.counts, range)),
            ..self.round
        }))
    }

    fn explain(&self, doubt: Doubt) -> String {
        let (devices, antennas, snr_db) = (self.round.devices, self.antennas, self.round.snr_db.unwrap_or_default());
        let receiver = self.round.receiver.unwrap_or_default();
        let is_poor_fit = !matches!(doubt, Doubt::Uncounted | Doubt::SmallWeights);
        match doubt {
            _ if is_poor_fit && self.symptoms.clipping => {
                "clipping: the samples hit full scale; lower the receive gain".into()
            }
            _ if is_poor_fit && self.symptoms.interference => {
                "interference: a burst of it hit the round; try another channel".into()
            }
            Doubt::TooFewAntennas if receiver == Receiver::Signature => {
                format!(
                    "too few antennas: {antennas} cannot separate {devices} devices; add antennas or raise --preamble-length"
                )
            }
            Doubt::TooFewAntennas => format!(
                "too few antennas for the {receiver} receiver: {antennas} leave the {devices} devices unequally weighted, \
                 as unequal powers also do; use the signature receiver"
            ),
            Doubt::LowSnr => format!(
                "low SNR: {snr_db:.0} dB is too little to tell the codewords apart; raise the gain or lower --levels"
            ),
            Doubt::MayHideDevices => format!(
                "low SNR: {devices} devices were heard, and at {snr_db:.0} dB another could go unnoticed; raise the gain or lower --devices"
            ),
            Doubt::NotConverged => {
                format!(
                    "the {receiver} receiver's counts are not whole, or do not fit the signal; use auto, or more iterations"
                )
            }
            Doubt::Unexplained => {
                "interference, a device with other settings, or a changing channel: the counts leave signal unexplained"
                    .into()
            }
            Doubt::Uncounted => {
                "values that vary so little do not show how many devices sent: use training, or give their exact number"
                    .into()
            }
            Doubt::SmallWeights => {
                "the weights are so small that quantization swamps them: scale them so that the largest is near 1"
                    .into()
            }
            Doubt::DeviceDropped => "a device stopped sending during the round".into(),
        }
    }
}
