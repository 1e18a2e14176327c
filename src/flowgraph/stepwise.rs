//! A simulation that takes one round's values at a time, for a loop in which they depend on the last result.

use std::sync::{Arc, Mutex, PoisonError, mpsc};

use serde::{Deserialize, Serialize};

use super::adaptation::conditions::Sighting;
use super::chain::tap::Tap;
use crate::waveform::format::Format;
use crate::{Error, Result, Round, Rounds, Simulation, Stop};

/// Where a run stands. All that is random in a round follows from the seed and the round's number, so this is enough to go on from.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Checkpoint {
    pub seed: u64,
    /// Those that send, and the values of each, once a first round has settled them.
    pub devices: usize,
    pub dimension: Option<usize>,
    rounds: u32,
    /// Of the latest rounds, where the server adapts to them.
    sightings: Vec<Sighting>,
}

impl Checkpoint {
    pub fn first(seed: u64) -> Self {
        Self {
            seed,
            ..Self::default()
        }
    }
}

/// Its rounds are those that [`Simulation::run`] gives for the same values.
pub struct Stepwise {
    /// Dropped first, which ends the flowgraph's wait for the next round.
    cue: mpsc::Sender<()>,
    rounds: Rounds,
    rows: Arc<Mutex<Vec<Vec<f64>>>>,
    format: Format,
    is_adaptive: bool,
    checkpoint: Checkpoint,
}

impl Stepwise {
    /// It goes on after the rounds of `checkpoint`.
    pub fn start(simulation: Simulation, mut checkpoint: Checkpoint) -> Result<Self> {
        let settings = simulation.settings().clone().checked()?;
        let rows = Arc::<Mutex<Vec<Vec<f64>>>>::default();
        let (cue, cues) = mpsc::channel();
        let shared = rows.clone();
        checkpoint.devices = settings.senders.unwrap_or(settings.devices);
        checkpoint.dimension = settings.dimension;
        let unseen = (checkpoint.rounds as usize).saturating_sub(checkpoint.sightings.len());
        let past = [
            vec![Sighting::default(); unseen],
            checkpoint.sightings.clone(),
        ]
        .concat();
        let simulation = simulation.after(past).values(move |_, device| {
            let rows = shared.lock().unwrap_or_else(PoisonError::into_inner);
            rows.get(device).filter(|row| !row.is_empty()).cloned()
        });
        Ok(Self {
            cue,
            rounds: simulation.run_watched(Tap::default(), cues.into_iter())?,
            rows,
            format: settings.link().format()?,
            is_adaptive: settings.is_adaptive(),
            checkpoint,
        })
    }

    pub fn checkpoint(&self) -> &Checkpoint {
        &self.checkpoint
    }

    pub fn stops(&self) -> [Stop; 2] {
        self.rounds.hurried_stop()
    }

    /// `rows` has one for each device. An empty one sits the round out.
    pub fn round(&mut self, rows: Vec<Vec<f64>>) -> Result<Round> {
        if rows.len() > self.checkpoint.devices {
            return Err(Error::setting(format!(
                "there are values for {} devices, but the run has {}: raise devices",
                rows.len(),
                self.checkpoint.devices
            )));
        }
        for (device, row) in rows.iter().enumerate().filter(|(_, row)| !row.is_empty()) {
            self.format
                .check_unscaled_row(row)
                .map_err(|cause| Error::setting(format!("device {device} {cause}")))?;
        }
        *self.rows.lock().unwrap_or_else(PoisonError::into_inner) = rows;
        // If the flowgraph has ended, its rounds say why.
        let _ = self.cue.send(());
        let wanted = self.checkpoint.rounds;
        let round = self
            .rounds
            .find(|round| !round.as_ref().is_ok_and(|round| round.round < wanted))
            .unwrap_or_else(|| Err(Error::failure("the run has ended: start another")))?;
        self.checkpoint.rounds += 1;
        if self.is_adaptive {
            self.checkpoint.sightings.push(Sighting::of(&round));
        }
        Ok(round)
    }
}
