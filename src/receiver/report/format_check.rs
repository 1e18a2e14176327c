//! Turns away frames whose header contradicts a setting that the user gave.

use std::fmt::Display;

use crate::Result;
use crate::dsp::stage::Stage;
use crate::receiver::demodulation::symbols::{FramePart, Symbols};
use crate::receiver::sync::events::Event;
use crate::waveform::format::{Alphabet, Format};
use crate::waveform::link::LinkSettings;
use crate::wording::{
    CENTROIDS, CODEWORDS, DIMENSION, KEYED, LEVELS, PREAMBLE_LENGTH, RANGE, Setting,
    TRAINING_SYMBOLS, WEIGHTED,
};

/// What the receiver asks of a frame.
#[derive(Clone, Default)]
pub struct Needs {
    pub training: bool,
    /// The receiver's name, if it cannot read keyed codewords.
    pub one_codebook: Option<String>,
    pub histogram: bool,
}

impl Needs {
    /// Refuses keys that the receiver cannot read, and a histogram that the format does not have.
    pub fn check(&self, format: &Format) -> Result<()> {
        if let Some(receiver) = &self.one_codebook {
            format.check_one_codebook(receiver)?;
        }
        if self.histogram {
            format.check_histogram()?;
        }
        Ok(())
    }
}

pub struct FormatCheck {
    link: LinkSettings,
    needs: Needs,
    /// The round whose frame is being dropped.
    refused: Option<u32>,
}

impl FormatCheck {
    pub fn new(link: LinkSettings, needs: Needs) -> Self {
        Self {
            link,
            needs,
            refused: None,
        }
    }

    fn objection(&self, format: &Format) -> Option<String> {
        let expected = &self.link;
        let alphabet = match (format.alphabet, &expected.centroids) {
            // The server that polls has chosen the format itself.
            (Alphabet::Model(_), _) => return None,
            (Alphabet::Vector { fingerprint, .. }, Some(centroids)) => {
                let matches = format.alphabet == centroids.alphabet()
                    && format.codebook.levels == centroids.len();
                (!matches).then(|| {
                    format!("the devices use other centroids (fingerprint {fingerprint:012x}): pass their file")
                })
            }
            (Alphabet::Vector { .. }, None) => Some(format!(
                "the devices use vector quantization: pass their {CENTROIDS} file"
            )),
            (_, Some(_)) => Some(format!(
                "the devices use no vector quantization: drop {CENTROIDS}"
            )),
            (Alphabet::Scalar(_), None) if expected.weighted => {
                Some(format!("the devices send no weights: drop {WEIGHTED}"))
            }
            (Alphabet::Scalar(range) | Alphabet::Weighted(range), None) => {
                mismatch(RANGE, expected.range, range)
            }
        };
        let untrained = self.needs.training && format.training_symbols == 0;
        mismatch(
            PREAMBLE_LENGTH,
            expected.preamble_length,
            format.codebook.preamble_length,
        )
        .or_else(|| mismatch(LEVELS, expected.levels, format.codebook.levels))
        .or_else(|| mismatch(DIMENSION, expected.dimension, format.dimension))
        .or_else(|| {
            mismatch(
                TRAINING_SYMBOLS,
                expected.training_symbols,
                format.training_symbols,
            )
        })
        .or_else(|| mismatch(CODEWORDS, expected.codewords, format.codebook.codewords))
        .or_else(|| mismatch(KEYED, expected.keyed, format.is_keyed))
        .or(alphabet)
        .or_else(|| {
            untrained.then(|| {
                "the devices sent no training, which the signature receiver needs: use auto".into()
            })
        })
    }
}

fn mismatch<T: PartialEq + Display>(
    setting: Setting,
    expected: Option<T>,
    sent: T,
) -> Option<String> {
    let expected = expected.filter(|expected| *expected != sent)?;
    Some(format!(
        "settings do not match: the devices use {} {sent}, not {expected}; pass {}",
        setting.name(),
        setting.at(&sent)
    ))
}

impl Stage for FormatCheck {
    type Input = FramePart<Symbols>;
    type Output = FramePart<Symbols>;

    fn process(&mut self, part: Self::Input, output: &mut Vec<Self::Output>) -> Result<()> {
        match &part {
            FramePart::Opening(opening) => {
                let format = opening.format();
                // This would hold for every frame of a run, so it ends the run.
                self.needs.check(&format)?;
                let objection = self.objection(&format);
                let round = opening.arrival.header.round;
                self.refused = objection.is_some().then_some(round);
                output.push(objection.map_or(part, |reason| {
                    FramePart::Event(Event::Cut { round, reason })
                }));
            }
            FramePart::Block(_) if self.refused.is_some() => {}
            FramePart::Event(Event::Cut { round, .. }) if self.refused == Some(*round) => {}
            _ => output.push(part),
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::Settings;
    use crate::dsp::Grid;
    use crate::receiver::demodulation::symbols::tests::{arrival, context};
    use crate::receiver::demodulation::symbols::{Opening, Symptoms};
    use crate::waveform::centroids::Centroids;
    use crate::waveform::codebook::Codewords;
    use crate::waveform::range::Range;

    fn check(change: impl FnOnce(&mut LinkSettings)) -> FormatCheck {
        let mut link = Settings::default().link();
        change(&mut link);
        FormatCheck::new(link, Needs::default())
    }

    #[track_caller]
    fn assert_objects(check: FormatCheck, format: &Format, fix: &str) {
        let objection = check.objection(format);
        assert!(
            objection
                .as_ref()
                .is_some_and(|reason| reason.ends_with(fix)),
            "{objection:?}"
        );
    }

    #[test]
    fn only_a_setting_that_was_given_can_be_contradicted_and_the_fix_is_named() {
        let format = arrival().header.format;
        assert_eq!(check(|_| {}).objection(&format), None);
        assert_eq!(
            check(|link| link.levels = Some(32)).objection(&format),
            None
        );
        let objects =
            |change: fn(&mut LinkSettings), fix| assert_objects(check(change), &format, fix);
        objects(|link| link.levels = Some(16), "pass `levels = 32`");
        objects(
            |link| link.preamble_length = Some(8),
            "pass `preamble_length = 25`",
        );
        objects(|link| link.dimension = Some(3), "pass `dimension = 48`");
        objects(
            |link| link.training_symbols = Some(0),
            "pass `training_symbols = 24`",
        );
        objects(
            |link| link.codewords = Some(Codewords::Dft),
            "pass `codewords = gaussian`",
        );
        objects(
            |link| link.range = Range::new(-1.0, 1.0).ok(),
            "pass `range = 0,1`",
        );
        objects(|link| link.weighted = true, "drop `weighted`");
    }

    #[test]
    fn both_ends_need_the_same_centroids() {
        let centroids =
            |last: f64| Arc::new(Centroids::new(vec![vec![0.0, 0.0], vec![1.0, last]]).unwrap());
        let with = |last: f64| check(|link| link.centroids = Some(centroids(last)));
        let mut format = arrival().header.format;
        assert_objects(with(1.0), &format, "drop `centroids`");
        format.alphabet = centroids(1.0).alphabet();
        format.codebook.levels = 2;
        assert_eq!(with(1.0).objection(&format), None);
        assert_objects(with(2.0), &format, "pass their file");
        assert_objects(check(|_| {}), &format, "pass their `centroids` file");
    }

    #[test]
    fn a_refused_frame_becomes_one_cut_and_the_next_frame_passes() {
        let frame = |round: u32, training_symbols: usize| {
            let mut arrival = arrival();
            arrival.header.round = round;
            arrival.header.format.training_symbols = training_symbols;
            let grid = Grid::clone(&context(2).opening.known.raw);
            let opening = Arc::new(Opening::new(
                arrival,
                Symptoms::default(),
                grid.clone(),
                None,
            ));
            let block = Symbols::new(&opening, 0, Symptoms::default(), grid);
            let cut = Event::Cut {
                round,
                reason: "truncated".into(),
            };
            [
                FramePart::Opening(opening),
                FramePart::Block(block),
                FramePart::Event(cut),
            ]
        };
        let mut needs_training = FormatCheck::new(
            Settings::default().link(),
            Needs {
                training: true,
                ..Needs::default()
            },
        );
        let parts = needs_training
            .process_all([frame(0, 0), frame(1, 24)].concat())
            .unwrap();
        assert!(matches!(
            &parts[..],
            [
                FramePart::Event(Event::Cut { round: 0, reason }),
                FramePart::Opening(_),
                FramePart::Block(_),
                FramePart::Event(Event::Cut { round: 1, .. }),
            ] if reason.contains("no training")
        ));
    }
}
