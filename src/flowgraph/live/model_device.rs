//! A device of a training run, on a radio.
//!
//! The radio's thread has deadlines, so it only answers polls from a copy of the device's stance. Compressing,
//! expanding and all decisions are left to the caller's thread.

use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc};
use std::thread::JoinHandle;
use std::time::Duration;

use super::follower::{self, Cargo};
use crate::dsp::random::seeded;
use crate::flowgraph::transmit::Delivery;
use crate::learning::options::checked_weight;
use crate::learning::participant::{Participant, Stance};
use crate::learning::tensors::Layout;
use crate::radio::Fate;
use crate::waveform::beacon::Grant;
use crate::waveform::device::{Device, Transmission};
use crate::waveform::format::{Alphabet, Header};
use crate::waveform::packet::Packet;
use crate::waveform::poll::{Ask, Poll};
use crate::{Error, Model, Result, Settings, Stop};

/// After the last farewell that it has heard, a device goes on answering for so long. The server pauses for less.
const LINGER: Duration = Duration::from_millis(1500);

enum Heard {
    Poll(Poll),
    Packet(Packet),
    Failure(Error),
}

#[derive(Clone, Default)]
struct SharedStance(Arc<Mutex<Stance>>);

impl SharedStance {
    fn lock(&self) -> MutexGuard<'_, Stance> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

struct Answers {
    stance: SharedStance,
    heard: mpsc::Sender<Heard>,
}

impl Cargo for Answers {
    fn on_beacon(&mut self, header: &Header) -> bool {
        let Alphabet::Model(poll) = header.format.alphabet else {
            return false;
        };
        self.heard.send(Heard::Poll(poll)).is_ok()
    }

    fn has_one(&mut self) -> bool {
        true
    }

    fn frame(
        &mut self,
        grant: &Grant,
        device: &mut Device,
        _delivery: &mut Option<Delivery>,
        _missed: &mut Vec<Delivery>,
    ) -> Result<Option<Transmission>> {
        let format = grant.header.format;
        let Alphabet::Model(poll) = format.alphabet else {
            return Ok(None);
        };
        let stance = self.stance.lock().clone();
        let levels = stance.answer(poll, format.slots());
        Ok(levels.map(|levels| device.modulate_levels(grant, &levels).into_transmission()))
    }

    fn hears_downlink(&self) -> bool {
        true
    }

    fn on_packet(&mut self, packet: Packet) {
        // The device is being dropped if nobody listens.
        let _ = self.heard.send(Heard::Packet(packet));
    }

    fn is_over(&mut self, _silence_s: f64) -> bool {
        false
    }
}

/// Keeps a copy of the server's model, and sends updates to it. Dropping it stops the radio.
///
/// Call [`Self::next_model`], train on what it gives, [`Self::send`] the difference, and do so again.
pub struct ModelDevice {
    participant: Participant,
    stance: SharedStance,
    heard: mpsc::Receiver<Heard>,
    /// Whether the caller has been given the current model, and has not yet answered it.
    is_training: bool,
    is_over: bool,
    stop: Stop,
    radio: Option<JoinHandle<()>>,
}

impl ModelDevice {
    /// Opens the radio. `model` needs the server's layers. If its values differ, the server's come over the air.
    /// Of the `settings` only the sample rate matters.
    pub fn open(
        settings: Settings,
        setup: impl AsRef<Path>,
        model: &Model,
        error_feedback: bool,
    ) -> Result<Self> {
        let (layout, model) = Layout::with_values(model)?;
        let (sender, heard) = mpsc::channel();
        let stance = SharedStance::default();
        let stop = Stop::default();
        let answers = Answers {
            stance: stance.clone(),
            heard: sender.clone(),
        };
        let deliveries = follower::start(settings, setup.as_ref(), answers, stop.clone())?;
        let radio = std::thread::spawn(move || {
            for delivery in deliveries {
                match delivery {
                    Ok(delivery) if delivery.status == Fate::Sent => {}
                    Ok(_) => tracing::warn!(
                        "a frame was late, so the server has to ask again: raise its turnaround_ms if this goes on"
                    ),
                    Err(error) => drop(sender.send(Heard::Failure(error))),
                }
            }
        });
        let rng = seeded(&[rand::random()]);
        Ok(Self {
            participant: Participant::holding(layout, model, error_feedback, rng),
            stance,
            heard,
            is_training: false,
            is_over: false,
            stop,
            radio: Some(radio),
        })
    }

    /// A handle that stops the radio from any thread. [`Self::next_model`] then gives `None`.
    pub fn stop_handle(&self) -> Stop {
        self.stop.clone()
    }

    /// The model as this device has it now.
    pub fn model(&self) -> Model {
        let model = self.participant.model().expect("it was given one");
        self.participant.layout().unflatten(model)
    }

    /// How many of the server's results that model has taken in.
    pub fn step(&self) -> u32 {
        self.participant.step()
    }

    /// Whether the last update that it sent is in the model. `None` until that result has come.
    pub fn was_counted(&self) -> Option<bool> {
        self.participant.was_counted
    }

    /// How often it has missed a result, and had to catch up.
    pub fn times_behind(&self) -> u32 {
        self.participant.times_behind
    }

    fn publish(&self) {
        *self.stance.lock() = self.participant.stance().clone();
    }

    fn take_in(&mut self, heard: Heard) -> Result<()> {
        match heard {
            Heard::Poll(poll) => {
                self.is_over = poll.ask == Ask::Farewell;
                self.participant.on_poll(poll);
            }
            Heard::Packet(packet) => self.participant.on_packet(packet)?,
            Heard::Failure(error) => return Err(error),
        }
        self.publish();
        Ok(())
    }

    /// Waits until the device holds the server's newest model, and owes an update to it. Gives `None` once the
    /// training is over and it holds the final one. A model that was not answered with [`Self::send`] is passed.
    pub fn next_model(&mut self) -> Result<Option<Model>> {
        if self.is_training {
            self.send(None, 0.0)?;
        }
        loop {
            let has_work = self.participant.is_due() && !self.is_over;
            let heard = match (has_work, self.is_over) {
                (true, _) => self.heard.try_recv().ok(),
                (_, true) => self.heard.recv_timeout(LINGER).ok(),
                _ => self.heard.recv().ok(),
            };
            if let Some(heard) = heard {
                self.take_in(heard)?;
            } else if self.stop.is_requested() {
                return Ok(None);
            } else if has_work {
                self.is_training = true;
                return Ok(Some(self.model()));
            } else if self.participant.current().is_some() {
                return Ok(None);
            } else {
                // What it lacks may take long to send, so only a poll that says so ends the wait.
                self.is_over = false;
            }
        }
    }

    /// Hands over the update to the model that [`Self::next_model`] gave, and returns. The radio sends it when the
    /// server asks. Without an update, or with a weight of 0, the device sits the round out.
    pub fn send(&mut self, update: Option<&Model>, weight: f64) -> Result<()> {
        if !self.is_training {
            return Err(Error::setting(
                "an update belongs to one model: wait for the next model before sending another",
            ));
        }
        let layout = self.participant.layout();
        let checked = |update: &Model| -> Result<_> {
            layout.check(update)?;
            Ok((layout.flatten(update), checked_weight(weight)?))
        };
        let update = update.map(checked).transpose();
        let update = update.map_err(|cause| Error::setting(format!("the update {cause}")))?;
        self.participant.offer(update);
        self.is_training = false;
        self.publish();
        Ok(())
    }
}

impl Drop for ModelDevice {
    fn drop(&mut self) {
        self.stop.request();
        // A process that exits while a radio is being closed can crash in its driver.
        self.radio.take().map(JoinHandle::join);
    }
}
