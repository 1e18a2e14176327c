//! Gives each signature one codeword per slot, so as to minimise Σₜ ‖R^(−1/2) · (y − Σₖ hₖ xₖ)‖².
//!
//! The array enters only through each device's matched filter hᴴR⁻¹y and the Gram matrix HᴴR⁻¹H, so the
//! cost of the search does not grow with the number of antennas.

use num_complex::Complex32;

use super::carrier::SymbolGains;
use super::model::{Signature, turned};
use super::residual::Residual;
use super::spans::{Span, constant_runs, is_far_overloaded};
use crate::dsp::kernels::{
    add_combination, correlate_each, energy, highest, multiply_flat, scaled, scaled_energy,
};
use crate::dsp::simd::vectorized;
use crate::dsp::{CARRIERS, Grid, Lanes, Row, as_lanes_mut};
use crate::receiver::MAX_SWEEPS;
use crate::receiver::noise::interference::Interference;
use crate::waveform::codebook::Codebook;

/// One block, reduced to what the search needs.
pub struct Problem<'a> {
    pub codebook: &'a Codebook,
    pub antennas: usize,
    /// The L data symbols, whitened. Empty where the span has filters that do without them.
    pub data: Vec<Row>,
    pub spans: Vec<Span>,
    /// Per device, the data symbols combined with its own channel.
    pub matched: Vec<Vec<Row>>,
    /// √L · e^(jφ) times its key, for each device and data symbol, where φ is its carrier's phase.
    pub modulation: Vec<Vec<Complex32>>,
    /// For each codeword as it is sent, its energy in each span.
    span_energies: Vec<f32>,
    /// In each data symbol.
    received_energies: Vec<Lanes>,
}

/// A codeword on each subcarrier, for each device that has been decided.
#[derive(Clone, Default)]
pub struct Assignment {
    /// Whole numbers, held as floats so that lanes can select them.
    pub levels: Vec<Lanes>,
    /// Per device, the symbols that those codewords amount to.
    pub sent: Vec<Vec<Row>>,
}

/// For each device and codeword, by how much that codeword would lower the cost against silence, the others staying as they are.
pub type Scores = Vec<Vec<Lanes>>;

/// What an assignment leaves unexplained, in units of the noise.
pub struct Fit {
    /// In each slot.
    pub cost: Lanes,
    /// In each data symbol, per subcarrier, less what the devices' phases account for.
    pub symbol_costs: Vec<f32>,
    /// For each device, in each data symbol.
    pub gains: Vec<SymbolGains>,
    /// For each device, the power left along its channel. What has not been whitened can be far stronger there than on average.
    pub disturbances: Vec<Lanes>,
}

impl<'a> Problem<'a> {
    /// `block` is the pilot and the L data symbols, and `gains` scale its antennas to unit noise.
    /// A `steady` span of the block before has to be of the same channels.
    pub fn new(
        codebook: &'a Codebook,
        (block, gains): (&Grid, &[f32]),
        (signatures, keys): (&[Signature], &[Vec<Complex32>]),
        noise: &Interference,
        steady: Option<Span>,
    ) -> Self {
        let devices = signatures.len();
        let length = codebook.length();
        let antennas = block.antennas();
        let raw = block.after_first();
        let runs = constant_runs(length, signatures, noise);
        let keeps_channels = is_far_overloaded(devices, antennas);
        // Where the filters serve block after block, they are scaled in place of the samples.
        let is_steady = noise.is_white() && runs.len() == 1 && !keeps_channels;
        let mut steady = steady.filter(|span| is_steady && !span.filters.is_empty());
        let mut data = if is_steady {
            Vec::new()
        } else {
            scaled(raw, gains)
        };
        let mut matched = vec![Vec::new(); devices];
        let mut received_energies = Vec::with_capacity(length);
        let mut spans = Vec::new();
        for symbols in runs {
            let rows = symbols.start * antennas..symbols.end * antennas;
            let whitener = noise.whitener(1 + symbols.start..1 + symbols.end);
            let fresh = || Span::new(symbols, length, signatures, &whitener);
            let mut span = steady.take().unwrap_or_else(fresh);
            let parts = if is_steady {
                if span.filters.is_empty() {
                    span.filters = span.channels.iter().map(|own| scaled(own, gains)).collect();
                }
                let symbols = raw.chunks_exact(antennas);
                received_energies.extend(symbols.map(|symbol| scaled_energy(symbol, gains)));
                correlate_each(raw, &span.filters)
            } else {
                for symbol in data[rows.clone()].chunks_exact_mut(antennas) {
                    whitener.apply(symbol);
                    received_energies.push(energy(symbol));
                }
                correlate_each(&data[rows], &span.channels)
            };
            span.channels.retain(|_| keeps_channels);
            spans.push(span);
            for (all, mut part) in matched.iter_mut().zip(parts) {
                if all.is_empty() {
                    *all = part
                } else {
                    all.append(&mut part)
                }
            }
        }

        let modulation = |(signature, key): (&Signature, &Vec<Complex32>)| {
            let amplitude = (length as f32).sqrt();
            let symbols = signature.phases[1..].iter().zip(key);
            symbols
                .map(|(&phase, turn)| Complex32::from_polar(amplitude, phase) * turn)
                .collect()
        };
        let in_spans = |level: usize| {
            spans
                .iter()
                .map(move |span| &codebook.codeword(level)[span.symbols.clone()])
        };
        let span_energies = (0..codebook.levels())
            .flat_map(in_spans)
            .map(|entries| length as f32 * entries.iter().map(Complex32::norm_sqr).sum::<f32>())
            .collect();
        Self {
            codebook,
            antennas,
            received_energies,
            data,
            spans,
            matched,
            modulation: signatures.iter().zip(keys).map(modulation).collect(),
            span_energies,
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

    /// An entry of the Gram matrix, in each span.
    pub fn overlaps(&self, own: usize, other: usize) -> impl Iterator<Item = &Row> {
        let index = own * self.devices() + other;
        self.spans.iter().map(move |span| &span.gram[index])
    }

    /// hᴴR⁻¹h, in each span.
    pub fn channel_energies(&self, device: usize) -> Vec<Lanes> {
        self.overlaps(device, device).map(|own| own.re).collect()
    }

    /// The greatest squared cosine between two devices' channels, |Gₖⱼ|²/(Gₖₖ Gⱼⱼ), in the middle of the block.
    pub fn coherence(&self) -> Lanes {
        let count = self.devices();
        let gram = &self.spans[self.spans.len() / 2].gram;
        vectorized! {
            let mut greatest = Lanes::ZERO;
            for own in 0..count {
                for other in 0..own {
                    let energies = gram[own * count + own].re * gram[other * count + other].re;
                    let shared = gram[own * count + other].power();
                    greatest = greatest.max(shared / energies.at_least(f32::MIN_POSITIVE));
                }
            }
            greatest
        }
    }

    /// `Σₜ gain(t) · |x(t)|²` for each codeword x, with a gain for each span.
    pub fn codeword_energies(&self, gains: &[Lanes]) -> Vec<Lanes> {
        let mut energies = vec![Lanes::ZERO; self.codebook.levels()];
        multiply_flat(&self.span_energies, gains, &mut energies);
        energies
    }

    /// Interference cancellation: zₖ − Σⱼ Gₖⱼ xⱼ for the matched filter zₖ of `device`, over all j but those `spared`.
    pub fn cancelled(&self, device: usize, sent: &[Vec<Row>], spared: &[usize]) -> Vec<Row> {
        let mut signal = self.matched[device].clone();
        let mut scales = vec![Row::ZERO; self.devices()];
        for Span { symbols, gram, .. } in &self.spans {
            vectorized! {
                for (other, (scale, &overlap)) in scales.iter_mut().zip(&gram[device * sent.len()..]).enumerate() {
                    *scale = overlap * if spared.contains(&other) { 0.0 } else { -1.0 };
                }
            }
            add_combination(&mut signal[symbols.clone()], &scales, sent, symbols.start);
        }
        signal
    }

    /// `Σₜ 2 Re(x* · signal) − gain · |x|²` for each codeword x, as `device` would send it, with a gain for each span.
    pub fn scores(&self, device: usize, signal: &[Row], gains: &[Lanes]) -> Vec<Lanes> {
        let undo: Vec<Complex32> = self.modulation[device]
            .iter()
            .map(|phasor| 2.0 * phasor.conj())
            .collect();
        let mut scores = self.codebook.matched_filter(&turned(signal, &undo));
        // With one span all codewords have the energy L.
        let energies = (gains.len() > 1).then(|| self.codeword_energies(gains));
        vectorized! {
            let common = gains[0] * signal.len() as f32;
            for (level, score) in scores.iter_mut().enumerate() {
                *score -= *energies.as_ref().map_or(&common, #[inline(always)] |energies| &energies[level]);
            }
        }
        scores
    }

    /// Adds the next device, on its best-scoring codewords.
    pub fn decide_next(&self, assignment: &mut Assignment, scores: &[Lanes]) {
        let levels = highest(scores);
        let mut sent = vec![Row::ZERO; self.codebook.length()];
        self.send(levels, assignment.levels.len(), &mut sent);
        assignment.levels.push(levels);
        assignment.sent.push(sent);
    }

    /// The codewords of `other`, modulated anew with this problem's carrier phases.
    pub fn adopt(&self, mut other: Assignment) -> Assignment {
        for (device, (&levels, sent)) in other.levels.iter().zip(&mut other.sent).enumerate() {
            self.send(levels, device, sent);
        }
        other
    }

    /// Puts `device` on its best-scoring codewords, and tells whether it moved.
    fn place(&self, assignment: &mut Assignment, device: usize, scores: &[Lanes]) -> bool {
        let levels = highest(scores);
        let previous = assignment.levels[device];
        for lane in (0..CARRIERS).filter(|&lane| levels[lane] != previous[lane]) {
            self.set(assignment, device, lane, levels[lane] as usize);
        }
        levels != previous
    }

    /// As [`Self::set`] on every lane, with the products in vectors.
    fn send(&self, levels: Lanes, device: usize, sent: &mut [Row]) {
        let levels = levels.0.map(|level| level as usize);
        for (lanes, entries) in as_lanes_mut(sent).iter_mut().zip(self.codebook.real_rows()) {
            lanes
                .0
                .iter_mut()
                .zip(&levels)
                .for_each(|(lane, &level)| *lane = entries[level]);
        }
        vectorized! {
            for (row, &modulation) in sent.iter_mut().zip(&self.modulation[device]) {
                *row = *row * modulation;
            }
        }
    }

    pub fn set(&self, assignment: &mut Assignment, device: usize, lane: usize, level: usize) {
        assignment.levels[device][lane] = level as f32;
        let entries = self
            .codebook
            .codeword(level)
            .iter()
            .zip(&self.modulation[device]);
        for (row, (entry, modulation)) in assignment.sent[device].iter_mut().zip(entries) {
            row.set(lane, entry * modulation);
        }
    }

    /// Coordinate descent: moves one device at a time until no move lowers the cost.
    pub fn descend(&self, assignment: &mut Assignment) -> Scores {
        let mut scores = vec![Vec::new(); self.devices()];
        let mut unmoved = 0;
        let mut residual = Residual::of(self, &assignment.sent);
        for device in (0..self.devices())
            .cycle()
            .take(MAX_SWEEPS * self.devices())
        {
            let signal = match &residual {
                Some(residual) => residual.sparing(device, &assignment.sent[device]),
                None => self.cancelled(device, &assignment.sent, &[device]),
            };
            scores[device] = self.scores(device, &signal, &self.channel_energies(device));
            let before = residual.is_some().then(|| assignment.sent[device].clone());
            let has_moved = self.place(assignment, device, &scores[device]);
            if has_moved && let Some((residual, before)) = residual.as_mut().zip(before) {
                residual.replace(device, &before, &assignment.sent[device]);
            }
            unmoved = if has_moved { 1 } else { unmoved + 1 };
            if unmoved == self.devices() {
                break;
            }
        }
        scores
    }

    /// With z = Hᴴy and the residual's e = z − Gx, the cost is ‖y‖² − Re xᴴ(z + e).
    pub fn fit(&self, assignment: &Assignment) -> Fit {
        let mut costs = self.received_energies.clone();
        let mut all_gains = Vec::with_capacity(self.devices());
        let mut disturbances = Vec::with_capacity(self.devices());
        let residual = Residual::of(self, &assignment.sent);
        for (device, sent) in assignment.sent.iter().enumerate() {
            let left = match &residual {
                Some(residual) => residual.matched(device),
                None => self.cancelled(device, &assignment.sent, &[]),
            };
            vectorized! {
                for (((cost, matched), left), sent) in costs.iter_mut().zip(&self.matched[device]).zip(&left).zip(sent) {
                    *cost -= (matched.re + left.re) * sent.re + (matched.im + left.im) * sent.im;
                }
            }
            let mut gains = SymbolGains::with_capacity(sent.len());
            let mut disturbance = Lanes::ZERO;
            for (span, own) in self.spans.iter().zip(self.overlaps(device, device)) {
                for symbol in span.symbols.clone() {
                    gains.add(&left[symbol], &sent[symbol], &own.re);
                }
                let left = energy(&left[span.symbols.clone()]);
                vectorized! { disturbance += left / (own.re * sent.len() as f32).at_least(f32::MIN_POSITIVE) };
            }
            disturbances.push(disturbance);
            all_gains.push(gains);
        }
        let mut symbol_costs: Vec<f32> = costs.iter().map(|cost| cost.mean()).collect();
        for gains in &all_gains {
            for (cost, of_phase) in symbol_costs.iter_mut().zip(gains.phase_costs()) {
                *cost -= of_phase / CARRIERS as f32;
            }
        }
        Fit {
            cost: Lanes::total(costs),
            symbol_costs,
            gains: all_gains,
            disturbances,
        }
    }
}

impl Assignment {
    pub fn level(&self, device: usize, lane: usize) -> usize {
        self.levels[device][lane] as usize
    }

    pub fn copy_slot(&mut self, from: &Self, lane: usize) {
        for device in 0..self.levels.len() {
            self.levels[device][lane] = from.levels[device][lane];
            for (row, from) in self.sent[device].iter_mut().zip(&from.sent[device]) {
                row.set(lane, from.get(lane));
            }
        }
    }

    pub fn counts(&self, levels: usize) -> Vec<Lanes> {
        let mut counts = vec![Lanes::ZERO; levels];
        for chosen in &self.levels {
            for lane in 0..CARRIERS {
                counts[chosen[lane] as usize][lane] += 1.0;
            }
        }
        counts
    }
}
