//! A device's side of training: it keeps the server's model, and answers polls with its update or with what it lacks.

use std::sync::Arc;

use rand::RngExt;

use super::message::{StepResult, has_layout, model_from_bytes};
use super::reply::{Framing, Head, Upload, Word};
use super::sketch::Estimate;
use super::tensors::{Flat, Layout};
use crate::dsp::random::Random;
use crate::waveform::packet::{Assembly, Packet, Topic};
use crate::waveform::poll::{Ask, Poll};
use crate::{Error, Result};

/// How a device answers polls for now. It is small and quick, so that the radio's thread can have a copy.
#[derive(Clone, Default)]
pub enum Stance {
    #[default]
    Silent,
    /// It lacks results, or the whole model.
    Behind(Head),
    /// It has the model that `poll` was for, and is training or has passed.
    Current {
        poll: Poll,
        ticket: u32,
        has_passed: bool,
    },
    /// It has an update to that model.
    Ready {
        poll: Poll,
        sending: Arc<(Framing, Upload)>,
    },
}

impl Stance {
    /// A level for each of the frame's `slots`, unless it stays silent.
    pub fn answer(&self, asked: Poll, slots: usize) -> Option<Vec<u8>> {
        let is_for = |poll: &Poll| {
            *poll
                == Poll {
                    ask: poll.ask,
                    ..asked
                }
        };
        let head = |word: Word, ticket: u32| Some(Head { word, ticket }.write(asked, slots));
        match (self, asked.ask) {
            (Self::Behind(head), _) => Some(head.write(asked, slots)),
            (
                Self::Current {
                    poll,
                    ticket,
                    has_passed,
                },
                ask,
            ) if is_for(poll) => {
                let is_asked = ask == Ask::Farewell || (ask == Ask::RollCall && *has_passed);
                head(Word::Passes, *ticket).filter(|_| is_asked)
            }
            (Self::Ready { poll, sending }, ask) if is_for(poll) => {
                let (framing, upload) = &**sending;
                match ask {
                    Ask::Piece(piece) => (slots == framing.slots(ask))
                        .then(|| framing.write_piece(asked, piece, upload)),
                    Ask::RollCall | Ask::Farewell => head(Word::HasUpdate, upload.sketch.seed),
                }
            }
            _ => None,
        }
    }
}

/// An update whose result has not yet come.
struct Pending {
    step: u32,
    ticket: u32,
    /// What compression left out of it, under error feedback.
    residual: Option<Vec<f32>>,
}

pub struct Participant {
    layout: Layout,
    /// A simulated device keeps none. Its results pass their CRC, so its copy would be the server's.
    model: Option<Flat>,
    hash: u64,
    step: u32,
    /// The server's, once a poll has told it.
    width: Option<usize>,
    /// Whether a result has led to another model than the server's, so that only the whole model helps.
    is_astray: bool,
    assembly: Assembly,
    stance: Stance,
    pending: Option<Pending>,
    /// What earlier updates have left out, under error feedback.
    residual: Option<Vec<f32>>,
    /// Whether the last update was in its result. Unknown until that result has come.
    pub was_counted: Option<bool>,
    /// How often it has found that it lacked a result.
    pub times_behind: u32,
    rng: Random,
}

impl Participant {
    /// For a device that may or may not have the server's model.
    #[cfg(any(test, feature = "soapy"))]
    pub fn holding(layout: Layout, model: Flat, has_error_feedback: bool, rng: Random) -> Self {
        let hash = layout.hash_of(&model);
        Self {
            model: Some(model),
            ..Self::simulated(layout, hash, has_error_feedback, rng)
        }
    }

    /// For a device whose model has this `hash`.
    pub fn simulated(layout: Layout, hash: u64, has_error_feedback: bool, rng: Random) -> Self {
        Self {
            residual: has_error_feedback.then(|| vec![0.0; layout.parameters()]),
            layout,
            model: None,
            hash,
            step: 0,
            width: None,
            is_astray: false,
            assembly: Assembly::default(),
            stance: Stance::Silent,
            pending: None,
            was_counted: None,
            times_behind: 0,
            rng,
        }
    }

    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    #[cfg(feature = "soapy")]
    pub fn step(&self) -> u32 {
        self.step
    }

    #[cfg(any(test, feature = "soapy"))]
    pub fn model(&self) -> Option<&Flat> {
        self.model.as_ref()
    }

    pub fn stance(&self) -> &Stance {
        &self.stance
    }

    /// The step and the fingerprint of its model, while that is the server's for all that it has heard.
    pub fn current(&self) -> Option<Poll> {
        match self.stance {
            Stance::Current { poll, .. } | Stance::Ready { poll, .. } => Some(poll),
            Stance::Silent | Stance::Behind(_) => None,
        }
    }

    /// Whether it has neither sent nor passed for that model.
    pub fn is_due(&self) -> bool {
        matches!(
            self.stance,
            Stance::Current {
                has_passed: false,
                ..
            }
        )
    }

    fn become_current(&mut self) {
        self.is_astray = false;
        let step = self.step;
        self.assembly
            .retain(|topic, number| topic == Topic::Result && number >= step);
        let poll = |width: usize| Poll {
            ask: Ask::RollCall,
            step,
            width,
            fingerprint: Poll::fingerprint_of(self.hash),
        };
        self.stance = match self.width {
            Some(width) => Stance::Current {
                poll: poll(width),
                ticket: self.rng.random(),
                has_passed: false,
            },
            None => Stance::Silent,
        };
    }

    fn fall_behind(&mut self) {
        self.times_behind += u32::from(self.current().is_some());
        let missing = self.assembly.first_missing(Topic::Model) as u32;
        let word = if self.is_astray || missing > 0 {
            Word::NeedsModel(missing)
        } else {
            Word::NeedsResults(self.step)
        };
        self.stance = Stance::Behind(Head {
            word,
            ticket: self.rng.random(),
        });
    }

    pub fn on_poll(&mut self, poll: Poll) {
        let is_first = self.width.replace(poll.width).is_none();
        if self.current()
            == Some(Poll {
                ask: Ask::RollCall,
                ..poll
            })
        {
            return;
        }
        // A result can leave the model as it was, so an equal model at a later step has still missed one.
        if poll.fingerprint == Poll::fingerprint_of(self.hash)
            && (poll.step <= self.step || is_first)
        {
            self.step = poll.step;
            self.become_current();
        } else {
            self.is_astray |= poll.step <= self.step;
            self.fall_behind();
        }
    }

    pub fn on_packet(&mut self, packet: Packet) -> Result<()> {
        let header = packet.header;
        let is_wanted = match header.topic {
            Topic::Means => false,
            Topic::Result => self.is_astray || header.number >= self.step,
            Topic::Model => self.current().is_none(),
        };
        if !is_wanted {
            return Ok(());
        }
        if header.topic == Topic::Model {
            if header.index == 0 && !has_layout(&packet.payload, &self.layout) {
                return Err(Error::setting(
                    "the server's model has other layers than this device's: give both the same names, shapes and kinds",
                ));
            }
            self.assembly
                .retain(|topic, number| topic != Topic::Model || number == header.number);
        }
        self.assembly.add(packet);
        let whole = self.assembly.take(Topic::Model, header.number);
        if let Some((model, hash)) = whole.and_then(|bytes| model_from_bytes(&bytes, &self.layout))
        {
            self.model = self.model.as_ref().and(Some(model));
            self.hash = hash;
            self.step = header.number;
            self.is_astray = false;
            // Whether its update was counted stays unknown. Losing a residual does less harm than sending it twice.
            if let Some(pending) = self.pending.take() {
                self.residual = pending.residual;
            }
        }
        let before = self.step;
        while !self.is_astray
            && let Some(bytes) = self.assembly.take(Topic::Result, self.step)
        {
            self.is_astray = self.apply(&bytes).is_none();
        }
        // Results that are sent again are not the latest, so only a poll ends a wait for them.
        let was_current = self.current().is_some();
        if was_current && self.step > before.max(header.number) {
            self.become_current();
        } else if !was_current || self.is_astray || header.number > self.step {
            self.wait_for_a_poll();
        }
        Ok(())
    }

    /// It neither trains nor asks, since what it lacks may be on its way.
    fn wait_for_a_poll(&mut self) {
        self.times_behind += u32::from(self.current().is_some());
        self.stance = Stance::Silent;
    }

    /// `None`, with the model as it was, unless the result leads to the model that the server has.
    fn apply(&mut self, bytes: &[u8]) -> Option<()> {
        let result = StepResult::from_bytes(bytes, &self.layout)?;
        if let Some(model) = &mut self.model {
            let mut changed = model.clone();
            result
                .change
                .expand(&self.layout)
                .inspect(|change| changed.add(change));
            *model = Some(changed).filter(|changed| self.layout.hash_of(changed) == result.hash)?;
        }
        if let Some(pending) = self.pending.take_if(|pending| pending.step == self.step) {
            let was_counted = result.tickets.contains(&pending.ticket);
            self.was_counted = Some(was_counted);
            if was_counted {
                self.residual = pending.residual;
            }
        }
        self.hash = result.hash;
        self.step += 1;
        Some(())
    }

    /// Makes an update to the current model ready to be sent, or, without one, passes. It does nothing unless that is due.
    pub fn offer(&mut self, update: Option<(Flat, f32)>) {
        // The server counts who is ready by the tickets, so a device has one for each step.
        let Stance::Current { poll, ticket, .. } = self.stance else {
            return;
        };
        self.was_counted = None;
        self.pending = None;
        let Some((
            Flat {
                mut floats,
                integers,
            },
            weight,
        )) = update.filter(|(_, weight)| *weight > 0.0)
        else {
            self.stance = Stance::Current {
                poll,
                ticket,
                has_passed: true,
            };
            return;
        };
        let framing = Framing::new(&self.layout, poll.width);
        let mut residual = None;
        let sketch = if let Some(left_out) = &self.residual {
            floats
                .iter_mut()
                .zip(left_out)
                .for_each(|(value, left_out)| *value += left_out);
            let sketch = framing
                .compressor
                .compress(&floats, ticket, Estimate::LeastSquares);
            floats
                .iter_mut()
                .zip(framing.compressor.expand(&sketch))
                .for_each(|(value, sent)| *value -= sent);
            residual = Some(floats);
            sketch
        } else {
            framing
                .compressor
                .compress(&floats, ticket, Estimate::Unbiased)
        };
        self.pending = Some(Pending {
            step: poll.step,
            ticket,
            residual,
        });
        let sending = Arc::new((
            framing,
            Upload {
                weight,
                integers,
                sketch,
            },
        ));
        self.stance = Stance::Ready { poll, sending };
    }
}
