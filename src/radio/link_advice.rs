//! Says what a radio hears when there is no result, and which gain to move by how much.

use super::gain::ReceiveGain;
use super::levels::Levels;

/// The SNR to aim for.
const WANTED_SNR_DB: f64 = 20.0;
/// Below this a signal is blamed for being weak. The sync and the header need far less.
const WEAK_SNR_DB: f64 = 10.0;
/// A signal that does not stand out from the noise is at most this strong.
const UNSEEN_SNR_DB: f64 = -5.0;
/// A gain is left alone unless it is this far off. A signal that is so much too strong clips.
const MIN_ADVISED_DB: f64 = 10.0;
/// Advice is given again once a level has moved by this.
const NEWS_DB: f64 = 4.0;

/// What a radio heard, and how far its receive gain should move.
#[derive(Debug, Clone, Copy)]
pub struct Hearing {
    pub levels: Levels,
    pub rx_change_db: f64,
    /// What this radio's transmit gain has left. The far one's is not known, and is taken to be alike.
    pub tx_headroom_db: f64,
}

impl Hearing {
    pub fn new(levels: Levels, gain: &ReceiveGain, tx_headroom_db: f64) -> Self {
        Self {
            levels,
            tx_headroom_db,
            rx_change_db: gain.advised_change_db(levels),
        }
    }

    /// The levels in words.
    pub fn describe(self) -> String {
        let noise = format!("the noise is at {:.0} dBFS", self.levels.noise_dbfs);
        match self.levels.snr_db {
            Some(snr_db) => format!("{noise}, and the loudest signal is {snr_db:.0} dB above it"),
            None => format!("{noise}, and nothing stands out from it"),
        }
    }

    /// What to do, if the levels are at fault. `sender` is whose transmit gain that would be, as a possessive.
    pub fn remedy(self, sender: &str) -> Option<String> {
        let excess_db = ReceiveGain::excess_db(self.levels);
        let change_db = self.rx_change_db;
        if excess_db >= MIN_ADVISED_DB {
            return Some(if change_db <= -MIN_ADVISED_DB {
                format!(
                    "it clips, so lower this rx gain by {:.0} dB or more",
                    -change_db
                )
            } else {
                format!("it clips, so lower {sender} tx gain by {excess_db:.0} dB or more")
            });
        }
        let (short_db, or_more) = match self.levels.snr_db {
            Some(snr_db) if snr_db >= WEAK_SNR_DB => return None,
            Some(snr_db) => ((WANTED_SNR_DB - snr_db).round(), ""),
            None => (WANTED_SNR_DB - UNSEEN_SNR_DB, " or more"),
        };
        let left_db = self.tx_headroom_db.floor();
        let shortfall = if short_db <= left_db {
            format!("by {short_db} dB{or_more}")
        } else {
            format!(
                "as far as it goes: the link lacks {short_db} dB{or_more}, and a radio set like this one has {left_db} dB left; \
                 the rest has to come from less distance, less attenuation or better antennas"
            )
        };
        // The converter's own noise may be most of it, so the receive gain goes first.
        Some(if change_db >= MIN_ADVISED_DB {
            format!(
                "raise this rx gain by {change_db:.0} dB, and if that is not enough {sender} tx gain {shortfall}"
            )
        } else {
            format!("raise {sender} tx gain {shortfall}")
        })
    }
}

/// Keeps advice from being repeated while nothing changes.
#[derive(Default)]
pub struct News(Option<Levels>);

impl News {
    pub fn is_new(&mut self, levels: Levels) -> bool {
        let is_new = self.0.is_none_or(|told| {
            (told.noise_dbfs - levels.noise_dbfs).abs() >= NEWS_DB
                || (told.loudest_dbfs - levels.loudest_dbfs).abs() >= NEWS_DB
        });
        if is_new {
            self.0 = Some(levels);
        }
        is_new
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::power_from_db;

    #[test]
    fn the_remedy_names_the_gain_that_is_at_fault_and_by_how_much() {
        for (noise_dbfs, snr_db, rx_change_db, expected) in [
            (-70.0, 30.0, 5.0, None),
            (-85.0, 30.0, 20.0, None),
            (-70.0, 4.0, 5.0, Some("raise its tx gain by 16 dB")),
            (
                -70.0,
                -20.0,
                0.0,
                Some("raise its tx gain by 25 dB or more"),
            ),
            (
                -85.0,
                4.0,
                20.0,
                Some("raise this rx gain by 20 dB, and if that is not enough its tx gain by 16 dB"),
            ),
            (
                -50.0,
                48.0,
                -20.0,
                Some("it clips, so lower this rx gain by 20 dB or more"),
            ),
            (
                -50.0,
                48.0,
                -3.0,
                Some("it clips, so lower its tx gain by 20 dB or more"),
            ),
        ] {
            let noise = power_from_db(noise_dbfs) as f32;
            let loudest = noise * (1.0 + power_from_db(snr_db) as f32);
            let hearing = Hearing {
                levels: Levels::new(noise, loudest, 500),
                rx_change_db,
                tx_headroom_db: 30.0,
            };
            assert_eq!(hearing.remedy("its").as_deref(), expected);
        }
    }

    #[test]
    fn it_asks_for_no_more_gain_than_is_left() {
        let hearing = Hearing {
            levels: Levels::new(1e-7, 1e-7, 500),
            rx_change_db: 0.0,
            tx_headroom_db: 14.75,
        };
        let remedy = hearing.remedy("its").unwrap();
        assert!(
            remedy.contains(
                "lacks 25 dB or more, and a radio set like this one has 14 dB left; the rest"
            ),
            "{remedy}"
        );
    }
}
