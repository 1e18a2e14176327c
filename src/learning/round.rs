//! The result of averaging a model's updates.

use serde::Serialize;

use super::tensors::Model;
use crate::Status;

/// What the server made of one round of updates. It serializes to the line that `average --json` prints.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct ModelRound {
    /// The round's number, from 0.
    pub round: u32,
    /// `Ok` if every device that was heard is in the mean, whole. `Suspect` if one was left out or may have gone unheard.
    pub status: Status,
    /// Why the round is suspect or lost, and what to do about it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    /// How many devices the mean is over.
    pub devices: usize,
    /// The sum of their weights.
    pub weight: f64,
    /// Their weighted mean, as the server has it. `None` when the round is lost.
    #[serde(skip)]
    pub mean: Option<Model>,
    /// What the server sent back, and everyone adds to the model. `None` when the round is lost, or has no downlink.
    #[serde(skip)]
    pub broadcast: Option<Model>,
    /// The squared error that compression is expected to leave in [`Self::mean`], for each parameter.
    pub expected_mse: Option<f64>,
    /// The squared error that it has, against the mean of all updates that were given. Only a simulation knows it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mse: Option<f64>,
    /// The floating-point values in the model.
    pub parameters: usize,
    /// How long anything was on the air: frames, beacons and the downlink, with all that was sent again.
    pub air_time_s: f64,
    /// The uplink's symbols times its 48 subcarriers, for each parameter.
    pub uplink_uses: f64,
    /// The same for the beacons and the downlink.
    pub downlink_uses: f64,
    /// The uplink frames that were asked for again.
    pub repeated_frames: usize,
    /// The downlink frames that were sent for devices that had fallen behind.
    pub catch_up_frames: usize,
}

impl ModelRound {
    pub(crate) fn lost(round: u32, reason: String) -> Self {
        Self {
            round,
            status: Status::Lost,
            reason: Some(reason),
            devices: 0,
            weight: 0.0,
            mean: None,
            broadcast: None,
            expected_mse: None,
            mse: None,
            parameters: 0,
            air_time_s: 0.0,
            uplink_uses: 0.0,
            downlink_uses: 0.0,
            repeated_frames: 0,
            catch_up_frames: 0,
        }
    }
}
