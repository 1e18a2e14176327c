//! Finds a radio's own samples in what it received.

use nalgebra::{DMatrix, DVector};
use num_complex::{Complex32, Complex64};
use rustfft::FftPlanner;

use crate::dsp::hermitian::{loaded_inverse, to_double};

/// Noise scores 1 on average, and its best in 30,000 places about 15.
pub const MIN_SCORE: f32 = 40.0;
/// Enough for an echo that is two samples off its time, and a fraction more.
const FILTER_TAPS: usize = 11;

/// The place where a stretch of sent samples fits best.
#[derive(Debug, Clone, Copy)]
pub struct Echo {
    /// Into the received samples, to a fraction of one.
    pub position: f32,
    /// What the sent samples were multiplied by.
    pub gain: Complex32,
    /// The share of the received power there that they explain.
    pub share: f32,
}

pub struct EchoFinder(FftPlanner<f32>);

impl Default for EchoFinder {
    fn default() -> Self {
        Self(FftPlanner::new())
    }
}

impl EchoFinder {
    /// A matched filter, divided by the power under it so that a loud beacon cannot pass for a faint echo.
    pub fn find(&mut self, sent: &[Complex32], received: &[Complex32]) -> Option<Echo> {
        let places = (received.len() + 1).checked_sub(sent.len())?;
        let dc_offset = received.iter().sum::<Complex32>() / received.len() as f32;
        let received: Vec<Complex32> = received.iter().map(|sample| sample - dc_offset).collect();
        let products = self.correlate(sent, &received);
        let mut energies = vec![0.0f64];
        for sample in &received {
            energies.push(energies[energies.len() - 1] + f64::from(sample.norm_sqr()));
        }
        let sent_energy = mean_power(sent) * sent.len() as f32;
        let share = |place: usize| {
            let energy = (energies[place + sent.len()] - energies[place]) as f32;
            if energy > 0.0 {
                products[place].norm_sqr() / (sent_energy * energy)
            } else {
                0.0
            }
        };
        let best = (0..places).max_by(|&a, &b| share(a).total_cmp(&share(b)))?;
        let [before, peak, after] = [best.saturating_sub(1), best, (best + 1).min(places - 1)]
            .map(|place| products[place].norm());
        let fraction = (0.5 * (after - before)
            / (2.0 * peak - before - after).max(f32::MIN_POSITIVE))
        .clamp(-0.5, 0.5);
        (share(best) * sent.len() as f32 > MIN_SCORE).then(|| Echo {
            position: best as f32 + fraction,
            gain: products[best] / sent_energy,
            share: share(best),
        })
    }

    fn correlate(&mut self, sent: &[Complex32], received: &[Complex32]) -> Vec<Complex32> {
        let size = received.len().next_power_of_two();
        let [sent, mut products] = [sent, received].map(|samples| {
            let mut spectrum = samples.to_vec();
            spectrum.resize(size, Complex32::ZERO);
            self.0.plan_fft_forward(size).process(&mut spectrum);
            spectrum
        });
        products
            .iter_mut()
            .zip(sent)
            .for_each(|(product, sent)| *product *= sent.conj() / size as f32);
        self.0.plan_fft_inverse(size).process(&mut products);
        products
    }
}

/// The power that is left of `received` once `sent` has been taken out, through the filter that fits best.
/// Both begin at the same sample. `None` if there is too little to fit.
pub fn unexplained_power(sent: &[Complex32], received: &[Complex32]) -> Option<f32> {
    let received = received.get(FILTER_TAPS / 2..received.len().checked_sub(FILTER_TAPS / 2)?)?;
    // The last column is the DC offset's.
    let delayed = DMatrix::from_fn(received.len(), FILTER_TAPS + 1, |row, tap| match tap {
        FILTER_TAPS => Complex64::ONE,
        _ => to_double(sent[row + tap]),
    });
    let received = DVector::from_iterator(received.len(), received.iter().copied().map(to_double));
    let taps = loaded_inverse(delayed.ad_mul(&delayed), 1e-6)? * delayed.ad_mul(&received);
    let count = received.len() as f64;
    Some(((received - delayed * taps).norm_squared() / count) as f32)
}

pub fn mean_power(samples: &[Complex32]) -> f32 {
    samples.iter().map(Complex32::norm_sqr).sum::<f32>() / samples.len() as f32
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::random::{complex_normal, seeded};

    #[test]
    fn a_faint_echo_is_found_beside_a_loud_stranger_and_noise_alone_holds_none() {
        let mut rng = seeded(&[11]);
        let sent: Vec<Complex32> = (0..960).map(|_| complex_normal(&mut rng)).collect();
        let loudness = |index: usize| {
            if (500..2000).contains(&index) {
                300.0
            } else {
                1.0
            }
        };
        let mut received: Vec<Complex32> = (0..9000)
            .map(|index| complex_normal(&mut rng) * loudness(index))
            .collect();
        assert!(EchoFinder::default().find(&sent, &received).is_none());
        received[4321..]
            .iter_mut()
            .zip(&sent)
            .for_each(|(sample, sent)| *sample += sent * Complex32::new(0.0, 0.5));
        let echo = EchoFinder::default().find(&sent, &received).unwrap();
        assert!(
            (echo.position - 4321.0).abs() < 0.2
                && (echo.gain - Complex32::new(0.0, 0.5)).norm() < 0.1
        );
    }
}
