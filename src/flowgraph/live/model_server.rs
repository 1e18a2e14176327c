//! The server of a training run, on an array of radios.

use std::path::PathBuf;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use super::pacer::Order;
use crate::flowgraph::serve::Server;
use crate::learning::coordinator::{Coordinator, Medium};
use crate::learning::tensors::Layout;
use crate::radio::setup::Setup;
use crate::receiver::report::replies::Replies;
use crate::waveform::format::Format;
use crate::waveform::packet::Packet;
use crate::waveform::poll::Ask;
use crate::{Error, Model, ModelOptions, ModelRound, Result, Rounds, Settings, Stop};

/// Between roll calls the server is silent for this share of the time that it has waited, so that they stay few.
const PAUSE_SHARE: f64 = 0.25;
const MAX_PAUSE: Duration = Duration::from_millis(500);
/// A server that has heard no device for so long says so.
const LONELY_WAIT: Duration = Duration::from_secs(30);

/// Holds the model, gathers the devices' updates to it, and sends each result back. Dropping it stops the radios.
pub struct ModelServer {
    coordinator: Coordinator,
    radios: Radios,
    stop: Stop,
}

struct Radios {
    orders: mpsc::Sender<Order>,
    rounds: Rounds,
}

impl Medium for Radios {
    const CATCHES_UP_AT_ONCE: bool = false;

    fn poll(&mut self, formats: &[Format]) -> Result<Vec<Replies>> {
        // If the pacer has ended, the rounds tell why.
        for &format in formats {
            let _ = self.orders.send(Order::Poll(format));
        }
        let stopped = || Err(Error::failure("the server was stopped"));
        let next = |_| Ok(self.rounds.next().unwrap_or_else(stopped)?.into_replies());
        formats.iter().map(next).collect()
    }

    fn broadcast(&mut self, packets: Vec<Packet>) -> Result<()> {
        for packet in packets {
            let _ = self.orders.send(Order::Downlink(packet));
        }
        Ok(())
    }
}

fn pause(since: Instant) {
    std::thread::sleep(since.elapsed().mul_f64(PAUSE_SHARE).min(MAX_PAUSE));
}

impl ModelServer {
    /// Opens the radios. [`Settings::devices`] is how many devices each round waits for.
    pub fn open(
        mut settings: Settings,
        options: ModelOptions,
        setup: impl Into<PathBuf>,
        model: &Model,
    ) -> Result<Self> {
        options.check(&settings)?;
        let (layout, model) = Layout::with_values(model)?;
        let setup = setup.into();
        settings.antennas = Setup::load(&setup)?.antennas();
        settings.unstated_devices = None;
        let settings = settings.checked()?;
        let (orders, queue) = mpsc::channel();
        let rounds = Server::new(settings.clone(), setup).run_on_orders(queue)?;
        Ok(Self {
            coordinator: Coordinator::new(settings, options, layout, model),
            stop: rounds.stop_handle(),
            radios: Radios { orders, rounds },
        })
    }

    /// A handle that stops the radios from any thread. A call in progress then ends with an error.
    pub fn stop_handle(&self) -> Stop {
        self.stop.clone()
    }

    /// The model, with every result so far.
    pub fn model(&self) -> Model {
        let coordinator = &self.coordinator;
        coordinator.layout().unflatten(coordinator.model())
    }

    /// Waits until every device is ready, or for `patience` after the first one is. It then gathers the
    /// updates, sends the result back, and adds it to the model.
    pub fn round(&mut self, patience: Duration) -> Result<ModelRound> {
        let devices = self.coordinator.settings.devices;
        let start = Instant::now();
        let mut first_ready: Option<Instant> = None;
        let mut has_warned = false;
        let is_enough = |ready: usize| {
            if ready > 0 {
                let waited = first_ready.get_or_insert_with(Instant::now).elapsed();
                if ready >= devices || waited >= patience {
                    return true;
                }
            } else if start.elapsed() > LONELY_WAIT && !std::mem::replace(&mut has_warned, true) {
                tracing::warn!(
                    "no device has an update after {LONELY_WAIT:?}: if they are not still training, check the link with `aircomp serve`"
                );
            }
            pause(start);
            false
        };
        self.coordinator
            .call_roll(&mut self.radios, Ask::RollCall, is_enough)?;
        self.coordinator.round(&mut self.radios)
    }

    /// Tells the devices that the training is over, and brings up to date those that are behind, for
    /// `patience` at most. Gives how many have confirmed that they hold the final model.
    pub fn finish(&mut self, patience: Duration) -> Result<usize> {
        let devices = self.coordinator.settings.devices;
        let mut start: Option<Instant> = None;
        // The last result goes out before the first call, so the time counts from that call's end.
        let mut has_called = false;
        let is_enough = |ready: usize| {
            if !std::mem::replace(&mut has_called, true) {
                return false;
            }
            let start = *start.get_or_insert_with(Instant::now);
            let is_enough = ready >= devices || start.elapsed() >= patience;
            if !is_enough {
                pause(start);
            }
            is_enough
        };
        self.coordinator
            .call_roll(&mut self.radios, Ask::Farewell, is_enough)
    }
}
