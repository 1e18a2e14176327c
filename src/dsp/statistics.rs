//! Means, medians and decibels.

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

fn ranked(values: &[f32], rank: usize) -> f32 {
    *values
        .to_vec()
        .select_nth_unstable_by(rank, f32::total_cmp)
        .1
}

pub fn power_from_db(db: f64) -> f64 {
    10f64.powf(db / 10.0)
}

pub fn db_from_power(power: f64) -> f64 {
    10.0 * power.log10()
}
