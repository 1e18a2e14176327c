//! A radio's receive gain: where it should be, and automatic gain control (AGC) that takes it there.

use std::collections::VecDeque;
use std::ops::RangeInclusive;

use super::levels::Levels;
use super::port::GAIN_TOLERANCE_DB;
use super::setup::Gain;
use super::unit::Unit;
use crate::Result;

/// Where the loudest signal belongs. OFDM's peaks lie 12 dB higher, which leaves 10 dB for a stronger round.
const SIGNAL_TARGET_DBFS: f64 = -22.0;
/// Noise at this level is 9 dB above a 12-bit converter's own, so more gain would buy half a decibel.
const NOISE_TARGET_DBFS: f64 = -65.0;
/// The AGC makes no smaller change, since each one pauses a server.
const MIN_STEP_DB: f64 = 6.0;
/// The gain stays low enough for the loudest of so many rounds, so an interferer that comes and goes does not swing it.
const REMEMBERED_ROUNDS: usize = 16;

pub struct ReceiveGain {
    unit: Unit,
    state: State,
    is_auto: bool,
    /// What the last levels called for, until it has been set.
    wanted_db: Option<f64>,
}

struct State {
    gain_db: f64,
    range_db: RangeInclusive<f64>,
    /// The loudest signal of recent rounds, less the gain that it was received with.
    inputs_db: VecDeque<f64>,
}

impl State {
    /// Down as far as the loudest signal needs, or up as far as the noise needs and that signal allows.
    fn best_change_db(&self, levels: Levels) -> f64 {
        let recent = self.inputs_db.iter().map(|input| input + self.gain_db);
        let headroom_db = SIGNAL_TARGET_DBFS - recent.fold(levels.loudest_dbfs, f64::max);
        let change_db = headroom_db.min((NOISE_TARGET_DBFS - levels.noise_dbfs).max(0.0));
        let gain_db = (self.gain_db + change_db).round();
        gain_db.clamp(*self.range_db.start(), *self.range_db.end()) - self.gain_db
    }

    fn next_gain_db(&mut self, levels: Levels) -> Option<f64> {
        self.inputs_db
            .push_front(levels.loudest_dbfs - self.gain_db);
        self.inputs_db.truncate(REMEMBERED_ROUNDS);
        let change_db = self.best_change_db(levels);
        (change_db.abs() >= MIN_STEP_DB).then_some(self.gain_db + change_db)
    }
}

impl ReceiveGain {
    pub fn of(unit: &Unit) -> Result<Self> {
        let rx = unit.setup.rx.as_ref();
        Ok(Self {
            state: State {
                gain_db: unit.receive_gain_db()?,
                range_db: unit.receive_gain_range_db()?,
                inputs_db: VecDeque::new(),
            },
            is_auto: rx.is_some_and(|rx| rx.gain == Some(Gain::Auto)),
            unit: unit.clone(),
            wanted_db: None,
        })
    }

    /// The gain, where it is automatic.
    pub fn auto_db(&self) -> Option<f64> {
        self.is_auto.then_some(self.state.gain_db)
    }

    /// How far the user should move a gain that is fixed.
    pub fn advised_change_db(&self, levels: Levels) -> f64 {
        if self.is_auto {
            0.0
        } else {
            self.state.best_change_db(levels)
        }
    }

    /// How much too strong a signal is for the converter.
    pub fn excess_db(levels: Levels) -> f64 {
        levels.loudest_dbfs - SIGNAL_TARGET_DBFS
    }

    /// Takes in levels that were received at the present gain.
    pub fn observe(&mut self, levels: Levels) {
        if self.is_auto {
            self.wanted_db = self.state.next_gain_db(levels);
        }
    }

    pub fn wants_change(&self) -> bool {
        self.wanted_db.is_some()
    }

    /// Sets the gain that is wanted, and tells by how much it moved. It acts at once, so nothing may be on the air.
    pub fn apply(&mut self) -> Result<f64> {
        let Some(wanted_db) = self.wanted_db.take() else {
            return Ok(0.0);
        };
        let before_db = self.state.gain_db;
        self.state.gain_db = self.unit.set_receive_gain(wanted_db)?;
        // It would otherwise ask for more in every round.
        if wanted_db - self.state.gain_db >= GAIN_TOLERANCE_DB {
            self.state.range_db =
                self.state.gain_db.min(*self.state.range_db.start())..=self.state.gain_db;
        }
        tracing::info!(
            "the receive gain of {} goes from {before_db} to {} dB",
            self.unit.name(),
            self.state.gain_db
        );
        Ok(self.state.gain_db - before_db)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::dsp::power_from_db;

    /// On a receiver whose own noise is at −80 dBFS, whose input noise is at −120 dBFS with no gain, and which clips.
    fn levels(signal_db: f64, gain_db: f64) -> Levels {
        let noise = power_from_db(-80.0) + power_from_db(gain_db - 120.0);
        let loudest = (noise + power_from_db(signal_db + gain_db)).min(2.0);
        Levels::new(noise as f32, loudest as f32, 500)
    }

    /// The gain after each round.
    fn gains_db(start_db: f64, signals_db: impl Iterator<Item = f64>) -> Vec<f64> {
        let mut state = State {
            gain_db: start_db,
            range_db: 0.0..=76.0,
            inputs_db: VecDeque::new(),
        };
        let step = |signal_db| {
            let next_db = state.next_gain_db(levels(signal_db, state.gain_db));
            state.gain_db = next_db.unwrap_or(state.gain_db);
            state.gain_db
        };
        signals_db.map(step).collect()
    }

    proptest! {
        #![proptest_config(crate::seeded_cases(256))]

        #[test]
        fn within_four_rounds_it_rests_clear_of_clipping_and_of_the_converters_noise(
            start_db in 0.0..76.0f64,
            signal_db in -130.0..-30.0f64,
        ) {
            let gains_db = gains_db(start_db, std::iter::repeat_n(signal_db, 40));
            prop_assert!(gains_db[3..].iter().all(|&gain_db| gain_db == gains_db[3]));
            let settled = levels(signal_db, gains_db[3]);
            prop_assert!(settled.loudest_dbfs < -15.0);
            prop_assert!(settled.noise_dbfs > -72.0 || settled.loudest_dbfs > -29.0);
        }
    }

    #[test]
    fn an_interferer_in_every_tenth_round_lowers_it_once() {
        let signals_db = (0..100).map(|round| if round % 10 == 5 { -60.0 } else { -90.0 });
        let gains_db = gains_db(55.0, signals_db);
        assert_eq!(gains_db[..5], [55.0; 5]);
        assert_eq!(gains_db[5..], [38.0; 95]);
    }
}
