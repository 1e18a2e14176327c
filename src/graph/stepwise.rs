//! A simulation that takes one round's values at a time, for a loop in which they depend on the last result.

use std::sync::{Arc, Mutex, PoisonError, mpsc};

use super::device::check_rows;
use super::tap::Tap;
use crate::{Error, Result, Round, Rounds, Simulation, Stop};

/// Its rounds are those that [`Simulation::run`] gives for the same values.
pub struct Stepwise {
    /// Dropped first, which ends the flowgraph's wait for the next round.
    cue: mpsc::Sender<()>,
    rounds: Rounds,
    rows: Arc<Mutex<Vec<Vec<f64>>>>,
    devices: usize,
    row_length: usize,
    next_round: u32,
}

impl Stepwise {
    pub fn start(simulation: Simulation) -> Result<Self> {
        let settings = simulation.settings().clone().checked()?;
        let (rows, (cue, cues)) = (Arc::<Mutex<Vec<Vec<f64>>>>::default(), mpsc::channel());
        let shared = rows.clone();
        let simulation = simulation.values(move |_, device| {
            let rows = shared.lock().unwrap_or_else(PoisonError::into_inner);
            rows.get(device).filter(|row| !row.is_empty()).cloned()
        });
        Ok(Self {
            cue,
            rounds: simulation.run_watched(Tap::default(), cues.into_iter())?,
            rows,
            devices: settings.senders.unwrap_or(settings.devices),
            row_length: settings.link().format()?.row_length(),
            next_round: 0,
        })
    }

    pub fn stops(&self) -> [Stop; 2] {
        self.rounds.hurried_stop()
    }

    /// `rows` has one for each device. An empty one sits the round out.
    pub fn round(&mut self, rows: Vec<Vec<f64>>) -> Result<Round> {
        if rows.len() > self.devices {
            return Err(Error::setting(format!(
                "there are values for {} devices, but the run has {}: raise devices",
                rows.len(),
                self.devices
            )));
        }
        check_rows(&rows, self.row_length)?;
        *self.rows.lock().unwrap_or_else(PoisonError::into_inner) = rows;
        // If the flowgraph has ended, its rounds say why.
        let _ = self.cue.send(());
        let wanted = self.next_round;
        self.next_round += 1;
        self.rounds
            .find(|round| !round.as_ref().is_ok_and(|round| round.round < wanted))
            .unwrap_or_else(|| Err(Error::failure("the run has ended: start another")))
    }
}
