//! Accepts a block without a search, where a first answer is beyond doubt in the symbols that no burst has hit.

use num_complex::Complex32;

use super::assignment::{Assignment, Problem};
use super::disturbance::{noise_ceiling, quiet_power, strongest_direction, symbol_weights};
use super::margin::{Geometry, Margin, Spacing};
use super::model::{QUIET_POWER, SymbolGains, tolerable_residual};
use super::notch::Notch;
use super::propagation::linear_start;
use super::successive::Canceller;
use crate::dsp::kernels::{add_combination, add_scaled, energy};
use crate::dsp::simd::vectorized;
use crate::dsp::{CARRIERS, Grid, Lanes, Row, median};

/// A symbol that is this much louder than most is left out from the start.
const LOUD_SYMBOL: f32 = 2.0;
/// A burst raises the residual of most subcarriers by this much. Wrong codewords and tones raise only their own.
const WIDE_RISE: f32 = 1.2;
/// Each leaves out the symbols that the one before found hit.
const MOST_PASSES: usize = 2;

/// An answer that is beyond doubt.
pub struct Clear {
    pub assignment: Assignment,
    /// For each device.
    pub gains: Vec<SymbolGains>,
    /// Below 1 for each symbol that was hit.
    pub weights: Vec<f32>,
}

/// Where a search should start.
pub struct Guess {
    pub assignment: Assignment,
    /// Whether it shows a burst.
    pub is_hit: bool,
}

/// `problem` has no weights. With `notches`, a few slots may hold more than the others.
pub fn decode(problem: &Problem, notches: &[Notch]) -> Result<Clear, Guess> {
    let (geometry, all) = (Geometry::of(problem), vec![true; problem.codebook.length()]);
    if !Margin::new(&geometry, &Spacing::new(problem, &all, None)).is_wide() {
        let assignment = linear_start(problem, Lanes::splat(1.0));
        return Err(Guess {
            assignment,
            is_hit: false,
        });
    }
    let powers: Vec<f32> = problem
        .received_energies
        .iter()
        .map(|energy| energy.mean())
        .collect();
    let (canceller, loud) = (Canceller::new(problem), LOUD_SYMBOL * median(&powers));
    let (mut kept, mut passes): (Vec<bool>, _) =
        (powers.iter().map(|&power| power <= loud).collect(), 1);
    loop {
        let assignment = canceller.decide(problem, &kept, notches);
        let residual = Residual::of(problem, &assignment);
        let unhit = residual.unhit();
        if residual.is_quiet(problem, !notches.is_empty())
            && doubts(problem, &geometry, &assignment, &residual, notches).sum() == 0.0
        {
            let Residual { gains, weights, .. } = residual;
            return Ok(Clear {
                assignment,
                gains,
                weights,
            });
        }
        if passes == MOST_PASSES || unhit == kept {
            let is_hit = unhit.contains(&false);
            return Err(Guess { assignment, is_hit });
        }
        (kept, passes) = (unhit, passes + 1);
    }
}

/// 1 in the slots where `assignment` could be wrong. Near a tone they are also judged without the waveform that its
/// cancelling took from the signal, and without their loudest direction. Any one test is enough.
fn doubts(
    problem: &Problem,
    geometry: &Geometry,
    assignment: &Assignment,
    residual: &Residual,
    notches: &[Notch],
) -> Lanes {
    let (cost, kept) = (residual.cost(), residual.unhit());
    let spacing = Spacing::new(problem, &kept, None);
    let mut doubts = Margin::new(geometry, &spacing).doubts(cost);
    for notch in notches {
        if (doubts * notch.lanes).sum() > 0.0 {
            let margin = Margin::new(geometry, &Spacing::new(problem, &kept, Some(notch)));
            doubts = doubts * margin.doubts(cost - notch.cost(problem, assignment, &kept));
        }
    }
    if !notches.is_empty() && doubts.sum() > 0.0 {
        doubts = doubts * doubts_in_quiet_directions(problem, assignment, &kept, &spacing);
    }
    doubts
}

fn doubts_in_quiet_directions(
    problem: &Problem,
    assignment: &Assignment,
    kept: &[bool],
    spacing: &Spacing,
) -> Lanes {
    let channels: Vec<Vec<Row>> = problem
        .signatures
        .iter()
        .map(|own| own.channel.clone())
        .collect();
    let (mut rows, mut scales) = (
        Vec::with_capacity(problem.entries()),
        vec![Row::ZERO; channels.len()],
    );
    for symbol in (0..kept.len()).filter(|&symbol| kept[symbol]) {
        let start = rows.len();
        rows.extend_from_slice(problem.grid.symbol(1 + symbol));
        vectorized! {
            for (scale, sent) in scales.iter_mut().zip(&assignment.sent) {
                *scale = sent[symbol] * -1.0;
            }
        }
        add_combination(&mut rows[start..], &scales, &channels);
    }
    let residual = Grid::new(problem.grid.antennas(), rows);
    let (direction, series) = strongest_direction(&residual);
    let margin = Margin::new(&Geometry::without(problem, &direction), spacing);
    margin.doubts(energy(residual.rows()) - energy(&series))
}

/// What an answer leaves, in the pilot and in each data symbol.
struct Residual {
    costs: Vec<Lanes>,
    /// The part of a slot's cost that the devices' phases account for.
    phase_costs: Vec<f32>,
    weights: Vec<f32>,
    /// For each device. The pilot counts for nothing in them.
    gains: Vec<SymbolGains>,
}

impl Residual {
    fn of(problem: &Problem, assignment: &Assignment) -> Self {
        let mut pilot = problem.grid.symbol(0).to_vec();
        for signature in problem.signatures {
            let sent = Row::splat(-Complex32::cis(signature.phases[0]));
            add_scaled(&mut pilot, &sent, &signature.channel);
        }
        let (mut costs, mut all_gains) = (
            [&[energy(&pilot)], &problem.received_energies[..]].concat(),
            Vec::new(),
        );
        for (device, sent) in assignment.sent.iter().enumerate() {
            let (left, channel_energy) = (
                problem.cancelled(device, &assignment.sent, &[]),
                problem.channel_energy(device),
            );
            let mut gains = SymbolGains {
                gains: vec![Complex32::ONE],
                precisions: vec![0.0],
            };
            vectorized! {
                for (((cost, matched), left), sent) in costs[1..].iter_mut().zip(&problem.matched[device]).zip(&left).zip(sent) {
                    *cost -= (matched.re + left.re) * sent.re + (matched.im + left.im) * sent.im;
                }
            }
            left.iter()
                .zip(sent)
                .for_each(|(left, sent)| gains.add(left, sent, &channel_energy));
            all_gains.push(gains);
        }
        let mut phase_costs = vec![0.0; costs.len()];
        for gains in &all_gains {
            for (total, own) in phase_costs.iter_mut().zip(gains.phase_costs()) {
                *total += own / CARRIERS as f32;
            }
        }
        let weights = hit_weights(&costs, &phase_costs, problem.grid.antennas());
        all_gains.iter_mut().for_each(|gains| gains.weigh(&weights));
        Self {
            costs,
            phase_costs,
            weights,
            gains: all_gains,
        }
    }

    /// For each data symbol.
    fn unhit(&self) -> Vec<bool> {
        self.weights[1..]
            .iter()
            .map(|&weight| weight == 1.0)
            .collect()
    }

    fn unhit_symbols(&self) -> impl Iterator<Item = usize> {
        (1..self.weights.len()).filter(|&symbol| self.weights[symbol] == 1.0)
    }

    fn cost(&self) -> Lanes {
        Lanes::total(self.unhit_symbols().map(|symbol| self.costs[symbol]))
    }

    /// More in one slot or in all is a new tone or a change of channel, which a review has to learn of.
    fn is_quiet(&self, problem: &Problem, has_tones: bool) -> bool {
        let (cost, entries) = (
            self.cost(),
            self.unhit_symbols().count() * problem.grid.antennas(),
        );
        let (typical, phases) = (
            median(&cost.0),
            self.unhit_symbols().map(|symbol| self.phase_costs[symbol]),
        );
        let ceiling = noise_ceiling(entries) * typical;
        // Interference leaves the channels less well known, and reviews would then never cease.
        let is_disturbed = has_tones || self.unhit().contains(&false);
        let most_power = if is_disturbed {
            tolerable_residual(problem.signatures)
        } else {
            QUIET_POWER
        };
        typical - phases.sum::<f32>() < most_power * entries as f32
            && (has_tones || cost.0.iter().all(|&cost| cost < ceiling))
            // A device that stops looks like a burst at first.
            && !self.gains.iter().any(|gains| gains.has_stopped(1.0))
    }
}

/// Below 1 for the symbols that a burst has hit.
fn hit_weights(costs: &[Lanes], phase_costs: &[f32], antennas: usize) -> Vec<f32> {
    let power = |cost: f32, symbol: usize| (cost - phase_costs[symbol]) / antennas as f32;
    let powers: Vec<f32> = (0..costs.len())
        .map(|symbol| power(costs[symbol].mean(), symbol))
        .collect();
    let quiet = quiet_power(&powers).max(1.0);
    let mut weights = symbol_weights(&powers, quiet, antennas);
    for (symbol, weight) in weights.iter_mut().enumerate() {
        if *weight < 1.0 && power(median(&costs[symbol].0), symbol) < WIDE_RISE * quiet {
            *weight = 1.0;
        }
    }
    weights
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::dsp::kernels::correlate;
    use crate::dsp::random::{Random, complex_normal, seeded};
    use crate::dsp::smoother::Smoother;
    use crate::phy::tones::Tone;
    use crate::receiver::signature::model::{Signature, add_device};
    use crate::scheme::codebook::{Codebook, Codewords};

    const WEIGHTS: [f32; 26] = [1.0; 26];

    /// Devices of these amplitudes on six antennas.
    struct Block {
        codebook: Codebook,
        signatures: Vec<Signature>,
        grid: Grid,
        truth: Assignment,
    }

    impl Block {
        fn new(amplitudes: &[f32], rng: &mut Random) -> Self {
            let codebook = Codebook::new(Codewords::Gaussian, 25, 32).unwrap();
            let signature = |amplitude: &f32| {
                let channel: Vec<Row> = (0..6)
                    .map(|_| Row::splat(complex_normal(rng) * amplitude))
                    .collect();
                Signature {
                    smoother: Smoother::least_squares(&channel),
                    channel,
                    phases: vec![0.3; 26],
                    radians_per_symbol: 0.0,
                }
            };
            let signatures: Vec<Signature> = amplitudes.iter().map(signature).collect();
            let noise = Grid::new(
                6,
                (0..6 * 26)
                    .map(|_| Row::from_fn(|_| complex_normal(rng)))
                    .collect(),
            );
            let (empty, mut grid) = (
                Problem::new(&codebook, &noise, &signatures, &WEIGHTS),
                noise.clone(),
            );
            let mut truth = empty.empty_assignment();
            for (device, signature) in signatures.iter().enumerate() {
                (0..CARRIERS)
                    .for_each(|lane| empty.set(&mut truth, device, lane, rng.random_range(0..32)));
                let sent = [&[Row::splat(Complex32::cis(0.3))], &truth.sent[device][..]].concat();
                add_device(&mut grid, 1.0, &sent, &signature.channel);
            }
            Self {
                codebook,
                signatures,
                grid,
                truth,
            }
        }

        fn problem(&self) -> Problem<'_> {
            Problem::new(&self.codebook, &self.grid, &self.signatures, &WEIGHTS)
        }

        /// It is decoded, with these symbols hit, and the weakest device is doubted on any other codeword in `lane`.
        fn assert_clear(&self, notches: &[Notch], hit: &[usize], lane: usize) {
            let problem = self.problem();
            let clear = decode(&problem, notches).ok().unwrap();
            assert!(clear.assignment.levels == self.truth.levels);
            assert!(
                (0..26)
                    .filter(|&symbol| clear.weights[symbol] < 1.0)
                    .eq(hit.iter().copied())
            );
            for step in 1..32 {
                let mut wrong = self.truth.clone();
                problem.set(&mut wrong, 5, lane, (self.truth.level(5, lane) + step) % 32);
                let residual = Residual::of(&problem, &wrong);
                assert_eq!(
                    doubts(
                        &problem,
                        &Geometry::of(&problem),
                        &wrong,
                        &residual,
                        notches
                    )[lane],
                    1.0
                );
            }
        }
    }

    const AMPLITUDES: [f32; 6] = [8.0, 7.0, 6.0, 5.0, 4.0, 3.0];

    #[test]
    fn six_devices_on_six_antennas_are_decoded_and_any_one_wrong_codeword_is_refused() {
        let mut rng = seeded(&[46]);
        Block::new(&AMPLITUDES, &mut rng).assert_clear(&[], &[], 7);
        assert!(decode(&Block::new(&[8.0, 0.3], &mut rng).problem(), &[]).is_err());
    }

    #[test]
    fn so_they_are_beside_a_burst_and_a_cancelled_tone() {
        let mut rng = seeded(&[46]);
        let mut block = Block::new(&AMPLITUDES, &mut rng);
        let direction = [(); 6].map(|()| Row::splat(complex_normal(&mut rng) * 25.0));
        for symbol in block.grid.symbols_mut().skip(9).take(4) {
            add_scaled(
                symbol,
                &Row::from_fn(|_| complex_normal(&mut rng)),
                &direction,
            );
        }
        block.assert_clear(&[], &[9, 10, 11, 12], 7);

        let notch = Notch::new(
            &Tone {
                cycles: 0.1,
                power: 1.0,
            },
            &[1.0; 25],
        );
        let kept: Vec<bool> = (1..26).map(|symbol| !(9..13).contains(&symbol)).collect();
        let waveform = notch.rows(&kept);
        for antenna in 0..6 {
            let series: Vec<Row> = block
                .grid
                .symbols()
                .skip(1)
                .map(|symbol| symbol[antenna])
                .collect();
            let along = correlate(&series, &waveform);
            for (symbol, &value) in block.grid.symbols_mut().skip(1).zip(&waveform) {
                symbol[antenna] -= along * value;
            }
        }
        assert!(decode(&block.problem(), &[]).is_err());
        block.assert_clear(&[notch], &[9, 10, 11, 12], 29);
    }

    #[test]
    fn a_device_that_stops_is_not_taken_for_a_burst() {
        let mut block = Block::new(&AMPLITUDES, &mut seeded(&[46]));
        let mut unsent = vec![Row::ZERO; 26];
        unsent[22..].copy_from_slice(&block.truth.sent[5][21..]);
        add_device(&mut block.grid, -1.0, &unsent, &block.signatures[5].channel);
        assert!(decode(&block.problem(), &[]).is_err());
    }
}
