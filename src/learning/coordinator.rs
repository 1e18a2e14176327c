//! The server's side of training: it polls for updates, asks again for what failed, and sends the result back.

use std::ops::Range;

use super::backlog::Backlog;
use super::collection::{Collection, Mean};
use super::message::{Change, StepResult};
use super::options::{Downlink, MAX_PREAMBLE_LENGTH, ModelOptions};
use super::reply::{Framing, Word};
use super::result_log::ResultLog;
use super::round::ModelRound;
use super::sketch::Compressor;
use super::tensors::{Flat, Layout};
use crate::dsp::CARRIERS;
use crate::receiver::report::replies::Replies;
use crate::receiver::report::roster::shortfall;
use crate::waveform::beacon::BEACON_SAMPLES;
use crate::waveform::codebook::{CodebookId, Codewords};
use crate::waveform::downlink;
use crate::waveform::format::{Alphabet, Format, default_training_symbols};
use crate::waveform::ofdm::SYMBOL;
use crate::waveform::packet::Packet;
use crate::waveform::poll::{Ask, POLL_LEVELS, Poll, STEP_BITS};
use crate::waveform::preamble;
use crate::{Error, Result, Settings, Status};

/// A piece that fails is asked for so many times more, each time with codewords half as long again.
const MAX_RETRIES: usize = 4;
/// So many times in a round, missed results are sent again and their devices waited for.
const MAX_CATCH_UPS: usize = 8;
/// Codewords of this length for each device on an antenna tell 64 levels apart, as plans for 10 and 40 devices on 8 antennas do.
const LENGTH_A_LOAD: f64 = 2.4;
const MIN_PREAMBLE_LENGTH: usize = 4;
/// Rounds start with longer codewords after so many in a row that needed a retry, and with shorter ones after so many that needed none.
const ROUNDS_TO_LENGTHEN: i32 = 2;
const ROUNDS_TO_SHORTEN: i32 = 16;
/// No run can add up enough such means to leave single precision.
const MAX_MEAN: f32 = 1e30;

/// What carries the frames: simulated air, or radios.
pub trait Medium {
    /// Whether a device that is sent the results it lacks has an update for the next poll.
    const CATCHES_UP_AT_ONCE: bool;

    /// Sends a beacon for each format, and gives what came back to each.
    fn poll(&mut self, formats: &[Format]) -> Result<Vec<Replies>>;

    fn broadcast(&mut self, packets: Vec<Packet>) -> Result<()>;
}

/// What the round in progress has put on the air.
#[derive(Default)]
struct Spent {
    uplink_samples: usize,
    downlink_samples: usize,
    repeated_frames: usize,
    catch_up_frames: usize,
}

pub struct Coordinator {
    pub settings: Settings,
    options: ModelOptions,
    layout: Layout,
    framing: Framing,
    model: Flat,
    hash: u64,
    backlog: Backlog,
    log: ResultLog,
    /// How many times the shortest codewords are lengthened at the start of a round.
    lengthenings: usize,
    /// Rounds in a row that needed a retry, or, below zero, that needed none.
    streak: i32,
    collection: Collection,
    spent: Spent,
    /// The devices that sit the coming round out, by their own word or the caller's.
    pub sitting_out: usize,
}

impl Coordinator {
    /// Of the `settings`, which have passed the options' check, it reads the devices, the antennas and the frame.
    pub fn new(settings: Settings, options: ModelOptions, layout: Layout, model: Flat) -> Self {
        if let Some(name) = layout.running_variance() {
            tracing::warn!(
                "compression can make the variances in {name:?} negative, and the network then gives NaN: \
                 send their logarithms under another name, or keep them on the devices"
            );
        }
        Self {
            framing: Framing::new(&layout, options.width()),
            hash: layout.hash_of(&model),
            backlog: Backlog::default(),
            log: ResultLog::default(),
            lengthenings: 0,
            streak: 0,
            collection: Collection::default(),
            spent: Spent::default(),
            sitting_out: 0,
            settings,
            options,
            layout,
            model,
        }
    }

    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    #[cfg(any(test, feature = "soapy"))]
    pub fn model(&self) -> &Flat {
        &self.model
    }

    pub fn hash(&self) -> u64 {
        self.hash
    }

    pub fn poll_for(&self, ask: Ask) -> Poll {
        Poll {
            ask,
            step: self.log.step(),
            width: self.options.width(),
            fingerprint: Poll::fingerprint_of(self.hash),
        }
    }

    fn format(&self, ask: Ask, retries: usize) -> Format {
        let settings = &self.settings;
        let load = settings.devices as f64 / settings.antennas as f64;
        let by_load = ((LENGTH_A_LOAD * load).ceil() as usize).max(MIN_PREAMBLE_LENGTH);
        let shortest = settings.link().preamble_length.unwrap_or(by_load);
        let length =
            (0..self.lengthenings + retries).fold(shortest, |length, _| (3 * length).div_ceil(2));
        Format {
            codebook: CodebookId::new(
                Codewords::Spread,
                length.min(MAX_PREAMBLE_LENGTH),
                POLL_LEVELS,
            ),
            dimension: self.framing.slots(ask),
            training_symbols: settings
                .training_symbols
                .unwrap_or(default_training_symbols(settings.devices)),
            alphabet: Alphabet::Model(self.poll_for(ask)),
            network: None,
            is_keyed: false,
        }
    }

    fn broadcast(&mut self, medium: &mut impl Medium, packets: Vec<Packet>) -> Result<()> {
        let samples = packets
            .iter()
            .map(|packet| downlink::frame_samples(&packet.header));
        self.spent.downlink_samples += samples.sum::<usize>();
        medium.broadcast(packets)
    }

    /// Polls once for each of `asks`, and gives each device's ticket and word.
    fn ask(
        &mut self,
        medium: &mut impl Medium,
        asks: &[Ask],
        retries: usize,
    ) -> Result<Vec<(u32, Word)>> {
        let formats = Vec::from_iter(asks.iter().map(|&ask| self.format(ask, retries)));
        self.spent.uplink_samples += formats.iter().map(preamble::frame_samples).sum::<usize>();
        self.spent.downlink_samples += formats.len() * BEACON_SAMPLES;
        let mut words = Vec::new();
        for (&ask, replies) in asks.iter().zip(medium.poll(&formats)?) {
            words.extend(
                self.collection
                    .add(&self.framing, self.poll_for(ask), replies),
            );
        }
        Ok(words)
    }

    /// Sends what any of these devices asked for, and tells whether one did.
    fn catch_up(&mut self, medium: &mut impl Medium, words: &[(u32, Word)]) -> Result<bool> {
        let words = Vec::from_iter(words.iter().map(|(_, word)| *word));
        let packets = self.log.answer(&words, &self.layout, &self.model);
        let count = packets.len();
        self.spent.catch_up_frames += count;
        self.broadcast(medium, packets).map(|()| count > 0)
    }

    /// Calls the roll, and brings devices up to date, until `is_enough` says so of how many have the model and are ready.
    #[cfg(any(test, feature = "soapy"))]
    pub fn call_roll(
        &mut self,
        medium: &mut impl Medium,
        ask: Ask,
        mut is_enough: impl FnMut(usize) -> bool,
    ) -> Result<usize> {
        let mut ready = std::collections::BTreeMap::new();
        while !is_enough(ready.len()) {
            // A roll call is short, so it can afford codewords that rarely fail.
            let words = self.ask(medium, &[ask], MAX_RETRIES / 2)?;
            let is_ready = |(_, word): &(u32, Word)| matches!(word, Word::HasUpdate | Word::Passes);
            ready.extend(words.iter().copied().filter(is_ready));
            self.catch_up(medium, &words)?;
        }
        self.sitting_out = ready.values().filter(|&&word| word == Word::Passes).count();
        Ok(ready.len())
    }

    /// Polls for these pieces until they have come from everyone, or the retries are used up. Tells how many it took.
    fn collect<M: Medium>(&mut self, medium: &mut M, pieces: Range<usize>) -> Result<usize> {
        let mut wanted = Vec::from_iter(pieces.clone());
        let mut retries = 0;
        let mut catch_ups = 0;
        loop {
            let asks = Vec::from_iter(wanted.iter().map(|&piece| Ask::Piece(piece)));
            let words = self.ask(medium, &asks, retries)?;
            let may_wait = M::CATCHES_UP_AT_ONCE && wanted == [0] && catch_ups < MAX_CATCH_UPS;
            if may_wait && self.catch_up(medium, &words)? {
                catch_ups += 1;
            } else {
                // A later piece can show a device that missed the first.
                let is_lacking = |piece: &usize| self.collection.lacks(*piece, &self.settings);
                wanted = (0..pieces.end).filter(is_lacking).collect();
                if wanted.is_empty() || retries == MAX_RETRIES {
                    return Ok(retries);
                }
                retries += 1;
            }
            self.spent.repeated_frames += wanted.len();
        }
    }

    /// Link adaptation, by whether the round's first piece needed a retry.
    fn adapt(&mut self, has_retried: bool) {
        self.streak = if has_retried {
            self.streak.max(0) + 1
        } else {
            self.streak.min(0) - 1
        };
        if self.streak == ROUNDS_TO_LENGTHEN {
            self.lengthenings = (self.lengthenings + 1).min(MAX_RETRIES);
            self.streak = 0;
        } else if self.streak == -ROUNDS_TO_SHORTEN {
            self.lengthenings = self.lengthenings.saturating_sub(1);
            self.streak = 0;
        }
    }

    /// What to add to the model for this mean, and the same as everyone will expand it.
    fn change_for(&mut self, mean: &Flat) -> (Change, Option<Flat>) {
        let Some(width) = self.options.downlink_width() else {
            let sent = (self.options.downlink == Downlink::Exact).then(|| mean.clone());
            return (sent.clone().map_or(Change::Nothing, Change::Exact), sent);
        };
        let compressor = Compressor::new(&self.layout, width);
        let change = Change::Compressed {
            width,
            sketch: self
                .backlog
                .compress(&compressor, &mean.floats, self.log.step()),
            integers: mean.integers.clone(),
        };
        let sent = change.expand(&self.layout);
        (change, sent)
    }

    /// Adds the mean, if there is one, to the model, and sends that to the devices. Gives what was added.
    fn advance(&mut self, medium: &mut impl Medium, mean: Option<&Mean>) -> Result<Option<Flat>> {
        let (change, sent) =
            mean.map_or((Change::Nothing, None), |mean| self.change_for(&mean.flat));
        if let Some(sent) = &sent {
            self.model.add(sent);
            self.hash = self.layout.hash_of(&self.model);
        }
        let result = StepResult {
            hash: self.hash,
            tickets: mean.map(|mean| mean.tickets.clone()).unwrap_or_default(),
            change,
        };
        let step = self.log.step();
        self.log.push(result.to_bytes(), &self.layout);
        self.broadcast(medium, self.log.since(step).collect())?;
        Ok(sent)
    }

    /// Gathers the devices' updates, and sends the result back. Even a lost round moves everyone on to the next step.
    pub fn round(&mut self, medium: &mut impl Medium) -> Result<ModelRound> {
        let step = self.log.step();
        if step + 1 >= 1 << STEP_BITS {
            return Err(Error::failure(format!(
                "a run cannot have more than {step} rounds: start another from its model"
            )));
        }
        let retries = self.collect(medium, 0..1)?;
        self.adapt(retries > 0);
        let later = 1..self.framing.pieces();
        if self.collection.lacks(1, &self.settings) && !later.is_empty() {
            self.collect(medium, later)?;
        }
        let collection = std::mem::take(&mut self.collection);
        let mean = collection.mean(&self.framing, &self.layout)?;
        let fits = |mean: &Mean| mean.flat.floats.iter().all(|value| value.abs() < MAX_MEAN);
        let is_too_large = mean.as_ref().is_some_and(|mean| !fits(mean));
        let mean = mean.filter(|_| !is_too_large);
        let sent = self.advance(medium, mean.as_ref())?;

        let devices = mean.as_ref().map_or(0, |mean| mean.tickets.len());
        let expected = self
            .settings
            .roster()
            .devices
            .map(|all| all.saturating_sub(self.sitting_out));
        let reason = if is_too_large {
            Some(
                "the updates are too large for single precision: the training may have diverged"
                    .into(),
            )
        } else {
            collection
                .doubt(devices, self.settings.devices)
                .or_else(|| shortfall(devices, expected, self.settings.min_devices))
        };
        let parameters = self.layout.parameters();
        let uses = |samples: usize| (samples * CARRIERS) as f64 / (SYMBOL * parameters) as f64;
        let spent = std::mem::take(&mut self.spent);
        Ok(ModelRound {
            round: step,
            status: match (&mean, &reason) {
                (None, _) => Status::Lost,
                (_, Some(_)) => Status::Suspect,
                (_, None) => Status::Ok,
            },
            reason,
            devices,
            weight: mean.as_ref().map_or(0.0, |mean| mean.weight),
            expected_mse: mean
                .as_ref()
                .map(|mean| mean.expected_squared_error / parameters as f64),
            mean: mean.map(|mean| self.layout.unflatten(&mean.flat)),
            broadcast: sent.map(|sent| self.layout.unflatten(&sent)),
            mse: None,
            parameters,
            air_time_s: (spent.uplink_samples + spent.downlink_samples) as f64
                / self.settings.sample_rate,
            uplink_uses: uses(spent.uplink_samples),
            downlink_uses: uses(spent.downlink_samples),
            repeated_frames: spent.repeated_frames,
            catch_up_frames: spent.catch_up_frames,
        })
    }
}
