//! One block, reduced to what the search for its codewords needs.
//!
//! The cost is Σₜ ‖R^(−1/2) · (y − Σₖ hₖ xₖ)‖². The array enters only through each device's matched filter hᴴR⁻¹y and
//! the Gram matrix HᴴR⁻¹H, so the search does not grow with the antennas. And R⁻¹ = w₀I + Σ (w_d − w₀) a_d a_dᴴ, so
//! both are those of white noise plus a term of rank one for each beam: no sample has to be whitened.

use std::sync::Arc;

use num_complex::Complex32;

use super::model::{Signature, time};
use super::spans::{Gram, Span, divide, is_far_overloaded, plain_gram};
use crate::dsp::kernels::{
    add_outer, add_scaled, correlate_each, multiply_flat, scale, scale_antennas, scaled_energy,
    turn,
};
use crate::dsp::simd::vectorized;
use crate::dsp::{Grid, Lanes, Row, Table};
use crate::receiver::noise::interference::{Interference, MAX_DIRECTIONS};
use crate::waveform::codebook::Codebook;

/// It keeps its memory through a frame, and what follows from channels at rest until they are [forgotten](Self::forget_channels).
pub struct Problem {
    pub codebook: Arc<Codebook>,
    pub antennas: usize,
    pub spans: Vec<Span>,
    /// There may be more than the spans use.
    pub grams: Vec<Gram>,
    /// For each device, hᴴR⁻¹y in each data symbol.
    pub matched: Table<Row>,
    /// For each device, hᴴR⁻¹h in each span.
    pub channel_energies: Table<Lanes>,
    /// For each device, √L · e^(jφ) times its key in each data symbol, where φ is its carrier's phase.
    pub modulation: Table<Complex32>,
    /// yᴴR⁻¹y in each data symbol.
    pub received_energies: Vec<Lanes>,
    /// R^(−1/2) · y in each data symbol. Kept only where the array [`is_far_overloaded`].
    pub whitened: Table<Row>,
    /// For each codeword as it is sent, minus its energy in each span.
    negated_energies: Table<f32>,
    channels: Channels,
    beams: Beams,
}

/// The devices' channels at one time, as if the noise were white.
#[derive(Default)]
struct Channels {
    rows: Table<Row>,
    /// The same times the antennas' gains, which spares scaling the samples.
    filters: Table<Row>,
    gram: Table<Row>,
    are_kept: bool,
    has_steady_gram: bool,
}

/// A line for each beam of the noise.
#[derive(Default)]
struct Beams {
    filters: Table<Row>,
    /// a_dᴴy in each data symbol, and a_dᴴh for each device.
    along: Table<Row>,
    overlaps: Table<Row>,
    /// (w_d − w₀) · hᴴa_d for each device, for the beam in hand.
    changes: Vec<Row>,
}

impl Channels {
    fn load(&mut self, signatures: &[Signature], time: f32, gains: &[f32]) {
        self.rows.reshape(signatures.len(), gains.len());
        for (rows, signature) in self.rows.lines_mut().zip(signatures) {
            signature.channel.write_at(time, rows);
        }
        self.filters.clone_from(&self.rows);
        scale_antennas(self.filters.cells_mut(), gains);
        plain_gram(&self.rows, &mut self.gram);
        self.has_steady_gram = false;
    }
}

impl Problem {
    pub fn new(codebook: Arc<Codebook>) -> Self {
        Self {
            codebook,
            antennas: 0,
            spans: Vec::new(),
            grams: Vec::new(),
            matched: Table::default(),
            channel_energies: Table::default(),
            modulation: Table::default(),
            received_energies: Vec::new(),
            whitened: Table::default(),
            negated_energies: Table::default(),
            channels: Channels::default(),
            beams: Beams::default(),
        }
    }

    /// To be called whenever a channel has changed, or a device has gone.
    pub fn forget_channels(&mut self) {
        self.channels.are_kept = false;
    }

    pub fn has_channels(&self) -> bool {
        self.channels.are_kept
    }

    /// `key` gives what a device turns an entry of its codewords by.
    pub fn modulate(
        &mut self,
        signatures: &[Signature],
        key: impl Fn(&Signature, usize) -> Complex32,
    ) {
        let length = self.codebook.length();
        self.modulation.reshape(signatures.len(), length);
        for (line, signature) in self.modulation.lines_mut().zip(signatures) {
            for (at, (own, &phase)) in line.iter_mut().zip(&signature.phases[1..]).enumerate() {
                *own = Complex32::from_polar((length as f32).sqrt(), phase) * key(signature, at);
            }
        }
    }

    /// `block` is the pilot and the L data symbols, and `gains` scale its antennas to unit noise.
    pub fn reduce(
        &mut self,
        block: &Grid,
        gains: &[f32],
        signatures: &[Signature],
        noise: &Interference,
    ) {
        let length = self.codebook.length();
        let antennas = block.antennas();
        let data = block.after_first();
        let is_at_rest = signatures.iter().all(|own| own.channel.is_at_rest());
        self.antennas = antennas;
        self.matched.reshape(signatures.len(), length);
        self.received_energies.clear();
        self.received_energies.extend(
            data.chunks_exact(antennas)
                .map(|rows| scaled_energy(rows, gains)),
        );
        self.beams.filters.clone_from(&noise.steerings);
        scale_antennas(self.beams.filters.cells_mut(), gains);
        let along = self.beams.along.reshape(noise.steerings.len(), length);
        correlate_each(data, self.beams.filters.cells(), antennas, along, length);
        if self.is_far_overloaded() {
            self.whitened
                .reshape(length, antennas)
                .copy_from_slice(data);
            scale_antennas(self.whitened.cells_mut(), gains);
        }

        divide(length, signatures, noise, &mut self.spans);
        if self.grams.len() <= self.spans.len() {
            self.grams.resize_with(1 + self.spans.len(), Gram::default);
        }
        let mut buffer = [Lanes::ZERO; MAX_DIRECTIONS];
        for index in 0..self.spans.len() {
            let symbols = self.spans[index].symbols.clone();
            if !(is_at_rest && self.channels.are_kept) {
                let middle = time(1 + symbols.start, 1 + length) + (symbols.len() - 1) as f32 / 2.0;
                self.channels.load(signatures, middle, gains);
                self.channels.are_kept = is_at_rest;
            }
            if index == 0 || !is_at_rest {
                // Channels at rest filter the whole block at once.
                let filtered = if is_at_rest { 0..length } else { symbols };
                let rows = &data[filtered.start * antennas..filtered.end * antennas];
                let matched = &mut self.matched.cells_mut()[filtered.start..];
                correlate_each(
                    rows,
                    self.channels.filters.cells(),
                    antennas,
                    matched,
                    length,
                );
                noise.project(
                    self.channels.rows.cells(),
                    antennas,
                    &mut self.beams.overlaps,
                );
            }
            let is_steady = is_at_rest && self.spans[index].is_steady(noise);
            self.spans[index].gram = if is_steady { 0 } else { 1 + index };
            let is_new = !(is_steady && self.channels.has_steady_gram);
            self.channels.has_steady_gram |= is_steady;
            self.weigh(
                index,
                self.spans[index].weights(noise, &mut buffer),
                noise,
                is_new,
            );
        }
        self.sum_energies();
    }

    /// Turns a span's products in white noise into those under its `weights`. A Gram matrix that is not new stays.
    fn weigh(&mut self, index: usize, weights: &[Lanes], noise: &Interference, is_new: bool) {
        let is_far_overloaded = self.is_far_overloaded();
        let Span { symbols, gram } = &self.spans[index];
        let gram = &mut self.grams[*gram];
        if is_new {
            gram.matrix.clone_from(&self.channels.gram);
            gram.edition += 1;
        }
        if is_far_overloaded {
            let whiten = |rows: &mut [Row]| noise.whiten_with(weights.iter().copied(), rows);
            symbols
                .clone()
                .for_each(|symbol| whiten(&mut self.whitened[symbol]));
            if is_new {
                gram.whitened.clone_from(&self.channels.rows);
                gram.whitened.lines_mut().for_each(whiten);
            }
        }
        let Some((rest, beam_weights)) = weights.split_first() else {
            return;
        };
        let energies = &mut self.received_energies[symbols.clone()];
        if *rest != Lanes::splat(1.0) {
            self.matched
                .lines_mut()
                .for_each(|line| scale(&mut line[symbols.clone()], rest));
            energies
                .iter_mut()
                .for_each(|energy| *energy = *energy * *rest);
            if is_new {
                scale(gram.matrix.cells_mut(), rest);
            }
        }
        let Beams {
            along,
            overlaps,
            changes,
            ..
        } = &mut self.beams;
        let beams = beam_weights.iter().zip(along.lines().zip(overlaps.lines()));
        for (&weight, (along, overlaps)) in beams.filter(|(weight, _)| *weight != rest) {
            let along = &along[symbols.clone()];
            changes.clear();
            vectorized! {
                let change = weight - *rest;
                for overlap in overlaps {
                    changes.push(overlap.conj() * change);
                }
                for (energy, along) in energies.iter_mut().zip(along) {
                    *energy += along.power() * change;
                }
            }
            for (line, change) in self.matched.lines_mut().zip(&*changes) {
                add_scaled(&mut line[symbols.clone()], change, along);
            }
            if is_new {
                add_outer(gram.matrix.cells_mut(), changes, overlaps);
            }
        }
    }

    /// Those of each channel and of each codeword, in each span.
    fn sum_energies(&mut self) {
        self.channel_energies
            .reshape(self.matched.len(), self.spans.len());
        for (device, energies) in self.channel_energies.lines_mut().enumerate() {
            for (energy, span) in energies.iter_mut().zip(&self.spans) {
                *energy = self.grams[span.gram].matrix[device][device].re;
            }
        }
        self.negated_energies
            .reshape(self.codebook.levels(), self.spans.len());
        for (level, energies) in self.negated_energies.lines_mut().enumerate() {
            let codeword = self.codebook.codeword(level);
            for (energy, span) in energies.iter_mut().zip(&self.spans) {
                let share: f32 = codeword[span.symbols.clone()]
                    .iter()
                    .map(Complex32::norm_sqr)
                    .sum();
                *energy = -share * codeword.len() as f32;
            }
        }
    }

    pub fn devices(&self) -> usize {
        self.matched.len()
    }

    /// Complex samples in a slot: L · M.
    pub fn entries(&self) -> usize {
        self.codebook.length() * self.antennas
    }

    pub fn is_far_overloaded(&self) -> bool {
        is_far_overloaded(self.devices(), self.antennas)
    }

    pub fn gram(&self, span: &Span) -> &Gram {
        &self.grams[span.gram]
    }

    /// The Gram matrix in the middle of the block.
    pub fn middle_gram(&self) -> &Table<Row> {
        &self.gram(&self.spans[self.spans.len() / 2]).matrix
    }

    /// The greatest squared cosine between two devices' channels, |Gₖⱼ|²/(Gₖₖ Gⱼⱼ).
    pub fn coherence(&self) -> Lanes {
        let gram = self.middle_gram();
        vectorized! {
            let mut greatest = Lanes::ZERO;
            for (own, line) in gram.lines().enumerate() {
                for (other, overlap) in line[..own].iter().enumerate() {
                    let energies = line[own].re * gram[other][other].re;
                    greatest = greatest.max(overlap.power() / energies.at_least(f32::MIN_POSITIVE));
                }
            }
            greatest
        }
    }

    /// `−Σₜ gain(t) · |x(t)|²` for each codeword x, with a gain for each span.
    pub fn energy_scores(&self, gains: &[Lanes], scores: &mut [Lanes]) {
        multiply_flat(self.negated_energies.cells(), gains, scores);
    }

    /// `Σₜ 2 Re(x* · signal) − gain · |x|²` for each codeword x, as `device` would send it, with a gain for each span.
    /// The `signal` is used up.
    pub fn score(&self, device: usize, signal: &mut [Row], gains: &[Lanes], scores: &mut [Lanes]) {
        turn(
            signal,
            self.modulation[device]
                .iter()
                .map(|phasor| 2.0 * phasor.conj()),
        );
        self.energy_scores(gains, scores);
        self.codebook.add_matched(signal, scores);
    }
}

#[cfg(test)]
pub mod tests {
    use rand::RngExt;

    use super::*;
    use crate::dsp::CARRIERS;
    use crate::dsp::kernels::{correlate, energy};
    use crate::dsp::random::{complex_normal, seeded};
    use crate::receiver::noise::decomposition::estimate;
    use crate::receiver::signature::model::tests::{flat, unit_noise};
    use crate::waveform::codebook::Codewords;

    /// One block of random levels in unit noise.
    pub struct Scene {
        pub codebook: Arc<Codebook>,
        pub signatures: Vec<Signature>,
        pub levels: Vec<Lanes>,
        pub grid: Grid,
        pub noise: Interference,
    }

    impl Scene {
        /// A burst 30 dB above the noise hits the last `hit_symbols`.
        pub fn new(
            codebook: Codebook,
            amplitudes: &[f32],
            antennas: usize,
            hit_symbols: usize,
        ) -> Self {
            let mut rng = seeded(&[67]);
            let symbols = 1 + codebook.length();
            let device = |&amplitude| {
                Signature::new(
                    flat(antennas, amplitude, &mut rng),
                    rng.random_range(-0.2..0.2),
                    symbols,
                )
            };
            let signatures = Vec::from_iter(amplitudes.iter().map(device));
            let mut grid = unit_noise(antennas, symbols, &mut rng);
            let interferer = flat(antennas, 30.0, &mut rng);
            for rows in grid.symbols_mut().skip(symbols - hit_symbols) {
                add_scaled(
                    rows,
                    &Row::from_fn(|_| complex_normal(&mut rng)),
                    &interferer,
                );
            }
            let noise = estimate(&grid);
            let mut levels = Vec::new();
            for signature in &signatures {
                let own = Lanes::from_fn(|_| rng.random_range(0..codebook.levels()) as f32);
                let entry = |at: usize, lane: usize| {
                    codebook.codeword(own[lane] as usize)[at] * (codebook.length() as f32).sqrt()
                };
                let data = (0..codebook.length()).map(|at| Row::from_fn(|lane| entry(at, lane)));
                let mut sent = Vec::from_iter([Row::splat(Complex32::ONE)].into_iter().chain(data));
                turn(&mut sent, signature.phasors());
                signature.channel.add_to(&mut grid, 1.0, &sent);
                levels.push(own);
            }
            Self {
                codebook: codebook.into(),
                signatures,
                levels,
                grid,
                noise,
            }
        }

        pub fn gaussian(length: usize, levels: usize) -> Codebook {
            Codebook::new(Codewords::Gaussian, length, levels).unwrap()
        }

        pub fn problem(&self) -> Problem {
            let mut problem = Problem::new(self.codebook.clone());
            problem.modulate(&self.signatures, |_, _| Complex32::ONE);
            problem.reduce(
                &self.grid,
                &vec![1.0; self.grid.antennas()],
                &self.signatures,
                &self.noise,
            );
            problem
        }

        /// The share of the decisions that are wrong.
        pub fn error_rate(&self, levels: &[Lanes]) -> f32 {
            let wrong = |(own, truth): (&Lanes, &Lanes)| {
                own.zip(*truth, |own, truth| f32::from(own != truth)).sum()
            };
            levels.iter().zip(&self.levels).map(wrong).sum::<f32>()
                / (CARRIERS * levels.len()) as f32
        }
    }

    #[test]
    fn the_products_are_those_of_the_whitened_samples_and_channels() {
        let scene = Scene::new(Scene::gaussian(7, 4), &[3.0; 5], 2, 3);
        let problem = scene.problem();
        assert!(problem.spans.len() > 1);
        let is_near = |a: Row, b: Row| (a - b).power().sum() < 1e-5 * b.power().sum();
        for span in &problem.spans {
            let Gram {
                matrix, whitened, ..
            } = problem.gram(span);
            assert!(is_near(matrix[1][3], correlate(&whitened[3], &whitened[1])));
            for symbol in span.symbols.clone() {
                let rows = &problem.whitened[symbol];
                assert!(is_near(
                    problem.matched[4][symbol],
                    correlate(rows, &whitened[4])
                ));
                assert!(
                    (problem.received_energies[symbol].sum() / energy(rows).sum() - 1.0).abs()
                        < 1e-3
                );
            }
        }
    }
}
