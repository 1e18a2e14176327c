//! Tells a tone from a line in the devices' own signal.
//!
//! Where devices agree and share a codebook, one subcarrier can have many times the power of the next, and its codeword
//! can pass for a tone. Cancelling that would take the codeword away. But the devices' signal repeats in the cyclic
//! prefix, and a tone between two subcarriers does not.

use num_complex::Complex32;

use crate::waveform::ofdm::{FFT_SIZE, PREFIX_TAPS, SYMBOL, WINDOW_START, phasor};

/// The prefixes have to show a new tone by so many standard deviations.
const DEVIATIONS: f64 = 4.0;

/// What is known of a block's samples before they are searched.
pub struct ToneCheck<'a> {
    /// How far into a symbol the samples start.
    pub symbol_phase: usize,
    pub cfo_cycles: f64,
    /// The frequencies of the tones that the frame has had so far.
    pub known_cycles: &'a [f64],
}

impl ToneCheck<'_> {
    pub fn knows(&self, cycles: f64) -> bool {
        let is_near = |known: &f64| (known - cycles).abs() * (FFT_SIZE as f64) < 0.5;
        self.known_cycles.iter().any(is_near)
    }

    /// Whether the `tone` is really in the `samples`. Both are along its direction, and start at sample `first` of the block's.
    pub fn confirms(&self, first: usize, tone: &[Complex32], samples: &[Complex32]) -> bool {
        let turn = phasor(-self.cfo_cycles * FFT_SIZE as f64);
        let taps = WINDOW_START - PREFIX_TAPS / 2..WINDOW_START + PREFIX_TAPS / 2;
        let mut count = 0.0;
        let mut tone_energy = 0.0;
        let mut received_energy = 0.0;
        let mut overlap = 0.0;
        for at in 0..tone.len().saturating_sub(FFT_SIZE) {
            if taps.contains(&((self.symbol_phase + first + at) % SYMBOL)) {
                let own = tone[at] - tone[at + FFT_SIZE] * turn;
                let received = samples[at] - samples[at + FFT_SIZE] * turn;
                count += 1.0;
                tone_energy += f64::from(own.norm()).powi(2);
                received_energy += f64::from(received.norm()).powi(2);
                overlap += f64::from(own.re) * f64::from(received.re)
                    + f64::from(own.im) * f64::from(received.im);
            }
        }
        // The least-squares gain of the tone's differences in those received: 1 if it is there, and 0 if not.
        let gain = overlap / tone_energy;
        let noise = (received_energy - gain * overlap).max(0.0) / count;
        gain > 0.5 && gain > DEVIATIONS * (noise / (2.0 * tone_energy)).sqrt()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::Row;
    use crate::dsp::random::{complex_normal, seeded};
    use crate::waveform::ofdm::OfdmModulator;

    #[test]
    fn a_tone_is_confirmed_only_where_it_is_in_the_samples() {
        let mut rng = seeded(&[91]);
        let mut signal = Vec::new();
        for _ in 0..26 {
            let symbol = Row::from_fn(|_| complex_normal(&mut rng));
            OfdmModulator::default().append(symbol, SYMBOL, &mut signal);
        }
        signal.drain(..30);
        signal
            .iter_mut()
            .for_each(|own| *own += 0.01 * complex_normal(&mut rng));
        let cycles = 9.1 / 64.0;
        let tone = Vec::from_iter((0..signal.len()).map(|at| 0.02 * phasor(cycles * at as f64)));
        let with_tone = Vec::from_iter(signal.iter().zip(&tone).map(|(own, tone)| own + tone));
        let check = ToneCheck {
            symbol_phase: 30,
            cfo_cycles: 0.0,
            known_cycles: &[],
        };
        assert!(check.confirms(0, &tone, &with_tone));
        assert!(!check.confirms(0, &tone, &signal));
    }
}
