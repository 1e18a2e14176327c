//! The lag and the carrier offset between antennas, from their cross-ambiguity over the training.
//!
//! Each device draws its training afresh, so that correlates only between antennas that heard the same frame.
//! The devices' own delays and carriers are the same at both antennas, and drop out of y₁ · y₂*.

use std::f64::consts::TAU;

use num_complex::{Complex32, Complex64};

use crate::dsp::hermitian::noise_ceiling;
use crate::dsp::interleaved::total_energy;
use crate::dsp::median;
use crate::receiver::sync::schmidl_cox::correlation_and_energy;
use crate::waveform::ofdm::{SYMBOL, rotate};

/// Single antennas place a frame this differently, each by its strongest device.
pub const SYNC_SCATTER_SAMPLES: i64 = 12;
/// And its carrier: twice the widest offset of a device that the receiver follows.
pub const SYNC_SCATTER_CYCLES: f64 = 1.7e-3;
/// Echoes can make antennas look this far apart, and the receiver allows for it.
pub const ECHO_SAMPLES: i64 = 3;
/// The correlation is summed over pieces this long, in which that scatter turns it by a quarter.
const PIECE_SAMPLES: usize = 2 * SYMBOL;
/// The signal fills three quarters of the band, and the best of some hundred lags and offsets is taken.
const CHANCE_MARGIN: f32 = 2.5;
/// The mean of an exponential variable over its median.
const MEAN_OVER_MEDIAN: f32 = std::f32::consts::LOG2_E;

/// What one antenna heard after a preamble, less its mean.
#[derive(Clone)]
pub struct Excerpt {
    /// Where that antenna places the frame, and its carrier.
    pub start_sample: i64,
    pub cfo_cycles: f64,
    pub samples: Vec<Complex32>,
}

/// The correlation of some pairs of antennas, at one lag and offset of the first of each against the second.
#[derive(Debug, Clone, Copy)]
pub struct Match {
    pub lag_samples: i64,
    pub offset_cycles: f64,
    /// Over the most that chance gives.
    pub strength: f32,
    /// 1 if the correlation turns evenly at that offset. A burst that turns it at once gives at most ½.
    pub steadiness: f32,
    /// Whether other lags have far less. A tone correlates at all of them, and shows none.
    pub is_distinct: bool,
}

impl Excerpt {
    pub fn new(start_sample: i64, cfo_cycles: f64, mut samples: Vec<Complex32>) -> Self {
        let mean = samples.iter().sum::<Complex32>() / samples.len() as f32;
        samples.iter_mut().for_each(|sample| *sample -= mean);
        Self {
            start_sample,
            cfo_cycles,
            samples,
        }
    }
}

/// For each pair, the correlation coefficient of each piece.
struct Correlations(Vec<Vec<Complex64>>);

impl Correlations {
    fn at(pairs: &[(&Excerpt, &Excerpt)], lag_samples: i64) -> Self {
        let of_pair = |(own, other): &(&Excerpt, &Excerpt)| {
            let shift = other.start_sample + lag_samples - own.start_sample;
            let skipped =
                |samples: &'_ [Complex32], count: i64| samples.len().min(count.max(0) as usize);
            let own = own.samples[skipped(&own.samples, shift)..].chunks_exact(PIECE_SAMPLES);
            let other =
                other.samples[skipped(&other.samples, -shift)..].chunks_exact(PIECE_SAMPLES);
            let coefficient = |(own, other)| {
                let (correlation, energy) = correlation_and_energy(own, other);
                correlation / (energy * total_energy(other)).sqrt().max(f64::MIN_POSITIVE)
            };
            own.zip(other).map(coefficient).collect()
        };
        Self(pairs.iter().map(of_pair).collect())
    }

    /// Σ |mean coefficient|² over the pairs, once a carrier offset has been taken out.
    fn power(&self, cycles: f64) -> f32 {
        let turn = Complex64::cis(TAU * cycles * PIECE_SAMPLES as f64);
        let of_pair = |pieces: &Vec<Complex64>| {
            let sum = pieces
                .iter()
                .fold(Complex64::ZERO, |sum, piece| sum * turn + piece);
            sum.norm_sqr() / pieces.len().max(1).pow(2) as f64
        };
        self.0.iter().map(of_pair).sum::<f64>() as f32
    }

    fn to_match(&self, lag_samples: i64, cycles: f64) -> Match {
        let power = self.power(cycles);
        let of_noise = self
            .0
            .iter()
            .map(|pieces| (pieces.len().max(1) * PIECE_SAMPLES) as f32)
            .map(f32::recip)
            .sum::<f32>();
        Match {
            lag_samples,
            offset_cycles: cycles,
            strength: power / (CHANCE_MARGIN * of_noise * noise_ceiling(1, self.0.len())),
            steadiness: power / self.incoherent_power(),
            is_distinct: false,
        }
    }

    /// The most that [`Self::power`] can be.
    fn incoherent_power(&self) -> f32 {
        let of_pair = |pieces: &Vec<Complex64>| {
            pieces.iter().map(Complex64::norm_sqr).sum::<f64>() / pieces.len().max(1) as f64
        };
        self.0.iter().map(of_pair).sum::<f64>() as f32
    }

    /// The highest power at `steps` of `step_cycles` to either side of `centre_cycles`, and its offset.
    fn peak(&self, centre_cycles: f64, step_cycles: f64, steps: i32) -> (f32, f64) {
        let offsets = (-steps..=steps).map(|step| centre_cycles + f64::from(step) * step_cycles);
        let powers = offsets.map(|cycles| (self.power(cycles), cycles));
        powers.fold((0.0, centre_cycles), |best, own| {
            if own.0 > best.0 { own } else { best }
        })
    }
}

/// The match of antennas that agree: with no offset, and at most a sample apart.
pub fn as_they_are(pairs: &[(&Excerpt, &Excerpt)]) -> Match {
    let [early, level, late] =
        [-1, 0, 1].map(|lag| Correlations::at(pairs, lag).to_match(lag, 0.0));
    [early, late].into_iter().fold(level, |best, own| {
        if own.strength > best.strength {
            own
        } else {
            best
        }
    })
}

/// The best match around what the first of the `pairs` shows in its preambles. `None` without pairs.
pub fn compare(pairs: &[(&Excerpt, &Excerpt)]) -> Option<Match> {
    let (own, other) = pairs.first()?;
    let coarse_samples = own.start_sample - other.start_sample;
    let coarse_cycles = own.cfo_cycles - other.cfo_cycles;
    let step_cycles = 0.5 / own.samples.len().max(PIECE_SAMPLES) as f64;
    let steps = (SYNC_SCATTER_CYCLES / step_cycles).ceil() as i32;
    let mut turned = Vec::from_iter(pairs.iter().map(|pair| pair.0.clone()));
    turned
        .iter_mut()
        .for_each(|own| rotate(&mut own.samples, 1, 0.0, -coarse_cycles));
    let pairs = Vec::from_iter(turned.iter().zip(pairs.iter().map(|pair| pair.1)));

    let lags = coarse_samples - SYNC_SCATTER_SAMPLES..=coarse_samples + SYNC_SCATTER_SAMPLES;
    let by_lag = Vec::from_iter(lags.map(|lag| (lag, Correlations::at(&pairs, lag))));
    let peaks = by_lag
        .iter()
        .map(|own| (own.1.peak(0.0, step_cycles, steps), own));
    let ((_, cycles), (lag_samples, best)) = peaks.max_by(|a, b| a.0.0.total_cmp(&b.0.0))?;
    let (power, cycles) = best.peak(cycles, step_cycles / 8.0, 4);
    let typical = median(&Vec::from_iter(
        by_lag.iter().map(|(_, own)| own.power(cycles)),
    ));
    Some(Match {
        offset_cycles: coarse_cycles + cycles,
        is_distinct: power > MEAN_OVER_MEDIAN * typical * noise_ceiling(1, pairs.len()),
        ..best.to_match(*lag_samples, cycles)
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::random::{complex_normal, seeded};

    /// An antenna that hears `source` from its sample `first` on, at the power of its noise, and places it a little off.
    fn heard(source: u64, first: usize, cycles: f64) -> Excerpt {
        let [mut sent, mut noise] = [source, 100 + first as u64].map(|seed| seeded(&[seed]));
        let sent = std::iter::repeat_with(|| complex_normal(&mut sent)).skip(first);
        let mut samples =
            Vec::from_iter(sent.take(1920).map(|own| own + complex_normal(&mut noise)));
        rotate(&mut samples, 1, 0.0, cycles);
        Excerpt::new(5000, cycles + 4e-4 * first as f64 / 20.0, samples)
    }

    #[test]
    fn the_lag_and_the_offset_are_found_between_antennas_that_hear_one_source_and_no_others() {
        let reference = heard(1, 20, 0.0);
        let pairs = [(&heard(1, 13, 2.5e-3), &reference)];
        let found = compare(&pairs).unwrap();
        assert_eq!(found.lag_samples, 7);
        assert!((found.offset_cycles - 2.5e-3).abs() < 4e-5, "{found:?}");
        // Each has half its power in common with the other, so the coefficient is ½.
        let expected = 0.25 * 1760.0 / (CHANCE_MARGIN * noise_ceiling(1, 1));
        assert!((found.strength / expected - 1.0).abs() < 0.2, "{found:?}");
        assert!(found.is_distinct && found.steadiness > 0.9 && as_they_are(&pairs).strength < 1.0);
        let stranger = compare(&[(&heard(2, 13, 0.0), &reference)]).unwrap();
        assert!(
            !stranger.is_distinct && stranger.strength < 1.0,
            "{stranger:?}"
        );
    }
}
