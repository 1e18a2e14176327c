//! Interference as the cyclic prefix shows it, before anything has been decided.
//!
//! Within a prefix, d[n] = (y[n] − y[n + 64])/√2 cancels every device, and leaves interference and noise at
//! their own power. Its principal components are the interferers' directions. It is blind to a tone that lies
//! exactly on a subcarrier, which `tones` and the residual of the decisions find.

use num_complex::Complex32;

use super::direction::{Direction, MAX_BEAMS, cell_powers};
use super::levels::NOISE_MARGIN;
use crate::dsp::hermitian::noise_ceiling;
use crate::dsp::interleaved::total_energy;
use crate::dsp::kernels::{add_scaled, correlate};
use crate::dsp::simd::vectorized;
use crate::dsp::{CARRIERS, Grid, Lanes, Row, Table, lower_quartile, max_power, mean};
use crate::receiver::demodulation::ofdm_demodulator::Span;
use crate::waveform::ofdm::{FFT_SIZE, PREFIX_TAPS, phasor};

/// −20 dB against a frame of unit power. Less is left to the residual to find: CFOs within ±400 Hz leave as much.
const MIN_INTERFERENCE: f32 = 0.01;
/// −13 dB. Less is not worth a null for the whole block: it is 3 dB above what one device 400 Hz off leaves.
const MIN_NULLED: f32 = 0.05;

/// d[n] of one symbol after another, with the antennas interleaved, on the scale of the subcarriers.
#[derive(Default)]
pub struct Differences {
    antennas: usize,
    /// A line for each symbol.
    samples: Table<Complex32>,
    /// What each antenna's DC offset leaves in d[n].
    dc_differences: Vec<Complex32>,
}

/// What the prefixes of some symbols hold.
#[derive(Debug, Clone, Default)]
pub struct PrefixNoise {
    /// The power on an antenna, in each symbol.
    pub powers: Vec<f32>,
    /// The same without the interferers.
    pub remainders: Vec<f32>,
    /// The noise on an antenna, where there are interferers.
    pub floor: f32,
    /// Strongest first. Their directions are orthonormal.
    pub interferers: Vec<Interferer>,
}

#[derive(Debug, Clone)]
pub struct Interferer {
    pub direction: Vec<Complex32>,
    /// The power along that direction, in each symbol.
    pub powers: Vec<f32>,
}

impl Interferer {
    pub fn is_strong(&self) -> bool {
        max_power(&self.powers) > MIN_NULLED * self.direction.len() as f32
    }
}

impl Differences {
    /// Adds `d[n]` of the prefix around the FFT window at sample `at` of `span`, times `gain`.
    pub fn append(&mut self, span: &Span, at: usize, gain: f32) {
        let first = span.origin + at as i64 - PREFIX_TAPS as i64 / 2;
        let prefix = span.samples.slice(first, PREFIX_TAPS);
        let tail = span.samples.slice(first + FFT_SIZE as i64, PREFIX_TAPS);
        let turn = phasor(-span.cfo_cycles * FFT_SIZE as f64);
        let scale = gain * (CARRIERS as f32 / FFT_SIZE as f32 / 2.0).sqrt();
        let antennas = span.used_antennas;
        let stride = span.samples.antennas();
        self.antennas = antennas;
        let late_gain = turn * scale;
        let dc_gain = (1.0 - turn) * scale;
        let dc_offsets = span.dc_offsets.iter().take(antennas);
        self.dc_differences.clear();
        self.dc_differences
            .extend(dc_offsets.map(|offset| offset * dc_gain));
        self.dc_differences.resize(antennas, Complex32::ZERO);
        let symbol = self.samples.len();
        self.samples.reshape(symbol + 1, PREFIX_TAPS * antennas);
        let instants = prefix.chunks_exact(stride).zip(tail.chunks_exact(stride));
        vectorized! {
            for (differences, (prefix, tail)) in self.samples[symbol].chunks_exact_mut(antennas).zip(instants) {
                for ((difference, dc), (early, late)) in differences.iter_mut().zip(&self.dc_differences).zip(prefix.iter().zip(tail)) {
                    *difference = early * scale - late * late_gain - dc;
                }
            }
        }
    }

    /// Keeps its memory.
    pub fn clear(&mut self) {
        self.samples.clear();
    }

    /// Each symbol's power, over all antennas.
    fn symbol_powers(&self) -> Vec<f32> {
        let symbols = self.samples.lines();
        symbols
            .map(|symbol| total_energy(symbol) as f32 / PREFIX_TAPS as f32)
            .collect()
    }

    /// Finds the interferers one by one, by power iteration and deflation, while they pass the Marchenko–Pastur edge.
    /// `known_noise` is the noise on an antenna, or 0. It saves looking for a direction in what is hardly more.
    pub fn analyze(&self, known_noise: f32) -> PrefixNoise {
        let antennas = self.antennas as f32;
        let mut powers = self.symbol_powers();
        let mut noise = PrefixNoise {
            powers: powers.iter().map(|power| power / antennas).collect(),
            ..PrefixNoise::default()
        };
        let mut rest = None;
        let mut earlier = Vec::new();
        for dimensions in (1..=self.antennas).rev().take(MAX_BEAMS) {
            noise.floor = lower_quartile(&powers) / dimensions as f32;
            if max_power(&powers) < MIN_INTERFERENCE * antennas + known_noise * dimensions as f32 {
                break;
            }
            let rest =
                rest.get_or_insert_with(|| Grid::of_samples(self.antennas, self.samples.cells()));
            let direction = Direction::strongest(rest, &cell_powers(rest), &earlier);
            let instants = powers.len() * PREFIX_TAPS;
            let along = direction.powers();
            let along = &bytemuck::cast_slice::<Lanes, f32>(&along)[..instants];
            let own = symbol_means(along);
            let ceiling =
                |samples: usize| NOISE_MARGIN * noise_ceiling(dimensions, samples) * noise.floor;
            let stands_out =
                mean(&own) > ceiling(instants) || max_power(&own) > ceiling(PREFIX_TAPS);
            if !stands_out || max_power(&own) < MIN_INTERFERENCE * antennas {
                break;
            }
            direction.remove_from(rest);
            let left = cell_powers(rest);
            let left = &bytemuck::cast_slice::<Lanes, f32>(&left)[..instants];
            powers = left.chunks_exact(PREFIX_TAPS).map(mean).collect();
            earlier.extend(&direction.steering);
            noise.interferers.push(Interferer {
                direction: direction.gains(),
                powers: own,
            });
        }
        noise.remainders = powers.iter().map(|power| power / antennas).collect();
        noise
    }
}

/// Each symbol's power. A late device spills into the first half of the taps and an early one into the second,
/// but an interferer is in both. So it is scaled by 2·min(P₁, P₂)/(P₁ + P₂), for the halves' powers over all symbols.
fn symbol_means(powers: &[f32]) -> Vec<f32> {
    let halves: Vec<f32> = powers.chunks_exact(PREFIX_TAPS / 2).map(mean).collect();
    let [early, late] = [0, 1].map(|half| halves.iter().skip(half).step_by(2).sum::<f32>());
    let balance = 2.0 * early.min(late) / (early + late).max(f32::MIN_POSITIVE);
    let symbols = halves.chunks_exact(2);
    symbols.map(|halves| balance * mean(halves)).collect()
}

impl PrefixNoise {
    pub fn floor_if_nulled(&self) -> Option<f32> {
        (!self.interferers.is_empty()).then_some(self.floor)
    }

    /// With the antennas in the sorted list `left_out` removed.
    pub fn without(mut self, left_out: &[usize]) -> Self {
        for interferer in &mut self.interferers {
            for &antenna in left_out.iter().rev() {
                interferer.direction.remove(antenna);
            }
        }
        self
    }

    fn strong_interferers(&self) -> impl Iterator<Item = &Interferer> {
        self.interferers.iter().filter(|own| own.is_strong())
    }

    pub fn has_strong_interferer(&self) -> bool {
        self.strong_interferers().next().is_some()
    }

    /// A soft null on each strong interferer a, the same in every symbol: y ← y − (1 − √(floor/peak power)) · a aᴴy.
    /// That suits a receiver which needs one channel for the whole block. One direction is always left.
    pub fn null(&self, grid: &mut Grid) {
        for interferer in self.strong_interferers().take(grid.antennas() - 1) {
            let steering: Vec<Row> = interferer
                .direction
                .iter()
                .copied()
                .map(Row::splat)
                .collect();
            let depth = (self.floor / max_power(&interferer.powers)).sqrt() - 1.0;
            for symbol in grid.symbols_mut() {
                add_scaled(symbol, &(correlate(symbol, &steering) * depth), &steering);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::interleaved::add_source;
    use crate::dsp::random::{complex_normal, seeded};
    use crate::dsp::sample_buffer::SampleBuffer;
    use crate::waveform::ofdm::{AMPLITUDE, OfdmModulator, SYMBOL, WINDOW_START};

    const SYMBOLS: usize = 24;
    const INTERFERER: [Complex32; 4] = [Complex32::ONE, Complex32::I, Complex32::ONE, Complex32::I];

    /// Of a device that comes `delay` samples late, and of an interferer as strong in these `symbols`.
    fn analyzed(delay: usize, symbols: std::ops::Range<usize>) -> PrefixNoise {
        let mut rng = seeded(&[63]);
        let mut sent = vec![Complex32::ZERO; delay];
        let mut modulator = OfdmModulator::default();
        for _ in 0..SYMBOLS {
            modulator.append(
                Row::from_fn(|_| complex_normal(&mut rng)),
                SYMBOL,
                &mut sent,
            );
        }
        let mut draw = |amplitude: f32| complex_normal(&mut rng) * amplitude;
        let mut samples = Vec::from_iter((0..4 * sent.len()).map(|_| draw(AMPLITUDE / 10.0)));
        let is_on = |time: usize| f32::from(symbols.contains(&(time / SYMBOL)));
        let burst = Vec::from_iter((0..sent.len()).map(|time| draw(AMPLITUDE * is_on(time))));
        add_source(
            &mut samples,
            &sent,
            &[1.0, 1.0, -1.0, 1.0].map(Complex32::from),
        );
        add_source(&mut samples, &burst, &INTERFERER);
        let span = Span {
            samples: &SampleBuffer::of(4, 0, samples),
            origin: WINDOW_START as i64,
            used_antennas: 4,
            dc_offsets: &[],
            cfo_cycles: 0.0,
        };
        let mut differences = Differences::default();
        (0..SYMBOLS)
            .for_each(|symbol| differences.append(&span, symbol * SYMBOL, AMPLITUDE.recip()));
        differences.analyze(0.0)
    }

    #[test]
    fn an_interferers_direction_and_symbols_are_found_under_a_device() {
        let PrefixNoise {
            interferers, floor, ..
        } = analyzed(0, 5..15);
        let [Interferer { direction, powers }] = &interferers[..] else {
            panic!("{interferers:?}");
        };
        let overlap: Complex32 = direction
            .iter()
            .zip(INTERFERER)
            .map(|(own, gain)| own * gain.conj())
            .sum();
        assert!(overlap.norm() > 1.999 && (0.005..0.01).contains(&floor));
        assert!(
            (0..SYMBOLS)
                .filter(|&symbol| powers[symbol] > 0.3)
                .eq(5..15)
        );
    }

    #[test]
    fn a_device_anywhere_within_the_prefix_is_not_nulled() {
        for delay in [0, 4, 8] {
            assert_eq!(
                analyzed(delay, 0..0).strong_interferers().count(),
                0,
                "{delay}"
            );
        }
    }
}
