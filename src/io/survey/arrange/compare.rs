//! Whether two files heard the same frames, and at what lag.

use num_complex::Complex32;

use crate::io::survey::first_frames::FoundFrame;

/// Single antennas place a frame this differently, each by its strongest device.
pub const SYNC_SCATTER_SAMPLES: i64 = 12;
/// Between unrelated frames the best lag has up to about twice the correlation of the average one.
const RELATED: f32 = 3.0;

pub struct Comparison {
    /// How much later than the reference a part starts, at the waveform's rate.
    pub late_samples: i64,
    /// Whether the training settled that to the sample.
    pub is_exact: bool,
    /// The pairs of antennas that were compared, if they have no device in common.
    pub unrelated_pairs: usize,
}

/// Each device draws its training afresh, so that correlates only between antennas that heard the same frame, and only at their lag.
pub fn compare(own: &[FoundFrame], reference: &[FoundFrame]) -> Option<Comparison> {
    let pairs: Vec<(&FoundFrame, &FoundFrame)> = own
        .iter()
        .filter_map(|own| {
            Some((
                own,
                reference
                    .iter()
                    .find(|other| other.header.round == own.header.round)?,
            ))
        })
        .collect();
    let lead = |(own, other): &(&FoundFrame, &FoundFrame)| other.start_sample - own.start_sample;
    let coarse = lead(pairs.first()?);
    let (first, first_reference) = pairs[0];
    let antenna_pairs = first.training.len() * first_reference.training.len();
    let lags = -SYNC_SCATTER_SAMPLES..=SYNC_SCATTER_SAMPLES;
    let strength = |lag: i64| {
        let of_frame = |pair: &(&FoundFrame, &FoundFrame)| {
            let antennas = pair
                .0
                .training
                .iter()
                .flat_map(|own| pair.1.training.iter().map(move |other| (own, other)));
            antennas
                .map(|(own, other)| correlation(own, other, coarse + lag - lead(pair)))
                .sum::<f32>()
        };
        (pairs.iter().map(of_frame).sum::<f32>(), lag)
    };
    let mut strengths: Vec<(f32, i64)> = lags.map(strength).collect();
    strengths.sort_by(|a, b| a.0.total_cmp(&b.0));
    let typical = strengths[strengths.len() / 2].0;
    let (best, lag) = strengths[strengths.len() - 1];
    let is_exact = best > RELATED * typical;
    let is_telling =
        first.header.format != first_reference.header.format || (!is_exact && best > 0.0);
    Some(Comparison {
        late_samples: coarse + if is_exact { lag } else { 0 },
        is_exact,
        unrelated_pairs: if is_telling { antenna_pairs } else { 0 },
    })
}

/// The squared correlation coefficient of `own` with `other` from `lag` on.
fn correlation(own: &[Complex32], other: &[Complex32], lag: i64) -> f32 {
    let pairs = own
        .iter()
        .skip((-lag).max(0) as usize)
        .zip(other.iter().skip(lag.max(0) as usize));
    let (product, energies) = pairs.fold(
        (Complex32::ZERO, [0.0; 2]),
        |(product, [first, second]), (own, other)| {
            (
                product + own * other.conj(),
                [first + own.norm_sqr(), second + other.norm_sqr()],
            )
        },
    );
    Some((product / energies[0].sqrt() / energies[1].sqrt()).norm_sqr())
        .filter(|share| share.is_finite())
        .unwrap_or(0.0)
}
