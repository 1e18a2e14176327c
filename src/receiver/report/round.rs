//! The result of a round.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::interference::{InterferingBurst, InterferingTone};
use super::intermediates::Stages;
use super::replies::Replies;
use crate::receiver::choice::Receiver;
use crate::waveform::histogram::Histogram;
use crate::waveform::overload::Overload;
use crate::waveform::training::Sequence;
use crate::wording::{ANTENNAS, CAPTURE_RATE, FORMAT, OFFSET, SAMPLE_RATE};
use crate::{Error, Result};

/// How far a round's result can be trusted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    /// The decoded counts explain the received signal.
    Ok,
    /// There is an answer, but it may be wrong.
    Suspect,
    /// There is no answer.
    Lost,
}

impl fmt::Display for Status {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(match self {
            Self::Ok => "ok",
            Self::Suspect => "suspect",
            Self::Lost => "lost",
        })
    }
}

/// What the server made of one round. It serializes to the line that `--json` prints.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Round {
    /// The round's number.
    pub round: u32,
    /// How far to trust it.
    pub status: Status,
    /// How many devices' values were heard. The means are over them.
    pub devices: usize,
    /// How many more were heard to say that they had nothing to send.
    #[serde(skip_serializing_if = "is_zero")]
    pub idle_devices: usize,
    /// Whether `devices` is only the number that may send. The energy receiver cannot count them.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub devices_assumed: bool,
    /// The mean over the devices of each of their W values. `None` when the round is lost.
    pub mean: Option<Vec<f64>>,
    /// Each mean's standard error against the true mean of the devices heard, quantization included.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub std_error: Option<Vec<f64>>,
    /// How many of the devices' values lay outside the range, or far from every centroid. `None` where the frame cannot say.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub clamped: Option<usize>,
    /// Why the round is suspect or lost, and what to do about it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    /// The receiver that gave the answer: `Auto` if several did, and `None` if one of your own.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub receiver: Option<Receiver>,
    /// In those two cases, the name of each that gave a part of it.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub receivers: Vec<String>,
    /// The round's Q, from its header.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub levels: Option<usize>,
    /// Whether its codewords were keyed.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub keyed: bool,
    /// Its network's id, if the frame has one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub network: Option<u16>,
    /// All devices' power over the noise, per antenna and subcarrier.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub snr_db: Option<f32>,
    /// Where the frame starts, in samples at the waveform's rate.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub start_sample: Option<i64>,
    /// The carrier offset that all devices share.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub offset_hz: Option<f32>,
    /// On a live server, the receive gain of each radio whose gain is automatic.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub rx_gain_db: Vec<f32>,
    /// How many devices sent each level, for each value. Only on request.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub histogram: Option<Histogram>,
    /// With the histogram, where it comes from the codewords' energies: each level's share, before it was rounded to devices.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub shares: Option<Vec<Vec<f32>>>,
    /// The anonymous devices that the signature receiver told apart, strongest first.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub heard: Vec<HeardDevice>,
    /// The tones that were found and taken out, strongest first.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub tones: Vec<InterferingTone>,
    /// The bursts of interference that the signature receiver found after the header, in order.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub bursts: Vec<InterferingBurst>,
    /// The steps to the counts, as arrays. Only on request, and only with an answer.
    #[serde(skip)]
    pub stages: Option<Box<Stages>>,
    /// The simulated air, as [`Summary::air`] names it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub air: Option<String>,
    /// What the devices really sent. Only a simulation knows it.
    #[serde(flatten)]
    pub truth: Option<Truth>,
    /// The training sequences of the devices in the mean, where those were told apart.
    #[serde(skip)]
    pub(crate) sequences: Option<Vec<Sequence>>,
    /// In place of the means, for a frame that carries pieces of a model.
    #[serde(skip)]
    pub(crate) replies: Option<Replies>,
    /// What simulated devices know of their values beyond the range.
    #[serde(skip)]
    pub(crate) overload: Overload,
}

fn is_zero(count: &usize) -> bool {
    *count == 0
}

/// One anonymous device, relative to the sum of all.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[non_exhaustive]
pub struct HeardDevice {
    /// Its power over the noise, per antenna and subcarrier.
    pub snr_db: f32,
    /// How late it arrives.
    pub delay_samples: f32,
    /// Its residual carrier offset.
    pub offset_hz: f32,
}

/// What the simulated devices sent in a round.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Truth {
    /// How many devices sent.
    #[serde(rename = "true_devices")]
    pub devices: usize,
    /// The mean of their values.
    #[serde(rename = "true_mean")]
    pub mean: Vec<f64>,
    /// The mean of their quantized values: what a perfect link would deliver.
    #[serde(skip)]
    pub quantized_mean: Vec<f64>,
    /// The MSE that quantization is expected to leave, Δ²/6K. Only for the plain scalar quantizer.
    #[serde(skip)]
    pub floor_mse: Option<f64>,
}

impl Truth {
    /// The MSE that a perfect link would have had in this round.
    pub fn quantization_mse(&self) -> f64 {
        mean_squared_difference(&self.quantized_mean, &self.mean)
    }
}

impl Round {
    pub(crate) fn lost(round: u32, reason: String) -> Self {
        Self {
            round,
            status: Status::Lost,
            devices: 0,
            idle_devices: 0,
            devices_assumed: false,
            mean: None,
            std_error: None,
            clamped: None,
            reason: Some(reason),
            receiver: None,
            receivers: Vec::new(),
            levels: None,
            keyed: false,
            network: None,
            snr_db: None,
            start_sample: None,
            offset_hz: None,
            rx_gain_db: Vec::new(),
            histogram: None,
            shares: None,
            heard: Vec::new(),
            tones: Vec::new(),
            bursts: Vec::new(),
            stages: None,
            air: None,
            truth: None,
            sequences: None,
            replies: None,
            overload: Overload::default(),
        }
    }

    /// What the devices answered to a poll. A frame that was lost has nothing but its reason.
    pub(crate) fn into_replies(self) -> Replies {
        self.replies.unwrap_or(Replies {
            doubt: self.reason,
            ..Replies::default()
        })
    }

    /// Over its standard errors.
    pub(crate) fn rms_error(&self) -> f64 {
        root_mean_square(self.std_error.as_deref().unwrap_or_default())
    }

    /// The mean squared error of [`Self::mean`], where there is both an answer and a truth.
    pub fn mse(&self) -> Option<f64> {
        Some(mean_squared_difference(
            self.mean.as_ref()?,
            &self.truth.as_ref()?.mean,
        ))
    }
}

pub(super) fn root_mean_square(values: &[f64]) -> f64 {
    (values.iter().map(|value| value * value).sum::<f64>() / values.len() as f64).sqrt()
}

fn mean_squared_difference(a: &[f64], b: &[f64]) -> f64 {
    crate::waveform::centroids::squared_distance(a, b) / a.len() as f64
}

/// Totals over a run. It serializes to the summary that `--json` prints.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Summary {
    /// Rounds in all.
    pub rounds: usize,
    /// Rounds that are `ok`.
    pub ok: usize,
    /// Rounds that are `suspect`.
    pub suspect: usize,
    /// Rounds that are `lost`.
    pub lost: usize,
    /// The MSE over every round that has an answer, where the truth is known.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mse: Option<f64>,
    /// The MSE that a perfect link would have had in those rounds.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub quantization_mse: Option<f64>,
    /// The expected value of that for uniform values, Δ²/6K.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub floor_mse: Option<f64>,
    /// The simulated air: `ideal` or `impaired`, with a few changed keys after `+`; a ready config's name; or `custom`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub air: Option<String>,
    #[serde(skip)]
    scored: usize,
}

impl Summary {
    /// A capture in which no round has an answer is an error.
    pub(crate) fn check_capture(&self) -> Result<()> {
        match self.rounds {
            0 => Err(Error::failure(format!(
                "no round was found in the capture: check the transmitters' {SAMPLE_RATE}, the tuning ({OFFSET}), \
                        and for raw IQ {FORMAT}, {ANTENNAS} and {CAPTURE_RATE}; `aircomp inspect` shows what it holds"
            ))),
            rounds if rounds == self.lost => Err(Error::failure(
                "no round in the capture could be decoded: see each one's reason",
            )),
            _ => Ok(()),
        }
    }

    /// Counts one more round.
    pub fn add(&mut self, round: &Round) {
        self.rounds += 1;
        match round.status {
            Status::Ok => self.ok += 1,
            Status::Suspect => self.suspect += 1,
            Status::Lost => self.lost += 1,
        }
        if let (Some(mse), Some(truth)) = (round.mse(), &round.truth) {
            self.scored += 1;
            let averaged = |mean: Option<f64>, value: f64| {
                mean.map_or(value, |mean| mean + (value - mean) / self.scored as f64)
            };
            self.mse = Some(averaged(self.mse, mse));
            self.quantization_mse = Some(averaged(self.quantization_mse, truth.quantization_mse()));
            self.floor_mse = truth.floor_mse.map(|floor| averaged(self.floor_mse, floor));
        }
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            formatter,
            "{} rounds: {} ok, {} suspect, {} lost",
            self.rounds, self.ok, self.suspect, self.lost
        )?;
        if let Some((mse, quantization)) = self.mse.zip(self.quantization_mse) {
            write!(
                formatter,
                "; MSE {mse:.2e}, and {quantization:.2e} from quantization alone"
            )?;
        }
        self.air
            .iter()
            .try_for_each(|air| write!(formatter, "; {air} air"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Its one value is off by `error`, and by half of that from quantization alone.
    fn round(status: Status, error: f64) -> Round {
        Round {
            status,
            mean: (status != Status::Lost).then(|| vec![error]),
            truth: Some(Truth {
                devices: 1,
                mean: vec![0.0],
                quantized_mean: vec![error / 2.0],
                floor_mse: Some(error),
            }),
            ..Round::lost(0, String::new())
        }
    }

    fn summary(rounds: &[Round]) -> Summary {
        let mut summary = Summary::default();
        rounds.iter().for_each(|round| summary.add(round));
        summary
    }

    #[test]
    fn the_errors_are_averaged_over_suspect_rounds_too_but_not_over_lost_ones() {
        let mut summary = summary(&[
            round(Status::Ok, 1.0),
            round(Status::Lost, 100.0),
            round(Status::Suspect, 3.0),
        ]);
        assert_eq!(
            [summary.mse, summary.quantization_mse, summary.floor_mse],
            [5.0, 1.25, 2.0].map(Some)
        );
        summary.air = Some("ideal".into());
        assert_eq!(
            summary.to_string(),
            "3 rounds: 1 ok, 1 suspect, 1 lost; MSE 5.00e0, and 1.25e0 from quantization alone; ideal air"
        );
    }

    #[test]
    fn without_a_truth_there_are_only_counts() {
        let heard = Round {
            truth: None,
            ..round(Status::Ok, 1.0)
        };
        let summary = summary(&[heard.clone(), heard]);
        assert_eq!(summary.to_string(), "2 rounds: 2 ok, 0 suspect, 0 lost");
        assert_eq!(
            serde_json::to_string(&summary).unwrap(),
            r#"{"rounds":2,"ok":2,"suspect":0,"lost":0}"#
        );
    }

    #[test]
    fn a_capture_fails_unless_some_round_has_an_answer() {
        let failure = |rounds: &[Round]| summary(rounds).check_capture().unwrap_err().to_string();
        let rounds = [round(Status::Lost, 0.0), round(Status::Suspect, 0.0)];
        assert!(failure(&[]).contains("no round was found"));
        assert!(failure(&rounds[..1]).contains("could be decoded"));
        assert!(summary(&rounds).check_capture().is_ok());
    }
}
