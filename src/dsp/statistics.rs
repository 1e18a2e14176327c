//! Means, medians and decibels.

use super::kernels::count_below;
use super::lanes::{CARRIERS, Lanes};
use super::simd::vectorized;

pub fn mean(values: &[f32]) -> f32 {
    values.iter().sum::<f32>() / values.len() as f32
}

/// The largest of `powers`, or 0 if there is none.
pub fn max_power(powers: &[f32]) -> f32 {
    powers.iter().copied().fold(0.0, f32::max)
}

pub fn mean_square(values: &[f32]) -> f32 {
    values.iter().map(|value| value * value).sum::<f32>() / values.len() as f32
}

/// The median of `values`, which must not be empty.
pub fn median(values: &[f32]) -> f32 {
    ranked(values, values.len() / 2)
}

/// A quarter of `values`, which must not be empty, lie below this.
pub fn lower_quartile(values: &[f32]) -> f32 {
    ranked(values, values.len() / 4)
}

/// The highest of `values` that no more than `rank` others lie below. Counting them vectorizes, and selection does not.
fn ranked(values: &[f32], rank: usize) -> f32 {
    if values.len() > CARRIERS {
        return *values
            .to_vec()
            .select_nth_unstable_by(rank, f32::total_cmp)
            .1;
    }
    let mut lanes = Lanes::splat(f32::INFINITY);
    lanes.0[..values.len()].copy_from_slice(values);
    let below = count_below(&lanes, values);
    vectorized! {
        let low = lanes.zip(below, #[inline(always)] |own, below| if below <= rank as f32 { own } else { f32::NEG_INFINITY });
        low.highest()
    }
}

/// The median of each subcarrier's `values`.
pub fn median_over_time(values: &[Lanes]) -> Lanes {
    #[inline(always)]
    fn is_below(other: Lanes, own: Lanes) -> Lanes {
        other.zip(own, |other, own| f32::from(other < own))
    }
    let rank = (values.len() / 2) as f32;
    vectorized! {
        let mut median = Lanes::splat(f32::MIN);
        for &own in values {
            let below = Lanes::total(values.iter().map(#[inline(always)] |other| is_below(*other, own)));
            median = median.max(own.zip(below, #[inline(always)] |own, below| if below <= rank { own } else { f32::MIN }));
        }
        median
    }
}

pub fn power_from_db(db: f64) -> f64 {
    10f64.powf(db / 10.0)
}

pub fn db_from_power(power: f64) -> f64 {
    10.0 * power.log10()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded_cases(64))]

        #[test]
        fn ranks_are_those_of_the_sorted_values(values in prop::collection::vec((-9i8..9).prop_map(f32::from), 1..70)) {
            let mut sorted = values.clone();
            sorted.sort_by(f32::total_cmp);
            prop_assert_eq!([median(&values), lower_quartile(&values)], [2, 4].map(|part| sorted[sorted.len() / part]));
            let lanes = Vec::from_iter(values.iter().map(|&value| Lanes::splat(value)));
            prop_assert_eq!(median_over_time(&lanes), Lanes::splat(median(&values)));
        }
    }
}
