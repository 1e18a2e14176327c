//! Tests whether counts explain a combined signal, whichever detector produced them.

use super::constrained::{Constrained, round_to_total};
use crate::scheme::codebook::Codebook;
use crate::scheme::format::Format;
use crate::scheme::frame::{Census, Combined, Decision, Doubt, Opening};
use crate::scheme::math::kernels::energy;
use crate::scheme::math::simd::vectorized;
use crate::scheme::math::{CARRIERS, Lanes, Row};
use crate::scheme::receiver::Receiver;

/// Wrong counts absorb part of their own error, so the misfit that is seen understates it.
const CAUTION: f32 = 2.5;
/// A count too many or too few shifts the mean about as much as three misplaced devices.
const RISK_OF_WRONG_TOTAL: f32 = 3.0;

pub struct Judge {
    format: Format,
    census: Census,
    devices: usize,
    antennas: usize,
    senders: Option<usize>,
    pub share_energy: Option<f32>,
}

impl Judge {
    pub fn new(opening: &Opening, devices: usize, share_energy: Option<f32>) -> Self {
        let census = opening.census;
        Self {
            format: opening.format(),
            census,
            devices,
            antennas: opening.known.antennas(),
            senders: census.complete.then_some(census.heard),
            share_energy,
        }
    }

    pub fn format(&self) -> Format {
        self.format
    }

    /// The number of senders: from the training where that is sure, else the total that makes the
    /// first block's counts whole, else K.
    pub fn senders(&mut self, codebook: &Codebook, solver: &Constrained, combined: &Combined) -> usize {
        let (fewest, most) = (self.census.heard.clamp(1, self.devices), self.devices);
        *self.senders.get_or_insert_with(|| {
            let shares = solver.shares(&combined.shares);
            let misfit = |total: usize| {
                let left = residual(codebook, combined, &round_to_total(&shares, total), total);
                energy(&left).mean() / total as f32
            };
            let bar = (0.8 * misfit(most)).min(0.08);
            let fits = (fewest..most).map(|total| (total, misfit(total))).filter(|&(_, misfit)| misfit < bar);
            // A larger total can fit a few slightly unequal weights better by chance, so a close fit comes first.
            let close = (fewest..most).find(|&total| misfit(total) < (0.25 / total as f32).min(0.03));
            close.or_else(|| fits.min_by(|a, b| a.1.total_cmp(&b.1)).map(|(total, _)| total)).unwrap_or(most)
        })
    }

    pub fn decide(
        &self,
        receiver: Receiver,
        codebook: &Codebook,
        combined: &Combined,
        counts: Vec<Lanes>,
        senders: usize,
    ) -> Decision {
        let whole = whole(&counts);
        let left = residual(codebook, combined, &whole, senders);
        let noise = combined.noise * (senders * senders) as f32;
        let (mut risk, spread) = misplacement_risk(&codebook.matched_filter(&left), &whole, senders, noise.mean());
        risk += fraction_risk(&counts, &whole);
        let limit = if noise.mean() > spread {
            Doubt::LowSnr
        } else if spread < 0.02 {
            Doubt::NotConverged
        } else {
            Doubt::TooFewAntennas
        };
        // Σ|weight − 1|² over the devices. Past 1 or so, one device can pass for two.
        let imbalance = self.share_energy.map_or(0.0, |energy| (energy * senders as f32 - 1.0) * senders as f32);
        // Unhardened weights can happen to look like whole counts of more devices than there are.
        let could_be_chance =
            !self.census.complete && receiver != Receiver::BlindMmse && self.antennas < 8 * (senders - 1);
        let flaw = if imbalance > 0.5 + 0.1 * senders as f32 || could_be_chance {
            Some(if limit == Doubt::LowSnr { limit } else { Doubt::TooFewAntennas })
        } else if !self.census.complete && senders < self.devices && !shows_each_device(&whole, senders) {
            Some(Doubt::Uncounted)
        } else if !self.census.complete
            && risk.mean() < 4.0 * self.format.tolerable_risk(senders)
            && hides_a_device(codebook, left, &whole, noise, senders)
        {
            Some(Doubt::Unexplained)
        } else {
            None
        };
        Decision { receiver, counts, senders, risk, limit, flaw }
    }
}

/// The nearest counts that are whole and not negative.
pub fn whole(counts: &[Lanes]) -> Vec<Lanes> {
    let mut whole = counts.to_vec();
    vectorized! {
        for count in &mut whole {
            *count = count.at_least(0.0).map(f32::round_ties_even);
        }
    }
    whole
}

/// Whether the values vary enough that devices which agree would have parted somewhere in the block.
fn shows_each_device(counts: &[Lanes], senders: usize) -> bool {
    counts.iter().filter(|count| count.sum() > 0.0).count() > (3 * senders).min(counts.len() * 3 / 4).max(2)
}

fn residual(codebook: &Codebook, combined: &Combined, counts: &[Lanes], senders: usize) -> Vec<Row> {
    let mut left = codebook.synthesize(counts);
    vectorized! {
        for (left, &share) in left.iter_mut().zip(&combined.shares) {
            *left = share * senders as f32 - *left;
        }
    }
    left
}

/// The chance, per slot, that moving a device from the most overstated codeword to the most
/// understated one would be right; and the variance of the counts about whole numbers.
fn misplacement_risk(excess: &[Lanes], counts: &[Lanes], senders: usize, noise: f32) -> (Lanes, f32) {
    let (mut highest, mut lowest) = (Lanes::splat(f32::MIN), Lanes::splat(f32::MAX));
    let (mut squares, mut occupied, mut total) = (Lanes::ZERO, Lanes::ZERO, Lanes::ZERO);
    vectorized! {
        for (&excess, &count) in excess.iter().zip(counts) {
            let present = count.min(Lanes::splat(1.0));
            highest = highest.max(excess);
            lowest = lowest.min(excess.zip(count, |excess, count| if count > 0.0 { excess } else { f32::MAX }));
            squares += excess * excess * present;
            occupied += present;
            total += count;
        }
    }
    let spread = squares.sum() / occupied.sum().max(1.0);
    let variance = CAUTION * spread.max(noise / 2.0).max(1e-4);
    let risk = Lanes::from_fn(|lane| {
        let margin = 1.0 - (highest[lane] - lowest[lane]);
        if total[lane] == senders as f32 {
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
fn hides_a_device(codebook: &Codebook, mut left: Vec<Row>, counts: &[Lanes], noise: Lanes, senders: usize) -> bool {
    for _ in 0..6 {
        for (level, count) in counts.iter().enumerate().filter(|(_, count)| count.sum() > 0.0) {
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
    energy(&left).sum() > 1.3 * codebook.length() as f32 * noise.sum() + 0.002 * (senders * CARRIERS) as f32
}
