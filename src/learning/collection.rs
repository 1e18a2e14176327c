//! The pieces of one step's updates, as they come in, and their mean.

use std::collections::BTreeMap;

use super::reply::{Framing, Particulars, Word};
use super::sketch::Sketch;
use super::tensors::{Flat, Layout};
use crate::dsp::threads::{cores, map_in_parallel};
use crate::receiver::report::replies::Replies;
use crate::waveform::poll::{Ask, Poll};
use crate::{Result, Settings};

/// What has come under one ticket.
#[derive(Default)]
struct Update {
    particulars: Option<Particulars>,
    pieces: BTreeMap<usize, Vec<u8>>,
}

#[derive(Default)]
pub struct Collection {
    updates: BTreeMap<u32, Update>,
    /// The most devices that have sent an update at once, whether or not they could be read.
    most_heard: usize,
    /// The same with those that asked for a result instead.
    most_answering: usize,
    /// Whether a frame has shown no sign of a device that was not recognised.
    has_seen_everyone: bool,
    /// The receiver's latest reason to doubt a frame.
    doubt: Option<String>,
}

pub struct Mean {
    pub flat: Flat,
    pub tickets: Vec<u32>,
    pub weight: f64,
    /// Summed over the parameters.
    pub expected_squared_error: f64,
}

impl Collection {
    /// Takes in the answers to a poll, and gives each device's ticket and word.
    pub fn add(&mut self, framing: &Framing, poll: Poll, replies: Replies) -> Vec<(u32, Word)> {
        let mut words = Vec::new();
        let mut senders = replies.frames.len();
        for reply in replies
            .frames
            .iter()
            .filter_map(|frame| framing.read(poll, frame))
        {
            let head = reply.head;
            words.push((head.ticket, head.word));
            if head.word != Word::HasUpdate {
                senders -= 1;
                continue;
            }
            let update = self.updates.entry(head.ticket).or_default();
            if let (Ask::Piece(index), Some(piece)) = (poll.ask, reply.piece) {
                update.particulars = update.particulars.take().or(piece.particulars);
                update.pieces.entry(index).or_insert(piece.levels);
            }
        }
        if poll.ask == Ask::Piece(0) {
            self.most_heard = self.most_heard.max(senders);
            self.most_answering = self.most_answering.max(replies.frames.len());
            self.has_seen_everyone |= replies.has_everyone;
        }
        if matches!(poll.ask, Ask::Piece(_)) {
            self.doubt = replies.doubt.or(self.doubt.take());
        }
        words
    }

    fn holders(&self, piece: usize) -> impl Iterator<Item = &Update> {
        self.updates
            .values()
            .filter(move |update| update.pieces.contains_key(&piece))
    }

    /// How many devices are known to have an update. The receiver can find a device too many, but not more than K.
    fn senders(&self, max_devices: usize) -> usize {
        self.most_heard.min(max_devices).max(self.updates.len())
    }

    /// Whether a piece should be asked for again. Later pieces matter only of devices whose first has come.
    pub fn lacks(&self, piece: usize, settings: &Settings) -> bool {
        if piece == 0 {
            let wanted = settings.min_devices.unwrap_or(0).max(1);
            self.holders(0).count() < self.senders(settings.devices).max(wanted)
        } else {
            self.holders(0)
                .any(|update| !update.pieces.contains_key(&piece))
        }
    }

    /// Why a mean over `devices` may lack someone who sent.
    pub fn doubt(&self, devices: usize, max_devices: usize) -> Option<String> {
        let senders = self.senders(max_devices);
        let behind = self.most_answering.min(max_devices).saturating_sub(senders);
        let cause = self
            .doubt
            .as_deref()
            .unwrap_or("their frames had too many errors: raise the SNR, or use more antennas");
        if devices < senders {
            Some(format!(
                "{} of {senders} devices are left out, though their frames were asked for again: {cause}",
                senders - devices
            ))
        } else if behind > 0 {
            Some(format!(
                "{behind} devices lacked an earlier result, and are left out: they hear the server too poorly"
            ))
        } else if devices == 0 || (devices < max_devices && !self.has_seen_everyone) {
            Some(cause.into())
        } else {
            None
        }
    }

    /// Over the devices whose every piece has come. `None` if there is none.
    pub fn mean(&self, framing: &Framing, layout: &Layout) -> Result<Option<Mean>> {
        let pieces = framing.pieces();
        let whole = self
            .updates
            .iter()
            .filter(|(_, update)| update.pieces.len() == pieces);
        let whole = Vec::from_iter(whole.filter_map(|(&ticket, update)| {
            Some((ticket, update.particulars.as_ref()?, &update.pieces))
        }));
        let weight: f64 = whole.iter().map(|(_, own, _)| f64::from(own.weight)).sum();
        let mut mean = Mean {
            flat: layout.zeros(),
            tickets: whole.iter().map(|(ticket, ..)| *ticket).collect(),
            weight,
            expected_squared_error: 0.0,
        };
        let mut integers = vec![0.0; layout.integers()];
        // A few at a time, since each estimate is as large as the model.
        for batch in whole.chunks(cores()) {
            let estimates = map_in_parallel(batch, |&(seed, own, pieces)| {
                let scales = own.scales.clone();
                let levels = pieces.values().flatten().copied().collect();
                Ok(framing.compressor.expand(&Sketch {
                    seed,
                    scales,
                    levels,
                }))
            })?;
            for ((_, own, _), estimate) in batch.iter().zip(estimates) {
                let share = f64::from(own.weight) / weight;
                mean.flat
                    .floats
                    .iter_mut()
                    .zip(estimate)
                    .for_each(|(sum, value)| *sum += share as f32 * value);
                integers
                    .iter_mut()
                    .zip(&own.integers)
                    .for_each(|(sum, &value)| *sum += share * value as f64);
                mean.expected_squared_error +=
                    share * share * framing.compressor.squared_error(&own.scales);
            }
        }
        mean.flat.integers = integers.into_iter().map(|sum| sum.round() as i64).collect();
        Ok((!whole.is_empty()).then_some(mean))
    }
}
