//! Turns away frames whose header contradicts a setting that the user gave.

use std::fmt::Display;

use crate::Result;
use crate::base::stage::Stage;
use crate::phy::events::Event;
use crate::phy::symbols::{FramePart, Symbols};
use crate::scheme::format::{Alphabet, Format};
use crate::scheme::link::LinkSettings;

pub struct FormatCheck {
    link: LinkSettings,
    needs_training: bool,
    refused: Option<u32>,
}

impl FormatCheck {
    pub fn new(link: LinkSettings, needs_training: bool) -> Self {
        Self {
            link,
            needs_training,
            refused: None,
        }
    }

    fn objection(&self, format: &Format) -> Option<String> {
        let expected = &self.link;
        let alphabet = match (format.alphabet, &expected.centroids) {
            (Alphabet::Vector { fingerprint, .. }, Some(centroids)) => {
                let matches = format.alphabet == centroids.alphabet()
                    && format.codebook.levels == centroids.len();
                (!matches).then(|| {
                    format!("the devices use other centroids (fingerprint {fingerprint:012x}): pass their file")
                })
            }
            (Alphabet::Vector { .. }, None) => {
                Some("the devices use vector quantization: pass their --centroids file".into())
            }
            (_, Some(_)) => Some("the devices use no vector quantization: drop --centroids".into()),
            (Alphabet::Scalar(_), None) if expected.weighted => {
                Some("the devices send no weights: drop --weighted".into())
            }
            (Alphabet::Scalar(range) | Alphabet::Weighted(range), None) => {
                mismatch("range", expected.range, range)
            }
        };
        let untrained = self.needs_training && format.training_symbols == 0;
        mismatch(
            "preamble-length",
            expected.preamble_length,
            format.codebook.preamble_length,
        )
        .or_else(|| mismatch("levels", expected.levels, format.codebook.levels))
        .or_else(|| mismatch("dimension", expected.dimension, format.dimension))
        .or_else(|| {
            mismatch(
                "training-symbols",
                expected.training_symbols,
                format.training_symbols,
            )
        })
        .or_else(|| mismatch("codewords", expected.codewords, format.codebook.codewords))
        .or(alphabet)
        .or_else(|| {
            untrained.then(|| {
                "the devices sent no training, which the signature receiver needs: use auto".into()
            })
        })
    }
}

fn mismatch<T: PartialEq + Display>(name: &str, expected: Option<T>, sent: T) -> Option<String> {
    let expected = expected.filter(|expected| *expected != sent)?;
    Some(format!(
        "settings do not match: the devices use {name} {sent}, not {expected}; pass --{name} {sent}"
    ))
}

impl Stage for FormatCheck {
    type Input = FramePart<Symbols>;
    type Output = FramePart<Symbols>;

    fn process(&mut self, frame: Self::Input, output: &mut Vec<Self::Output>) -> Result<()> {
        match &frame {
            FramePart::Opening(opening) => {
                let objection = self.objection(&opening.format());
                let round = opening.arrival.header.round;
                self.refused = objection.is_some().then_some(round);
                output.push(objection.map_or(frame, |reason| {
                    FramePart::Event(Event::Cut { round, reason })
                }));
            }
            FramePart::Block(_) if self.refused.is_some() => {}
            FramePart::Event(Event::Cut { round, .. }) if self.refused == Some(*round) => {}
            _ => output.push(frame),
        }
        Ok(())
    }
}
