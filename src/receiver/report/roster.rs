//! How many devices the user expects in each round. A weak device cannot be told from an absent one, so only this shows that one went unheard.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use serde::{Deserialize, Serialize};

use crate::wording::MIN_DEVICES;

/// Clones share what they are told.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Roster {
    /// `None` where nobody has said.
    pub devices: Option<usize>,
    /// By round, how many of them the caller has marked as sitting out.
    #[serde(default)]
    sitting_out: Arc<Mutex<BTreeMap<u32, usize>>>,
}

impl Roster {
    pub fn of(devices: usize) -> Self {
        Self {
            devices: Some(devices),
            sitting_out: Arc::default(),
        }
    }

    fn sitting_out(&self) -> MutexGuard<'_, BTreeMap<u32, usize>> {
        self.sitting_out
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }

    /// One more device sits `round` out.
    pub fn excuse(&self, round: u32) {
        *self.sitting_out().entry(round).or_default() += 1;
    }

    pub fn expected_in(&self, round: u32) -> Option<usize> {
        let excused = self.sitting_out().get(&round).copied().unwrap_or(0);
        Some(self.devices?.saturating_sub(excused))
    }
}

impl PartialEq for Roster {
    fn eq(&self, other: &Self) -> bool {
        let own = self.sitting_out().clone();
        self.devices == other.devices && own == *other.sitting_out()
    }
}

/// Why so many devices `heard` are too few, if they are. `min_devices` takes the place of those `expected`.
pub fn shortfall(
    heard: usize,
    expected: Option<usize>,
    min_devices: Option<usize>,
) -> Option<String> {
    match (min_devices, expected) {
        (Some(least), _) if heard < least => Some(format!(
            "too few devices: {heard} were heard, and {MIN_DEVICES} asks for {least}"
        )),
        (None, Some(expected)) if heard < expected => Some(format!(
            "too few devices: {heard} of {expected} were heard, and the rest are silent or too weak; \
             even out the powers, or accept fewer with {MIN_DEVICES}"
        )),
        _ => None,
    }
}
