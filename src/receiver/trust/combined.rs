//! Tests whether counts explain a combined signal, whichever detector produced them.

use super::marks::{MarkSearch, residual};
use super::verdict::{ExpectedLoss, Limit, Membership, Verdict};
use crate::dsp::kernels::energy;
use crate::dsp::simd::vectorized;
use crate::dsp::{CARRIERS, Lanes, Row};
use crate::receiver::counts::{Counts, Findings, take_marks};
use crate::receiver::demodulation::symbols::PerFrame;
use crate::receiver::noise::levels::{NOISE_MARGIN, TX_DISTORTION};
use crate::receiver::paper::combine::Combined;
use crate::receiver::paper::detect::{Solver, round_to_total, whole};
use crate::waveform::codebook::{Codebook, CodebookId, PerCodebook};

// Unless a comment derives it, each threshold was set on simulated rounds so that `ok` ones are right.

/// Wrong counts absorb part of their own error, so the residual that is seen understates it.
const RESIDUAL_CAUTION: f32 = 2.5;
/// A count too many or too few shifts the mean about as much as three misplaced devices.
const RISK_OF_WRONG_TOTAL: f32 = 3.0;
/// A number of devices whose counts leave ‖y − Pz‖² under this, and show hardened channels, is taken at once.
const CLOSE_FIT_ENERGY: f32 = 0.25;
/// Counts with less variance than this about whole numbers show hardened channels, so any error is the detector's.
const HARDENED_SPREAD: f32 = 0.03;
/// Past this, a count rounds wrongly one time in ten.
const UNROUNDABLE_SPREAD: f32 = 0.09;
/// Σ|weight − 1|² over the devices may be this, and this more for each. Past 1 or so, one device can pass for two.
const IMBALANCE: f32 = 0.5;
const IMBALANCE_A_DEVICE: f32 = 0.1;
/// With M below this times K − 1, unhardened weights can happen to look like whole counts.
const CHANCE_ANTENNAS: usize = 8;
/// Devices that agree throughout a block could be any number. So many occupied levels for each rule that out.
const LEVELS_A_DEVICE: usize = 3;
/// Two devices with powers of 2 to 3 look like five. So all, or this many, have to be on different levels in some slot.
const PARTED_DEVICES: usize = 6;

pub struct CountTest {
    max_devices: usize,
    /// Whether the combiner relies on hardening for equal weights.
    needs_hardening: bool,
    codebook: PerCodebook<Codebook>,
    solver: PerCodebook<Solver>,
    marked: MarkSearch,
    devices: PerFrame<usize>,
}

impl CountTest {
    pub fn new(max_devices: usize) -> Self {
        Self {
            max_devices,
            needs_hardening: true,
            codebook: PerCodebook::default(),
            solver: PerCodebook::default(),
            marked: MarkSearch::default(),
            devices: PerFrame::default(),
        }
    }

    /// For a combiner that makes the weights equal by itself.
    pub fn after_equalizer(max_devices: usize) -> Self {
        Self {
            needs_hardening: false,
            ..Self::new(max_devices)
        }
    }

    pub fn codebook(&mut self, id: CodebookId) -> &Codebook {
        self.codebook.get(id, || Codebook::of(id))
    }

    pub fn solver(&mut self, id: CodebookId) -> (&Codebook, &Solver) {
        let codebook = self.codebook.get(id, || Codebook::of(id));
        (codebook, self.solver.get(id, || Solver::new(codebook)))
    }

    /// The number of devices that sent: from the training where that is sure, else the total that makes the
    /// first block's counts whole, else K.
    pub fn devices(
        &mut self,
        Combined {
            context,
            shares,
            device_count,
            ..
        }: &Combined,
    ) -> usize {
        if device_count.is_complete {
            return device_count.heard;
        }
        let id = context.format().codebook;
        let min_total = device_count.heard.clamp(1, self.max_devices);
        let max_total = self.max_devices;
        let codebook = self.codebook.get(id, || Codebook::of(id));
        *self.devices.get(&context.opening, || {
            let solved = self
                .solver
                .get(id, || Solver::new(codebook))
                .shares(&shares.signal);
            let misfit = |total: usize| {
                energy(&residual(
                    codebook,
                    shares,
                    &round_to_total(&solved, total),
                    total,
                ))
                .mean()
                    / total as f32
            };
            let threshold = (misfit(max_total) / NOISE_MARGIN).min(UNROUNDABLE_SPREAD);
            let fits: Vec<(usize, f32)> = (min_total..max_total)
                .map(|total| (total, misfit(total)))
                .collect();
            // A larger total can fit a few slightly unequal weights better by chance, so a close fit comes first.
            let close = fits.iter().find(|&&(total, misfit)| {
                misfit < (CLOSE_FIT_ENERGY / total as f32).min(HARDENED_SPREAD)
            });
            let fair = fits.iter().filter(|&&(_, misfit)| misfit < threshold);
            close
                .or(fair.min_by(|a, b| a.1.total_cmp(&b.1)))
                .map_or(max_total, |&(total, _)| total)
        })
    }

    pub fn assess(
        &mut self,
        receiver: &'static str,
        combined: &Combined,
        mut counts: Vec<Lanes>,
        devices: usize,
    ) -> Counts {
        let format = combined.context.format();
        let antennas = combined.context.opening.antennas();
        let max_devices = self.max_devices;
        let needs_hardening = self.needs_hardening;
        let id = format.codebook;
        let mut codebook = self.codebook.get(id, || Codebook::of(id));
        let mut whole = whole(&counts);
        let mut left = residual(codebook, &combined.shares, &whole, devices);
        if let Some(found) = self.marked.find(id, &combined.shares, &left, devices) {
            codebook = found.codebook;
            left = found.left;
            whole.clone_from(&found.counts);
            counts = found.counts;
        }
        let noise = combined.shares.noise * (devices * devices) as f32;
        let (mut risk, spread) = misplacement_risk(
            &codebook.matched_filter(&left),
            &whole,
            devices,
            noise.mean(),
        );
        risk += fraction_risk(&counts, &whole);
        // Σ|weight − 1|² = K²·Σ|share|² − K, since the weights add up to K.
        let imbalance = combined.share_energy.map_or(0.0, |energy| {
            (energy * devices as f32 - 1.0) * devices as f32
        });
        let is_uncounted = !combined.device_count.is_complete;
        let could_be_chance =
            is_uncounted && needs_hardening && antennas < CHANCE_ANTENNAS * (devices - 1);
        let is_unequal =
            imbalance > IMBALANCE + IMBALANCE_A_DEVICE * devices as f32 || could_be_chance;
        let limit = if noise.mean() > spread {
            Limit::LowSnr
        } else if spread < HARDENED_SPREAD && !is_unequal {
            Limit::NotConverged
        } else {
            Limit::UnequalWeights
        };
        let is_whole = !is_unequal && risk.mean() <= format.tolerable_risk(devices);
        // Without the training's count, only counts that are whole and fit show how many sent.
        let membership = match is_uncounted {
            true if !is_whole => Membership::Assumed,
            true if devices < max_devices && !shows_each_device(&whole, devices) => {
                Membership::Uncountable
            }
            true if hides_a_device(codebook, left, &whole, noise, devices) => {
                Membership::UnknownDevice
            }
            _ => Membership::Counted,
        };
        // The counts absorb much of the weights' scatter, which without hardening is (K − 1)/2M.
        let unhardened = if needs_hardening {
            (devices - 1) as f32 / (2 * antennas) as f32
        } else {
            0.0
        };
        let is_scattered =
            is_unequal || membership > Membership::Assumed || spread > UNROUNDABLE_SPREAD;
        let scatter = if is_scattered {
            spread.max(imbalance / devices as f32 / 2.0).max(unhardened)
        } else {
            0.0
        };
        let variance = risk.max(squared_error(&whole, devices, scatter));
        let marks = take_marks(&mut counts, id.levels, |_, count| count);
        Counts {
            receiver,
            counts,
            marks,
            devices,
            verdict: Verdict {
                loss: if is_unequal {
                    ExpectedLoss::beyond_the_floor(variance)
                } else {
                    ExpectedLoss { risk, variance }
                },
                limit,
                misfit: None,
                membership,
            },
            findings: Findings::default(),
        }
    }
}

/// The sum's squared error, K · Var(value) · `scatter` + (missing devices · mean)², where `scatter` is the variance of a
/// device's weight. The unit is one device on a random level, which is 1/6 for a range of 1.
fn squared_error(counts: &[Lanes], devices: usize, scatter: f32) -> Lanes {
    let last = (counts.len() - 1) as f32;
    let [mut total, mut first, mut second] = [Lanes::ZERO; 3];
    vectorized! {
        for (level, &count) in counts.iter().enumerate() {
            let value = level as f32 / last;
            total += count;
            first += count * value;
            second += count * (value * value);
        }
    }
    let [mean, mean_square] = [first, second].map(|moment| moment / total.at_least(1.0));
    let spread = (mean_square - mean * mean).mean().max(0.0);
    let missing = Lanes::splat(devices as f32) - total;
    (Lanes::splat(devices as f32 * spread * scatter) + missing * missing * mean * mean) * 6.0
}

/// Whether the values vary enough that devices which agree would have parted somewhere in the block.
fn shows_each_device(counts: &[Lanes], devices: usize) -> bool {
    let occupied = Lanes::total(counts.iter().map(|count| count.min(Lanes::splat(1.0))));
    counts.iter().filter(|count| count.sum() > 0.0).count()
        > (LEVELS_A_DEVICE * devices).min(counts.len() * 3 / 4).max(2)
        && occupied
            .0
            .iter()
            .any(|&levels| levels >= devices.min(PARTED_DEVICES).min(counts.len() / 2) as f32)
}

/// The chance, per slot, that moving a device from the most overstated codeword to the most
/// understated one would be right; and the variance of the counts about whole numbers.
fn misplacement_risk(
    excess: &[Lanes],
    counts: &[Lanes],
    devices: usize,
    noise: f32,
) -> (Lanes, f32) {
    let [highest, lowest, squares, occupied, total] = vectorized! {
        let mut highest = Lanes::splat(f32::MIN);
        let mut lowest = Lanes::splat(f32::MAX);
        let mut squares = Lanes::ZERO;
        let mut occupied = Lanes::ZERO;
        let mut total = Lanes::ZERO;
        for (&excess, &count) in excess.iter().zip(counts) {
            highest = highest.max(excess);
            lowest = lowest.min(excess.zip(count, |excess, count| if count > 0.0 { excess } else { f32::MAX }));
        }
        // A second pass, since all five would not fit in the registers.
        for (&excess, &count) in excess.iter().zip(counts) {
            let present = count.min(Lanes::splat(1.0));
            squares += excess * excess * present;
            occupied += present;
            total += count;
        }
        [highest, lowest, squares, occupied, total]
    };
    let spread = squares.sum() / occupied.sum().max(1.0);
    let variance = RESIDUAL_CAUTION * spread.max(noise / 2.0).max(f32::EPSILON);
    let risk = Lanes::from_fn(|lane| {
        // The move would add 2·margin to ‖y − Pz‖², so margin/variance is its log-likelihood ratio.
        // The cap keeps exp finite.
        let margin = 1.0 - (highest[lane] - lowest[lane]);
        if total[lane] == devices as f32 {
            (1.0 + (margin / variance).min(60.0).exp()).recip()
        } else {
            RISK_OF_WRONG_TOTAL
        }
    });
    (risk, spread)
}

/// The error that unrounded counts put into the mean, as the misplaced devices that would match it.
fn fraction_risk(counts: &[Lanes], whole: &[Lanes]) -> Lanes {
    let last = (counts.len() - 1) as f32;
    let shift = vectorized! {
        Lanes::total(counts.iter().zip(whole).enumerate().map(|(level, (&count, &whole))| (count - whole) * (level as f32 / last)))
    };
    shift * shift * 6.0
}

/// Whether more than noise is left once each occupied codeword has been given a free complex weight.
/// That test holds without channel hardening, and catches a device too weak to count.
fn hides_a_device(
    codebook: &Codebook,
    mut left: Vec<Row>,
    counts: &[Lanes],
    noise: Lanes,
    devices: usize,
) -> bool {
    // Least squares by Gauss–Seidel sweeps, since the codewords need not be orthogonal.
    for _ in 0..6 {
        for (level, count) in counts
            .iter()
            .enumerate()
            .filter(|(_, count)| count.sum() > 0.0)
        {
            let codeword = codebook.codeword(level);
            vectorized! {
                let mut weight = Row::ZERO;
                for (&left, entry) in left.iter().zip(codeword) {
                    weight += left * entry.conj();
                }
                let weight = weight * count.min(Lanes::splat(1.0));
                for (left, &entry) in left.iter_mut().zip(codeword) {
                    *left -= weight * entry;
                }
            }
        }
    }
    // Only half of the worst distortion is allowed for: the combiner weights by power, so a weak device leaves
    // little, and a false alarm is the safer error.
    energy(&left).sum()
        > NOISE_MARGIN * codebook.length() as f32 * noise.sum()
            + TX_DISTORTION / 2.0 * (devices * CARRIERS) as f32
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::receiver::demodulation::symbols::tests::context;
    use crate::receiver::device_count::DeviceCount;
    use crate::receiver::paper::combine::Shares;

    /// Counts of three devices in each slot, the first of which is on `first_level`.
    fn counts(first_level: usize) -> Vec<Lanes> {
        let levels = |lane: usize| [first_level, lane % 32, (7 * lane + 3) % 32];
        (0..32)
            .map(|level| {
                Lanes::from_fn(|lane| {
                    levels(lane).iter().filter(|&&own| own == level).count() as f32
                })
            })
            .collect()
    }

    fn combined(
        test: &mut CountTest,
        antennas: usize,
        device_count: DeviceCount,
        share_energy: Option<f32>,
    ) -> Combined {
        let context = context(antennas);
        let signal = test
            .codebook(context.format().codebook)
            .synthesize(&counts(5))
            .iter()
            .map(|&row| row * (1.0 / 3.0))
            .collect();
        Combined {
            context,
            shares: Shares {
                signal,
                noise: Lanes::splat(1e-5),
            },
            device_count,
            share_energy,
        }
    }

    #[test]
    fn right_counts_pass_and_wrong_ones_or_unequal_weights_do_not() {
        let mut test = CountTest::new(10);
        let sure = DeviceCount {
            heard: 3,
            is_complete: true,
        };
        let equal = combined(&mut test, 64, sure, Some(0.34));
        let unequal = combined(&mut test, 64, sure, Some(0.6));
        assert!(
            test.assess("", &equal, counts(5), 3)
                .is_settled(&equal.context)
        );
        assert!(
            !test
                .assess("", &equal, counts(6), 3)
                .is_settled(&equal.context)
        );
        assert!(
            !test
                .assess("", &unequal, counts(5), 3)
                .is_decoded(&unequal.context)
        );
    }

    #[test]
    fn without_training_the_total_comes_from_the_counts_but_only_a_large_array_is_believed() {
        for (antennas, is_believed) in [(64, true), (8, false)] {
            let mut test = CountTest::new(10);
            let combined = combined(&mut test, antennas, DeviceCount::default(), None);
            assert_eq!(test.devices(&combined), 3);
            assert_eq!(
                test.assess("", &combined, counts(5), 3)
                    .is_settled(&combined.context),
                is_believed
            );
        }
    }
}
