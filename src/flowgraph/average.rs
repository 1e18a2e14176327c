//! A simulated link for whole models.

use super::chain::air_loader::AirLoader;
use super::chain::model_air::{AirClock, Member, ModelAir};
use crate::air::description::Scene;
use crate::air::purpose::Purpose;
use crate::learning::coordinator::Coordinator;
use crate::learning::options::{ModelOptions, checked_weight};
use crate::learning::participant::Participant;
use crate::learning::round::ModelRound;
use crate::learning::tensors::{Layout, Model, Tensor};
use crate::receiver::report::roster::Roster;
use crate::waveform::poll::Ask;
use crate::{Error, Result, Settings, Stop};

/// Averages the updates of a model over simulated air, and sends the result back, sample by sample in both directions.
///
/// ```
/// use aircomp::ndarray::Array1;
/// use aircomp::{Model, ModelAverager, ModelOptions, Settings, Status, Tensor};
///
/// let update = |value: f32| Model::from([("bias".into(), Tensor::Float(Array1::from_elem(500, value).into_dyn()))]);
/// let mut settings = Settings::default();
/// settings.devices = 2;
/// settings.seed = Some(1);
/// let mut link = ModelAverager::new(settings, ModelOptions::default())?;
/// let round = link.average(&[Some(&update(1.0)), Some(&update(5.0))], &[300.0, 100.0])?;
/// let Tensor::Float(mean) = &round.mean.expect("the round was heard")["bias"] else { unreachable!() };
/// assert!(round.status == Status::Ok && (mean.mean().unwrap() - 2.0).abs() < 1e-3);
/// # Ok::<(), aircomp::Error>(())
/// ```
pub struct ModelAverager {
    settings: Settings,
    options: ModelOptions,
    /// K is the number of updates in each round.
    follows_updates: bool,
    seed: u64,
    rounds: u32,
    clock: AirClock,
    /// For the layers of the latest updates.
    run: Option<(Coordinator, Vec<Participant>)>,
    stop: Stop,
}

impl ModelAverager {
    /// Of the `settings` it reads the air, the array, the receiver and the devices.
    pub fn new(settings: Settings, options: ModelOptions) -> Result<Self> {
        options.check(&settings)?;
        let mut settings = settings.checked()?;
        AirLoader::default().load(&mut settings)?;
        Ok(Self {
            seed: settings.fix_seed(),
            settings,
            options,
            follows_updates: false,
            rounds: 0,
            clock: AirClock::default(),
            run: None,
            stop: Stop::default(),
        })
    }

    /// Has the server expect as many devices as each round has updates, in place of [`Settings::devices`].
    pub(crate) fn following_updates(self, follows_updates: bool) -> Self {
        Self {
            follows_updates,
            ..self
        }
    }

    /// A handle that interrupts the round in progress, and all later ones, from any thread.
    pub fn stop_handle(&self) -> Stop {
        self.stop.clone()
    }

    /// One round. A device without an update, or with a weight of 0, sits it out. Weights are plain counts of samples.
    ///
    /// A device is known by its place in `updates`. Updates with other layers than the last ones start a new run,
    /// which forgets what error feedback has kept.
    pub fn average(&mut self, updates: &[Option<&Model>], weights: &[f64]) -> Result<ModelRound> {
        let updates = self.weighted(updates, weights)?;
        let Some((first, _)) = updates.iter().flatten().next() else {
            self.rounds += 1;
            return Ok(ModelRound::lost(
                self.rounds - 1,
                "no device has an update and a weight above 0".into(),
            ));
        };
        let layout = Layout::of(first)?;
        for (device, update) in updates.iter().enumerate() {
            let checked = update.map_or(Ok(()), |(update, _)| layout.check(update));
            checked.map_err(|cause| Error::setting(format!("update {device} {cause}")))?;
        }
        self.run
            .take_if(|(coordinator, _)| *coordinator.layout() != layout);
        let (coordinator, participants) = self.run.get_or_insert_with(|| {
            let coordinator = Coordinator::new(
                self.settings.clone(),
                self.options,
                layout.clone(),
                layout.zeros(),
            );
            (coordinator, Vec::new())
        });
        coordinator.settings = self.settings.clone();
        coordinator.settings.roster = Roster::of(updates.len());
        coordinator.sitting_out = updates.iter().filter(|own| own.is_none()).count();
        for device in participants.len()..updates.len() {
            let rng = Purpose::Tickets.rng(self.seed, self.rounds, device);
            let mut newcomer = Participant::simulated(
                layout.clone(),
                coordinator.hash(),
                self.options.error_feedback,
                rng,
            );
            newcomer.on_poll(coordinator.poll_for(Ask::RollCall));
            participants.push(newcomer);
        }
        let members = participants.iter_mut().zip(&updates);
        let mut air = ModelAir {
            settings: &self.settings,
            scene: Scene {
                senders: updates.len(),
                ..self.settings.scene(self.seed)
            },
            members: members
                .map(|(participant, &update)| Member {
                    participant,
                    update,
                })
                .collect(),
            clock: &mut self.clock,
            stop: &self.stop,
        };
        // After an error, some devices would still hold this round's updates.
        let mut round = coordinator
            .round(&mut air)
            .inspect_err(|_| self.run = None)?;
        round.round = self.rounds;
        round.mse = round
            .mean
            .as_ref()
            .map(|mean| squared_error(mean, &updates) / layout.parameters() as f64);
        self.rounds += 1;
        Ok(round)
    }

    /// Each update that has a weight above 0.
    fn weighted<'a>(
        &mut self,
        updates: &[Option<&'a Model>],
        weights: &[f64],
    ) -> Result<Vec<Option<(&'a Model, f32)>>> {
        let count = updates.len();
        if count == 0 {
            return Err(Error::setting(
                "there are no updates: give one for each device",
            ));
        }
        if weights.len() != count {
            return Err(Error::setting(format!(
                "there are {count} updates and {} weights: give one of each for every device",
                weights.len()
            )));
        }
        if self.follows_updates {
            let mut settings = self.settings.clone();
            settings.devices = count.max(settings.min_devices.unwrap_or(0));
            settings.unstated_devices = Some(settings.devices);
            self.options.check(&settings)?;
            self.settings = settings;
        } else if count > self.settings.devices {
            return Err(Error::setting(format!(
                "there are updates for {count} devices, but the run has {}: raise devices",
                self.settings.devices
            )));
        }
        let weighted = |(device, (update, &weight)): (usize, (&Option<&'a Model>, &f64))| {
            let Some(update) = *update else {
                return Ok(None);
            };
            let weight = checked_weight(weight)
                .map_err(|cause| Error::setting(format!("update {device} {cause}")))?;
            Ok((weight > 0.0).then_some((update, weight)))
        };
        updates
            .iter()
            .zip(weights)
            .enumerate()
            .map(weighted)
            .collect()
    }
}

/// Of `mean` against the true weighted mean, summed over the parameters.
fn squared_error(mean: &Model, updates: &[Option<(&Model, f32)>]) -> f64 {
    let total: f64 = updates
        .iter()
        .flatten()
        .map(|&(_, weight)| f64::from(weight))
        .sum();
    let of_layer = |(name, tensor): (&String, &Tensor)| {
        let Tensor::Float(mean) = tensor else {
            return 0.0;
        };
        let mut error = mean.mapv(f64::from);
        for (update, weight) in updates.iter().flatten() {
            if let Tensor::Float(values) = &update[name] {
                let share = f64::from(*weight) / total;
                error.zip_mut_with(values, |error, &value| *error -= share * f64::from(value));
            }
        }
        error.fold(0.0, |sum, error| sum + error * error)
    };
    mean.iter().map(of_layer).sum()
}
