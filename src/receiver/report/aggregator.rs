//! Turns a frame's counts into the round's means and status.

use super::advice::{self, Circumstances};
use super::echoes::late_share;
use super::interference;
use super::intermediates::Stages;
use super::replies::Replies;
use super::roster::{Roster, shortfall};
use super::round::{HeardDevice, Round, Status, root_mean_square};
use super::tally::Tally;
use crate::Result;
use crate::choices::Choices;
use crate::dsp::db_from_power;
use crate::dsp::stage::Stage;
use crate::receiver::choice::Receiver;
use crate::receiver::counts::Decided;
use crate::receiver::demodulation::symbols::FramePart;
use crate::receiver::sync::array::fault::Fault;
use crate::receiver::sync::events::Event;
use crate::waveform::format::Alphabet;
use crate::waveform::histogram::Histogram;
use crate::waveform::link::LinkSettings;
use crate::waveform::quantizer::Quantizer;

/// If even the largest weight is smaller, the error is ten times what it would be with the weights scaled up.
const MIN_LARGEST_WEIGHT: f64 = 0.3;
/// This is more than any radio's latency, so a frame further from its time is that of a device that slipped.
const MAX_LATENESS_SAMPLES: i64 = 1024;

#[derive(Clone)]
pub enum Report {
    Round(Box<Round>),
    DeadAntennas(Vec<usize>),
    /// The words for one antenna's fault.
    Antenna(usize, Fault, String),
    Event(Event),
}

/// What the user asks of a round.
#[derive(Debug, Clone, Default)]
pub struct ReportSettings {
    pub roster: Roster,
    pub min_devices: Option<usize>,
    /// Whether a mean of values that were clamped to the range may be `ok`.
    pub clamp: bool,
    pub histograms: bool,
    /// The RMS error that an `ok` round may be expected to have, in place of the rule by the floor.
    pub tolerance: Option<f64>,
}

pub struct Aggregator {
    link: LinkSettings,
    settings: ReportSettings,
    tally: Option<Tally>,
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
        let opening = &tally.opening;
        let rate_hz = self.link.sample_rate_hz as f32;
        let decibels = |power: f32| db_from_power(power.into()) as f32;
        let heard = tally.findings.heard.iter().map(|device| HeardDevice {
            snr_db: decibels(device.snr),
            delay_samples: device.delay_samples,
            offset_hz: device.cfo_cycles * rate_hz,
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
            devices: tally.senders(),
            idle_devices: tally.idle_devices(),
            receiver,
            receivers: tally
                .receivers
                .iter()
                .filter(|_| !is_named)
                .map(|&name| name.into())
                .collect(),
            levels: Some(opening.format().codebook.levels),
            keyed: opening.format().is_keyed,
            network: opening.format().network,
            snr_db: Some(decibels(tally.snr())),
            start_sample: Some(opening.arrival.start_sample),
            offset_hz: Some(opening.arrival.cfo_cycles as f32 * rate_hz),
            heard: heard.collect(),
            tones: interference::tones(
                opening,
                tally.signal_power(),
                &tally.tones,
                self.link.sample_rate_hz,
            ),
            bursts: interference::bursts(opening, tally.signal_power(), &tally.findings.hits),
            ..Round::lost(opening.arrival.header.round, reason.into())
        }
    }

    /// For a frame that carries pieces of a model.
    fn close_replies(&self, mut tally: Tally) -> Round {
        let replies = Replies {
            has_everyone: tally.membership.is_accepted(),
            doubt: self.doubt(&tally, 0.0),
            frames: std::mem::take(&mut tally.device_levels)
                .into_frames(tally.opening.format().slots()),
        };
        Round {
            replies: Some(replies),
            ..self.lost(
                &tally,
                "the frame carries pieces of a model, and has no means of its own",
            )
        }
    }

    fn close(&self, mut tally: Tally) -> Round {
        if tally.opening.format().alphabet.is_model() {
            return self.close_replies(tally);
        }
        if tally.senders() == 0 {
            return self.lost(&tally, "the devices that were heard had nothing to send");
        }
        let std_error = tally.quantizer.std_errors(
            &tally.averages,
            &tally.variances,
            &tally.shared_errors,
            tally.senders(),
        );
        let mut reason = self
            .doubt(&tally, root_mean_square(&std_error))
            .or_else(|| self.absence(&tally));
        let mut mean =
            match tally.quantizer.means(std::mem::take(&mut tally.averages)) {
                Some(mean) if mean.iter().all(|value| value.is_finite()) => mean,
                Some(_) => return self.lost(
                    &tally,
                    "the samples are too far out of scale to decode: check their type and the gain",
                ),
                None => {
                    return self.lost(
                        &tally,
                        "the devices' weights add up to zero: give one a weight above that",
                    );
                }
            };
        let format = tally.opening.format();
        if let Alphabet::Weighted(range) = format.alphabet {
            for value in &mut mean {
                let held = value.clamp(range.low(), range.high());
                if (held - *value).abs() > range.span() / format.codebook.levels as f64 {
                    reason.get_or_insert_with(advice::on_misread_weights);
                }
                *value = held;
            }
        }
        let range = if let Alphabet::Scalar(range) = format.alphabet {
            Some(range)
        } else {
            None
        };
        let is_membership_sure = tally.receivers == ["signature"] && reason.is_none();
        let clamped = tally.clamped.iter().sum();
        // Under weights or centroids, a mark does not tell what the device would have sent in its place.
        if clamped > 0 && !(self.settings.clamp && range.is_some()) {
            reason = Some(advice::before(
                advice::on_overload(format.alphabet, tally.clamped),
                reason,
            ));
        }
        let counts = std::mem::take(&mut tally.counts);
        let shares = std::mem::take(&mut tally.shares);
        Round {
            status: if reason.is_some() {
                Status::Suspect
            } else {
                Status::Ok
            },
            mean: Some(mean),
            std_error: Some(std_error),
            clamped: format.codebook.has_marks.then_some(clamped),
            reason,
            histogram: self
                .settings
                .histograms
                .then(|| Histogram::new(counts, range, !tally.is_assumed)),
            shares: (self.settings.histograms && tally.is_crowd).then_some(shares),
            devices_assumed: tally.is_assumed,
            sequences: is_membership_sure.then(|| {
                tally
                    .findings
                    .decisions
                    .iter()
                    .map(|(own, _)| *own)
                    .collect()
            }),
            stages: (tally.stages.len() == tally.opening.format().blocks())
                .then(|| Box::new(Stages::of(&tally.opening, &tally.stages))),
            ..self.lost(&tally, "")
        }
    }

    /// Why the round is not `ok`: who sent it, then whether the model fits, then the loss.
    fn doubt(&self, tally: &Tally, rms_error: f64) -> Option<String> {
        let format = tally.opening.format();
        let devices = tally.devices;
        let lateness = tally.opening.arrival.lateness_samples;
        let is_tolerable = tally.risk / format.slots() as f32 <= format.tolerable_risk(devices);
        let round = || self.circumstances(tally);
        let loss = || advice::on_loss(tally.riskiest.limit, &round());
        Some(match (tally.misfit, self.settings.tolerance) {
            _ if lateness.abs() > MAX_LATENESS_SAMPLES => advice::on_lateness(lateness),
            _ if devices > self.link.devices => advice::on_surplus(is_tolerable, &round()),
            _ if !tally.membership.is_accepted() => {
                advice::on_membership(tally.membership, &round())
            }
            (Some(misfit), _) => advice::on_misfit(misfit, &round()),
            (_, Some(tolerance)) if rms_error > tolerance || rms_error.is_nan() => {
                advice::on_tolerance(rms_error, tolerance, (!is_tolerable).then(loss))
            }
            (_, None) if !is_tolerable => loss(),
            (_, None)
                if tally
                    .largest_weight
                    .is_some_and(|weight| weight < MIN_LARGEST_WEIGHT) =>
            {
                advice::SMALL_WEIGHTS.into()
            }
            _ => return None,
        })
    }

    /// Why the round is not `ok` for want of devices.
    fn absence(&self, tally: &Tally) -> Option<String> {
        let min_devices = self.settings.min_devices;
        if tally.is_assumed && min_devices > Some(1) {
            return Some(advice::on_uncounted_quorum(tally.riskiest.receiver));
        }
        let expected = self
            .settings
            .roster
            .expected_in(tally.opening.arrival.header.round);
        shortfall(tally.devices, expected, min_devices)
    }

    fn circumstances(&self, tally: &Tally) -> Circumstances {
        let round = self.lost(tally, "");
        let format = tally.opening.format();
        Circumstances {
            receiver: tally.riskiest.receiver,
            devices: tally.devices,
            max_devices: self.link.devices,
            antennas: tally.opening.antennas(),
            snr_db: round.snr_db.unwrap_or_default(),
            has_training: tally.opening.training.is_some(),
            may_key: format.training_symbols > 0 && !format.is_keyed && !format.alphabet.is_model(),
            is_model: format.alphabet.is_model(),
            is_clipped: tally.is_clipped,
            late_share: late_share(&tally.opening.known.raw),
            interferer_db: db_from_power((tally.interferer_power / tally.signal_power()).into())
                as f32,
            tones: round.tones,
        }
    }
}

impl Stage for Aggregator {
    type Input = FramePart<Decided>;
    type Output = Report;

    fn process(&mut self, part: Self::Input, output: &mut Vec<Report>) -> Result<()> {
        let round = match (part, self.tally.take()) {
            (FramePart::Opening(opening), _) => {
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
            (FramePart::Event(Event::Cut { reason, .. }), Some(tally)) => {
                Some(self.lost(&tally, &reason))
            }
            (FramePart::Event(Event::Superseded), _) => None,
            (FramePart::Event(event), tally) => {
                if let Event::Antennas { confirmed, .. } = &event {
                    output.extend(confirmed.0.iter().map(|&(antenna, fault)| {
                        Report::Antenna(
                            antenna,
                            fault,
                            fault.describe(antenna, self.link.sample_rate_hz),
                        )
                    }));
                }
                output.push(Report::Event(event));
                self.tally = tally;
                None
            }
            (FramePart::Block(Decided { counts: None, .. }), tally) => tally
                .map(|tally| self.lost(&tally, &advice::on_no_device(&self.circumstances(&tally)))),
            (
                FramePart::Block(Decided {
                    context,
                    counts: Some(counts),
                }),
                mut tally,
            ) => {
                tally
                    .iter_mut()
                    .for_each(|tally| tally.add(&context, &counts, self.settings.histograms));
                let finished = tally.take_if(|_| context.is_last());
                self.tally = tally;
                finished.map(|tally| self.close(tally))
            }
        };
        output.extend(round.map(|round| Report::Round(Box::new(round))));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use ndarray::{Array1, Array2};

    use super::*;
    use crate::Settings;
    use crate::dsp::Grid;
    use crate::receiver::counts::Counts;
    use crate::receiver::demodulation::symbols::tests::{arrival, context};
    use crate::receiver::demodulation::symbols::{BlockContext, Opening, Symptoms};
    use crate::receiver::trust::verdict::{ExpectedLoss, Limit, Membership, Misfit, Verdict};

    /// A round of two blocks from six of ten devices, whose verdicts are changed by `changes`.
    fn round(
        tolerance: Option<f64>,
        min_devices: Option<usize>,
        changes: [fn(&mut Verdict); 2],
    ) -> Round {
        let mut arrival = arrival();
        arrival.header.format.dimension = 96;
        let known = Grid::clone(&context(8).opening.known.raw);
        let opening = Arc::new(Opening::new(arrival, Symptoms::default(), known, None));
        let mut parts = vec![FramePart::Opening(opening.clone())];
        for (index, change) in changes.into_iter().enumerate() {
            let levels = Array2::from_shape_fn((32, 48), |(level, _)| f32::from(level < 6));
            let mut counts =
                Counts::new("test", levels.view(), 6, Array1::zeros(48).view()).unwrap();
            change(&mut counts.verdict);
            let context = BlockContext {
                opening: opening.clone(),
                index,
                symptoms: Arc::default(),
            };
            parts.push(FramePart::Block(
                Decided::new(Some(counts), context).unwrap(),
            ));
        }
        let mut settings = Settings::default();
        settings.tolerance = tolerance;
        settings.min_devices = min_devices;
        match settings.aggregator().process_all(parts).unwrap().pop() {
            Some(Report::Round(round)) => *round,
            _ => panic!("no round"),
        }
    }

    fn unequal_weights(verdict: &mut Verdict) {
        verdict.loss = ExpectedLoss::beyond_the_floor(verdict.loss.variance);
        verdict.limit = Limit::UnequalWeights;
    }

    #[test]
    fn a_tolerance_waives_the_loss_and_hides_nothing_that_comes_later() {
        let status = |tolerance, later| round(tolerance, None, [unequal_weights, later]).status;
        assert_eq!(status(None, |_| {}), Status::Suspect);
        assert_eq!(status(Some(0.1), |_| {}), Status::Ok);
        assert_eq!(
            status(Some(0.1), |later| later.membership =
                Membership::UnknownDevice),
            Status::Suspect
        );
        assert_eq!(
            status(Some(0.1), |later| later.misfit = Some(Misfit::Jump)),
            Status::Suspect
        );
    }

    #[test]
    fn a_quorum_waives_no_unknown_device_and_is_never_met_by_an_assumed_count() {
        let status = |min_devices, change| round(None, min_devices, [change, |_| {}]).status;
        let assumed = |verdict: &mut Verdict| verdict.membership = Membership::Assumed;
        assert_eq!(status(Some(6), |_| {}), Status::Ok);
        assert_eq!(status(Some(7), |_| {}), Status::Suspect);
        assert_eq!(
            status(Some(6), |verdict| verdict.membership =
                Membership::UnknownDevice),
            Status::Suspect
        );
        assert_eq!(status(Some(6), assumed), Status::Suspect);
        assert!(round(None, None, [|_| {}, assumed]).devices_assumed);
    }
}
