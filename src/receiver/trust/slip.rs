//! The test for lost samples. It needs no channels, so it serves every receiver.
//!
//! After a loss, the rest of the frame comes early. Then either the prefixes are out of place, or whole symbols are
//! missing, and the silence that follows the frame begins within it.

use crate::dsp::kernels::energy;
use crate::dsp::{CARRIERS, mean, median};
use crate::receiver::demodulation::symbols::Symbols;
use crate::receiver::noise::levels::NOISE_MARGIN;
use crate::waveform::beacon::GUARD_SAMPLES;
use crate::waveform::ofdm::{PREFIX_TAPS, SYMBOL};

/// The FFT windows that the guard after a frame covers, wherever it falls.
const GUARD_SYMBOLS: usize = GUARD_SAMPLES / SYMBOL - 1;
/// Prefixes are judged over so many symbols at the end of a block, which gives their power to an eighth.
const TAIL_SYMBOLS: usize = 64 / PREFIX_TAPS;
/// A power has to be so many standard deviations from where it belongs.
const DEVIATIONS: f32 = 5.0;

pub fn has_slipped(block: &Symbols) -> bool {
    let opening = block.opening();
    let antennas = opening.antennas();
    let symbols = block.raw.symbols();
    let powers = Vec::from_iter(symbols.map(|symbol| energy(symbol).mean() / antennas as f32));
    let differences = &block.context.symptoms.prefix.powers;
    let levels = Levels {
        signal: opening.snr * opening.mean_noise(),
        noise: opening.mean_noise(),
        antennas,
    };
    // Frames that come as symbols have no prefixes, and cannot have lost samples.
    differences.len() == powers.len()
        && (levels.has_guard_within(&powers, differences, block.context.is_last())
            || levels.has_broken_prefixes(&powers, differences))
}

/// Powers on one antenna and subcarrier, as the frame's opening has them.
struct Levels {
    signal: f32,
    noise: f32,
    antennas: usize,
}

impl Levels {
    /// Whether symbols hold only noise, for as long as the guard lasts or up to the frame's end.
    fn has_guard_within(&self, powers: &[f32], differences: &[f32], is_last_block: bool) -> bool {
        // The opening's noise is too low where directions were nulled in it.
        let noise = self.noise.max(median(differences));
        let deviation = noise / ((CARRIERS * self.antennas) as f32).sqrt();
        let ceiling = NOISE_MARGIN * noise + DEVIATIONS * deviation;
        let is_silent = |power: &f32| *power < ceiling;
        let is_audible = noise + self.signal / 2.0 > ceiling + DEVIATIONS * deviation;
        let ends_early = is_last_block && powers.last().is_some_and(is_silent);
        let mut runs = powers.windows(GUARD_SYMBOLS);
        is_audible && (ends_early || runs.any(|run| run.iter().all(is_silent)))
    }

    /// Whether under half of the signal repeats in its prefix. An interferer adds alike to a symbol's power
    /// and to its prefix's difference, so it drops out.
    fn has_broken_prefixes(&self, powers: &[f32], differences: &[f32]) -> bool {
        let count = TAIL_SYMBOLS.min(powers.len());
        let power = mean(&powers[powers.len() - count..]);
        let signal = self.signal.min(power - self.noise);
        // A narrow interferer can count double in a difference. What passes the signal is no slip in any case.
        let difference = mean(&differences[powers.len() - count..]).min(signal + self.noise);
        let deviation = self.noise / ((count * PREFIX_TAPS * self.antennas) as f32).sqrt();
        power - difference < signal / 2.0 - DEVIATIONS * deviation
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LEVELS: Levels = Levels {
        signal: 100.0,
        noise: 1.0,
        antennas: 4,
    };

    #[test]
    fn prefixes_are_broken_once_half_the_signal_is_in_their_differences() {
        let is_broken = |power: f32, difference: f32| {
            LEVELS.has_broken_prefixes(&[power; 26], &[difference; 26])
        };
        assert!(!is_broken(101.0, 49.0) && is_broken(101.0, 53.0));
        assert!(!is_broken(1101.0, 1001.0));
    }

    #[test]
    fn silence_within_a_block_has_to_last_as_long_as_the_guard() {
        let has_guard = |silent_symbols: usize| {
            let mut powers = [101.0; 26];
            powers[5..5 + silent_symbols].fill(1.0);
            LEVELS.has_guard_within(&powers, &[1.0; 26], false)
        };
        assert!(has_guard(GUARD_SYMBOLS) && !has_guard(GUARD_SYMBOLS - 1));
    }
}
