//! Expectation propagation (EP): a belief over the codewords for each device and slot.
//!
//! A Gaussian, its site, stands in for each device's discrete prior. The devices take turns, each in three steps:
//!
//! 1. Linear MMSE under all sites gives its cavity: what the array says of it, without its own site.
//! 2. The cavity times the discrete prior is the belief.
//! 3. Moment matching: the site moves so that cavity times site has the belief's mean and variance.
//!
//! Devices that become certain stop using up antennas, which is how eight antennas come to separate forty devices.
//! With the sites' means m and variances V, the state is the residual e = y − Hm and the inverse of C = HVHᴴ + σ²I.
//! A move changes both by rank one, so the next device gains from it at once.

use super::popularity::Popularity;
use super::problem::Problem;
use super::successive::GRAM_LOADING;
use crate::dsp::hermitian::invert_lanes;
use crate::dsp::kernels::{
    add_combination, add_outer, correlate, correlate_each, energy, scale, softmax,
    subtract_combination, turn,
};
use crate::dsp::simd::vectorized;
use crate::dsp::{Lanes, Row, Table};

/// Annealing: the cavities' variances are multiplied by a temperature that falls to 1, so that beliefs do not
/// settle early on wrong codewords.
#[derive(Clone, Copy)]
pub struct Schedule {
    iterations: usize,
    first_temperature: f32,
    /// The share of each iteration's update that is taken.
    damping: f32,
    /// Whether a level that other devices seem to send counts as likelier.
    learns_prior: bool,
}

/// For slots that are left in doubt. Slower cooling gains nothing more.
pub const SLOW: Schedule = Schedule {
    iterations: 20,
    first_temperature: 5.0,
    damping: 0.7,
    learns_prior: true,
};
/// The shortest that settles most blocks of 40 devices on 8 antennas.
pub const QUICK: Schedule = Schedule {
    iterations: 6,
    first_temperature: 3.0,
    damping: 0.9,
    learns_prior: false,
};
/// More is no wrong belief but a wrong channel. Beliefs would go flat, and nothing could be said of their error.
const MAX_INNOVATION: f32 = 8.0;
/// A variance below this, against a device's unit power, is certainty: its channel is known no better.
const SURE_VARIANCE: f32 = 1e-3;

#[derive(Default)]
pub struct Propagation {
    /// For each device and level.
    pub beliefs: Table<Lanes>,
    /// The sites: for each device, a mean in each symbol and a variance in each span.
    means: Table<Row>,
    variances: Table<Lanes>,
    /// H, for each span. See [`Self::observe`].
    channels: Vec<Table<Row>>,
    /// e, with a line for each symbol.
    residual: Table<Row>,
    /// The conjugate of C⁻¹, with a line for each span.
    inverses: Table<Row>,
    cavity: Cavity,
    popularity: Popularity,
    last_belief: Vec<Lanes>,
    symbols: Vec<Row>,
    factors: Vec<Row>,
}

/// Of the device whose turn it is.
#[derive(Default)]
struct Cavity {
    /// Its mean less the site's, in each symbol.
    shifts: Vec<Row>,
    /// In each span: C⁻¹h/(hᴴC⁻¹h), then 1/(hᴴC⁻¹h), and the inverse of the tempered variance.
    filters: Table<Row>,
    spreads: Vec<Lanes>,
    precisions: Vec<Lanes>,
}

impl Propagation {
    /// Runs until every slot that is `wanted` is sure, or until it has cooled.
    pub fn run(&mut self, problem: &Problem, noise: f32, wanted: Lanes, schedule: Schedule) {
        let devices = problem.devices();
        let length = problem.codebook.length();
        self.observe(problem);
        self.means.reshape(devices, length).fill(Row::ZERO);
        self.variances
            .reshape(devices, problem.spans.len())
            .fill(Lanes::splat(1.0));
        self.beliefs.reshape(devices, problem.codebook.levels());
        self.last_belief
            .resize(problem.codebook.levels(), Lanes::ZERO);
        self.symbols.resize(length, Row::ZERO);
        self.cavity.shifts.resize(length, Row::ZERO);
        // The normalized innovation squared. Beliefs that have settled on wrong codewords raise it, and are loosened again.
        let mut innovation = Lanes::splat(1.0);

        for iteration in 1..=schedule.iterations {
            // Afresh, so that rounding does not add up.
            self.invert(noise);
            let cooling = 1.0 - iteration as f32 / schedule.iterations as f32;
            let temperature = innovation * (1.0 + (schedule.first_temperature - 1.0) * cooling);
            let has_prior = schedule.learns_prior && iteration > 1;
            if has_prior {
                self.popularity.learn(&self.beliefs);
            }
            let mut max_variance = Lanes::ZERO;
            innovation = Lanes::ZERO;
            for device in 0..devices {
                innovation += self.find_cavity(problem, device, temperature);
                self.believe(problem, device, has_prior);
                let variance = self.match_moments(problem, device, schedule.damping);
                max_variance = max_variance.max(variance * wanted);
            }
            innovation = (innovation * ((devices * length) as f32).recip())
                .at_least(1.0)
                .min(Lanes::splat(MAX_INNOVATION));
            if max_variance.highest() < SURE_VARIANCE {
                break;
            }
        }
    }

    /// A far overloaded array gives its whitened channels and samples. Any other is replaced with one of K antennas that
    /// tells the same: for G = UᴴU, its channels are the columns of U, and its samples U⁻ᴴz.
    fn observe(&mut self, problem: &Problem) {
        self.channels
            .resize_with(problem.spans.len(), Table::default);
        if problem.is_far_overloaded() {
            self.residual.clone_from(&problem.whitened);
            for (channels, span) in self.channels.iter_mut().zip(&problem.spans) {
                channels.clone_from(&problem.gram(span).whitened);
            }
            return;
        }
        let devices = problem.devices();
        let length = problem.codebook.length();
        // A line for each new antenna, with its gains for the devices and then its samples.
        let mut upper = Table::zeros(devices, devices + length);
        self.residual.reshape(length, devices);
        for (channels, span) in self.channels.iter_mut().zip(&problem.spans) {
            let gram = &problem.gram(span).matrix;
            let width = devices + span.symbols.len();
            upper.reshape(devices, width);
            channels.reshape(devices, devices).fill(Row::ZERO);
            for antenna in 0..devices {
                let [earlier, own, _] = upper.around_mut(antenna);
                own[..devices].copy_from_slice(&gram[antenna]);
                own[devices..].copy_from_slice(&problem.matched[antenna][span.symbols.clone()]);
                self.factors.clear();
                self.factors
                    .extend(channels[antenna][..antenna].iter().map(|gain| gain.conj()));
                subtract_combination(
                    &mut own[antenna..],
                    &self.factors,
                    earlier.get(antenna..).unwrap_or_default(),
                    width,
                );
                // With more devices than antennas, the last pivots are rounding error.
                let least = gram[antenna][antenna].re * GRAM_LOADING;
                let gain = own[antenna].re.zip(least, |pivot, least| {
                    if pivot > least {
                        pivot.sqrt().recip()
                    } else {
                        0.0
                    }
                });
                scale(&mut own[antenna..], &gain);
                (antenna..devices).for_each(|device| channels[device][antenna] = own[device]);
                for (symbol, &row) in span.symbols.clone().zip(&own[devices..]) {
                    self.residual[symbol][antenna] = row;
                }
            }
        }
    }

    fn invert(&mut self, noise: f32) {
        let antennas = self.residual[0].len();
        self.inverses
            .reshape(self.channels.len(), antennas * antennas);
        for (span, (inverse, channels)) in self.inverses.lines_mut().zip(&self.channels).enumerate()
        {
            self.factors.resize(channels.len(), Row::ZERO);
            for (antenna, line) in inverse.chunks_exact_mut(antennas).enumerate() {
                vectorized! {
                    for ((factor, channel), variances) in self.factors.iter_mut().zip(channels.lines()).zip(self.variances.lines()) {
                        *factor = channel[antenna].conj() * variances[span];
                    }
                }
                line.fill(Row::ZERO);
                add_combination(
                    &mut line[..=antenna],
                    &self.factors,
                    channels.cells(),
                    antennas,
                );
                // Loading acts as noise, and this diagonal sums the powers of all devices, so it takes a smaller share than G's.
                let diagonal = &mut line[antenna].re;
                *diagonal += Lanes::splat(noise) + *diagonal * (GRAM_LOADING / 10.0);
            }
            vectorized! {
                for line in 0..antennas {
                    for column in 0..line {
                        inverse[column * antennas + line] = inverse[line * antennas + column].conj();
                    }
                }
            }
            invert_lanes(inverse, antennas);
        }
    }

    /// The unbiased linear MMSE estimate m + hᴴC⁻¹e/(hᴴC⁻¹h), whose variance is 1/(hᴴC⁻¹h) − v.
    /// It gives Σₜ |shift|² over what that should be.
    fn find_cavity(&mut self, problem: &Problem, device: usize, temperature: Lanes) -> Lanes {
        let antennas = self.residual[0].len();
        let Cavity {
            shifts,
            filters,
            spreads,
            precisions,
        } = &mut self.cavity;
        filters
            .reshape(problem.spans.len(), antennas)
            .fill(Row::ZERO);
        spreads.clear();
        precisions.clear();
        let mut innovation = Lanes::ZERO;
        for (index, (span, filter)) in problem.spans.iter().zip(filters.lines_mut()).enumerate() {
            let channel = &self.channels[index][device];
            add_combination(filter, channel, &self.inverses[index], antennas);
            let gain = correlate(channel, filter).re;
            let site = self.variances[device][index];
            let spread = vectorized! { gain.at_least(f32::EPSILON).recip() };
            scale(filter, &spread);
            let shifts = &mut shifts[span.symbols.clone()];
            let rows =
                &self.residual.cells()[span.symbols.start * antennas..span.symbols.end * antennas];
            correlate_each(rows, filter, antennas, shifts, 0);
            let distance = energy(shifts);
            vectorized! {
                innovation += distance * gain;
                spreads.push(spread);
                precisions.push(((spread - site).max(site * GRAM_LOADING) * temperature).recip());
            }
        }
        innovation
    }

    /// The belief: p(x) ∝ exp(−Σₜ |m − x|²/v) for each codeword x, with the cavity's mean m and variance v.
    fn believe(&mut self, problem: &Problem, device: usize, has_prior: bool) {
        let Cavity {
            shifts, precisions, ..
        } = &self.cavity;
        let means = &self.means[device];
        vectorized! {
            for (span, &precision) in problem.spans.iter().zip(precisions) {
                for symbol in span.symbols.clone() {
                    self.symbols[symbol] = (means[symbol] + shifts[symbol]) * precision;
                }
            }
        }
        let belief = &mut self.beliefs[device];
        if has_prior {
            self.last_belief.copy_from_slice(belief);
        }
        problem.score(device, &mut self.symbols, precisions, belief);
        softmax(belief, &Lanes::splat(1.0));
        if has_prior {
            self.popularity.weigh(belief, &self.last_belief);
        }
    }

    /// A damped step of the site towards belief ÷ cavity. With the belief's m and v, and the site's share of its precision
    /// s = 1 − v/v_cavity, that has the variance v/s and the mean m_cavity + (m − m_cavity)/s.
    /// Where s is not clearly positive, the site stays. It gives v.
    fn match_moments(&mut self, problem: &Problem, device: usize, damping: f32) -> Lanes {
        let antennas = self.residual[0].len();
        problem
            .codebook
            .synthesize_into(&self.beliefs[device], &mut self.symbols);
        turn(
            &mut self.symbols,
            problem.modulation[device].iter().copied(),
        );
        // E|x|² − |E x|². The floor keeps the site's precision finite, and is well below what counts as sure.
        let power = energy(&self.symbols) * (self.symbols.len() as f32).recip();
        let variance = vectorized! { (Lanes::splat(1.0) - power).at_least(SURE_VARIANCE / 10.0) };
        let means = &mut self.means[device];
        self.factors.resize(antennas, Row::ZERO);
        for (index, span) in problem.spans.iter().enumerate() {
            let filter = &self.cavity.filters[index];
            vectorized! {
                let site_share = Lanes::splat(1.0) - variance * self.cavity.precisions[index];
                let step = site_share.map(#[inline(always)] |site_share| if site_share > SURE_VARIANCE { damping } else { 0.0 });
                let gain = site_share.at_least(SURE_VARIANCE).recip();
                for symbol in span.symbols.clone() {
                    let shift = self.cavity.shifts[symbol];
                    let fall = ((means[symbol] + shift - self.symbols[symbol]) * gain - shift) * step;
                    means[symbol] -= fall;
                    self.symbols[symbol] = fall;
                }
                let site = &mut self.variances[device][index];
                let rise = (variance * gain - *site) * step;
                // Sherman–Morrison, for C + rise · hhᴴ.
                let spread = self.cavity.spreads[index].max(*site);
                let factor = rise / (spread * (spread + rise)) * -1.0;
                *site += rise;
                for (own, weight) in self.factors.iter_mut().zip(filter) {
                    *own = weight.conj() * factor;
                }
            }
            add_outer(&mut self.inverses[index], &self.factors, filter);
            let rows = &mut self.residual.cells_mut()
                [span.symbols.start * antennas..span.symbols.end * antennas];
            add_outer(
                rows,
                &self.symbols[span.symbols.clone()],
                &self.channels[index][device],
            );
        }
        variance
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::kernels::highest;
    use crate::receiver::signature::answer::Answer;
    use crate::receiver::signature::problem::tests::Scene;

    #[test]
    fn one_device_gets_its_exact_posterior() {
        let scene = Scene::new(Scene::gaussian(4, 4), &[0.5], 3, 0);
        let problem = scene.problem();
        let mut propagation = Propagation::default();
        let once = Schedule {
            iterations: 1,
            ..QUICK
        };
        propagation.run(&problem, 1.0, Lanes::splat(1.0), once);
        // Bayes' rule: in proportion to exp(−‖y − hx‖²).
        let likelihood = |level: usize| {
            let mut answer = Answer::default();
            answer
                .assignment
                .adopt(&problem, [Lanes::splat(level as f32)].into_iter());
            answer.measure(&problem);
            answer.fit.cost.map(|cost| (-cost).exp())
        };
        let exact = likelihood(2) / Lanes::total((0..4).map(likelihood));
        assert!(
            (propagation.beliefs[0][2] - exact)
                .0
                .iter()
                .all(|error| error.abs() < 2e-3)
        );
    }

    #[test]
    fn twice_and_four_times_as_many_devices_as_antennas_are_separated_under_a_burst() {
        for devices in [8, 16] {
            let scene = Scene::new(Scene::gaussian(20, 8), &vec![3.0; devices], 4, 3);
            let mut propagation = Propagation::default();
            propagation.run(&scene.problem(), 1.0, Lanes::splat(1.0), SLOW);
            let levels = Vec::from_iter(propagation.beliefs.lines().map(highest));
            assert!(
                scene.error_rate(&levels) < 0.005,
                "{devices}: {}",
                scene.error_rate(&levels)
            );
        }
    }
}
