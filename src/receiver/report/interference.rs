//! The tones and bursts that a round's receiver found, in the user's units.

use serde::Serialize;

use crate::dsp::db_from_power;
use crate::receiver::counts::Hit;
use crate::receiver::demodulation::symbols::Opening;
use crate::receiver::noise::tones::Tone;
use crate::waveform::ofdm::SYMBOL;
use crate::waveform::preamble::PREAMBLE_SAMPLES;

/// Sightings this close, as a share of the sample rate, are one tone: about the resolution of a block.
const SAME_TONE_CYCLES: f64 = 1e-3;
/// The weakest that are listed, in dB against the signal. Below that they are as often the fit's own errors.
const MIN_TONE_DB: f32 = -36.0;
const MIN_BURST_DB: f32 = -18.0;
const MAX_LISTED: usize = 32;

/// A tone that was found, and taken out.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[non_exhaustive]
pub struct InterferingTone {
    /// From the centre of the waveform's band.
    pub offset_hz: f32,
    /// Its power against all devices' together.
    pub level_db: f32,
}

/// A burst of interference that was found, and weighted down.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[non_exhaustive]
pub struct InterferingBurst {
    /// Where the first symbol that it hit starts.
    pub start_sample: i64,
    /// The length of the symbols that it hit.
    pub samples: usize,
    /// Its power in them, against all devices' together.
    pub level_db: f32,
}

fn level_db(power: f32, signal_power: f32) -> f32 {
    db_from_power((power / signal_power).into()) as f32
}

/// Strongest first.
pub fn tones(
    opening: &Opening,
    signal_power: f32,
    sightings: &[Tone],
    rate_hz: f64,
) -> Vec<InterferingTone> {
    let mut sightings = sightings.to_vec();
    let mut distinct = Vec::<Tone>::new();
    sightings.sort_by(|a, b| b.power.total_cmp(&a.power));
    for tone in sightings
        .into_iter()
        .filter(|tone| level_db(tone.power, signal_power) > MIN_TONE_DB)
    {
        // What is left of a strong tone shows again in the symbols, a little to the side.
        let is_same = |known: &Tone| {
            (known.cycles - tone.cycles).abs()
                < SAME_TONE_CYCLES
                    * if known.power > 10.0 * tone.power {
                        15.0
                    } else {
                        1.0
                    }
        };
        if distinct.len() < MAX_LISTED && !distinct.iter().any(is_same) {
            distinct.push(tone);
        }
    }
    let offset_hz = |tone: &Tone| ((tone.cycles + opening.arrival.cfo_cycles) * rate_hz) as f32;
    distinct
        .iter()
        .map(|tone| InterferingTone {
            offset_hz: offset_hz(tone),
            level_db: level_db(tone.power, signal_power),
        })
        .collect()
}

/// `hits` are in order.
pub fn bursts(opening: &Opening, signal_power: f32, hits: &[Hit]) -> Vec<InterferingBurst> {
    let runs = hits
        .chunk_by(|earlier, later| later.symbol == earlier.symbol + 1)
        .map(|run| InterferingBurst {
            start_sample: opening.arrival.start_sample
                + (PREAMBLE_SAMPLES + run[0].symbol * SYMBOL) as i64,
            samples: run.len() * SYMBOL,
            level_db: level_db(
                run.iter().map(|hit| hit.power).sum::<f32>() / run.len() as f32,
                signal_power,
            ),
        });
    runs.filter(|burst| burst.level_db > MIN_BURST_DB)
        .take(MAX_LISTED)
        .collect()
}
