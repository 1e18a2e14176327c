//! Whether two files heard the same frames, and at what lag.

use crate::io::survey::first_frames::FoundFrame;
use crate::receiver::sync::array::compare as antennas;

pub struct Comparison {
    /// How much later than the reference a part starts, at the waveform's rate.
    pub late_samples: i64,
    /// Whether the training settled that to the sample.
    pub is_exact: bool,
    /// The pairs of antennas that were compared, if they have no device in common.
    pub unrelated_pairs: usize,
}

/// `None` if they have no round in common.
pub fn compare(own: &[FoundFrame], reference: &[FoundFrame]) -> Option<Comparison> {
    let twin = |own: &FoundFrame| {
        reference
            .iter()
            .find(|other| other.header.round == own.header.round)
    };
    let frames = Vec::from_iter(own.iter().filter_map(|own| Some((own, twin(own)?))));
    let (first, first_reference) = *frames.first()?;
    let mut pairs = Vec::new();
    for (own, other) in frames {
        for excerpt in &own.training {
            pairs.extend(other.training.iter().map(|other| (excerpt, other)));
        }
    }
    let found = antennas::compare(&pairs).filter(|found| found.is_distinct);
    let has_training = first.header.format.training_symbols > 1;
    let is_telling =
        first.header.format != first_reference.header.format || (found.is_none() && has_training);
    let coarse_samples = first.start_sample - first_reference.start_sample;
    Some(Comparison {
        late_samples: -found.map_or(coarse_samples, |found| found.lag_samples),
        is_exact: found.is_some(),
        unrelated_pairs: usize::from(is_telling)
            * first.training.len()
            * first_reference.training.len(),
    })
}
