//! The tones and bursts of a whole capture, from what each round's receiver found.

use serde::Serialize;

use crate::Round;

/// Sightings this close are one tone, which may drift.
const SAME_TONE_HZ: f32 = 2e3;
const MAX_TONES: usize = 256;
const SHOWN_TONES: usize = 8;

#[derive(Clone, Default, Serialize)]
pub struct InterferenceTally {
    /// Those seen in most rounds first.
    tones: Vec<ToneTally>,
    bursts: Option<BurstTally>,
}

#[derive(Clone, Serialize)]
struct ToneTally {
    offset_hz: f32,
    highest_level_db: f32,
    sightings: usize,
}

#[derive(Clone, Default, Serialize)]
struct BurstTally {
    count: usize,
    rounds: usize,
    mean_samples: f32,
    mean_level_db: f32,
}

impl InterferenceTally {
    pub fn add(&mut self, round: &Round) {
        for tone in &round.tones {
            let has_room = self.tones.len() < MAX_TONES;
            match self
                .tones
                .iter_mut()
                .find(|known| (known.offset_hz - tone.offset_hz).abs() < SAME_TONE_HZ)
            {
                Some(known) => {
                    (known.highest_level_db, known.sightings) = (
                        known.highest_level_db.max(tone.level_db),
                        known.sightings + 1,
                    )
                }
                None if has_room => self.tones.push(ToneTally {
                    offset_hz: tone.offset_hz,
                    highest_level_db: tone.level_db,
                    sightings: 1,
                }),
                None => {}
            }
        }
        self.tones.sort_by(|a, b| {
            b.sightings
                .cmp(&a.sightings)
                .then(b.highest_level_db.total_cmp(&a.highest_level_db))
        });
        for (index, burst) in round.bursts.iter().enumerate() {
            let tally = self.bursts.get_or_insert_default();
            tally.count += 1;
            tally.rounds += usize::from(index == 0);
            tally.mean_samples += (burst.samples as f32 - tally.mean_samples) / tally.count as f32;
            tally.mean_level_db += (burst.level_db - tally.mean_level_db) / tally.count as f32;
        }
    }

    /// A sentence for each finding, in a capture of so many rounds.
    pub fn describe(&self, rounds: usize) -> Vec<String> {
        let tone = |tone: &ToneTally| {
            let offset_khz = tone.offset_hz / 1e3;
            let level_db = tone.highest_level_db;
            let seen = tone.sightings.min(rounds);
            format!(
                "A tone at {offset_khz:+.1} kHz, up to {level_db:+.0} dB against the signal, was taken out of {seen} of {rounds} rounds."
            )
        };
        let mut lines: Vec<String> = self.tones.iter().take(SHOWN_TONES).map(tone).collect();
        lines.extend(
            (self.tones.len() > SHOWN_TONES)
                .then(|| format!("{} more tones were found.", self.tones.len() - SHOWN_TONES)),
        );
        lines.extend(self.bursts.iter().map(|BurstTally { count, rounds: hit, mean_samples, mean_level_db }| {
            format!(
                "{count} bursts of interference hit {hit} of {rounds} rounds, for about {mean_samples:.0} samples each \
                 at {mean_level_db:+.0} dB against the signal, and were weighted down."
            )
        }));
        lines
    }
}
