//! The interval that values lie in, and the paper's stochastic uniform quantizer on it.

use std::fmt;
use std::str::FromStr;

use rand::RngExt;
use serde::{Deserialize, Serialize};

use crate::dsp::random::Random;
use crate::{Error, Result};

/// The interval that devices' values lie in. Values outside it are clamped.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "[f64; 2]", into = "[f64; 2]")]
pub struct Range {
    low: f64,
    high: f64,
}

impl Range {
    /// The interval from `low` to `high`. Its ends travel in the header with seven digits each.
    pub fn new(low: f64, high: f64) -> Result<Self> {
        let range = Self {
            low: as_carried(low as f32),
            high: as_carried(high as f32),
        };
        if !(low < high && range.span().is_finite()) {
            return Err(Error::setting(format!(
                "range {low},{high} is empty or unbounded: give LOW,HIGH as finite numbers with LOW below HIGH"
            )));
        }
        if (range.low - low).abs().max((range.high - high).abs()) > 1e-3 * (high - low) {
            return Err(Error::setting(format!(
                "range {low},{high} needs more than the seven digits that the header carries: \
                 subtract a common offset from the values"
            )));
        }
        Ok(range)
    }

    /// A range with short numbers for ends that holds `low` to `high`, if the header can carry one.
    pub(crate) fn around(low: f64, high: f64) -> Option<Self> {
        let (low, high) = if low < high {
            (low, high)
        } else {
            (low.min(0.0), high.max(0.0))
        };
        let step = 10f64.powf((high - low).log10().floor() - 1.0);
        // A quotient such as −0.4/0.1 may miss its whole number by a rounding error.
        let steps = |value: f64| (value / step * 1e9).round() / 1e9;
        Self::new(
            steps(low).floor() * step + 0.0,
            steps(high).ceil() * step + 0.0,
        )
        .ok()
    }

    /// The lower end.
    pub fn low(self) -> f64 {
        self.low
    }

    /// The upper end.
    pub fn high(self) -> f64 {
        self.high
    }

    pub(crate) fn span(self) -> f64 {
        self.high - self.low
    }

    pub(crate) fn contains(self, value: f64) -> bool {
        (self.low..=self.high).contains(&value)
    }

    pub(crate) fn to_bits(self) -> u64 {
        u64::from((self.low as f32).to_bits()) << 32 | u64::from((self.high as f32).to_bits())
    }

    pub(crate) fn from_bits(bits: u64) -> Result<Self> {
        Self::new(
            as_carried(f32::from_bits((bits >> 32) as u32)),
            as_carried(f32::from_bits(bits as u32)),
        )
    }

    /// The value that `level` of `levels` stands for: the paper's u.
    pub(crate) fn level_value(self, level: usize, levels: usize) -> f64 {
        self.low + self.span() * level as f64 / (levels - 1) as f64
    }

    /// One of the two levels around `value`, chosen so that the expected result is `value`.
    pub(crate) fn quantize(self, value: f64, levels: usize, rng: &mut Random) -> usize {
        let position = (value - self.low) / self.span() * (levels - 1) as f64;
        ((position + rng.random::<f64>()) as usize).min(levels - 1)
    }

    /// The MSE that quantization alone leaves in a mean over `senders`: Δ²/6K.
    pub(crate) fn floor_mse(self, levels: usize, senders: usize) -> f64 {
        (self.span() / (levels - 1) as f64).powi(2) / (6 * senders) as f64
    }
}

/// The shortest decimal that gives `value`, so that 0.1 is 0.1 at both ends of the link.
fn as_carried(value: f32) -> f64 {
    value.to_string().parse().unwrap_or(f64::NAN)
}

impl Default for Range {
    fn default() -> Self {
        Self {
            low: 0.0,
            high: 1.0,
        }
    }
}

impl TryFrom<[f64; 2]> for Range {
    type Error = Error;
    fn try_from([low, high]: [f64; 2]) -> Result<Self> {
        Self::new(low, high)
    }
}

impl From<Range> for [f64; 2] {
    fn from(range: Range) -> Self {
        [range.low, range.high]
    }
}

impl FromStr for Range {
    type Err = Error;
    fn from_str(text: &str) -> Result<Self> {
        match text
            .split_once(',')
            .map(|(low, high)| (low.trim().parse(), high.trim().parse()))
        {
            Some((Ok(low), Ok(high))) => Self::new(low, high),
            _ => Err(Error::setting(format!(
                "range '{text}' is not LOW,HIGH, such as 0,1"
            ))),
        }
    }
}

impl fmt::Display for Range {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{},{}", self.low, self.high)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::dsp::random::seeded;

    #[test]
    fn quantization_is_unbiased_and_leaves_the_floor() {
        let range = Range::new(-2.0, 3.0).unwrap();
        let mut rng = seeded(&[3]);
        let errors: Vec<f64> = (0..100_000)
            .map(|_| {
                let value = rng.random_range(-2.0..3.0);
                range.level_value(range.quantize(value, 8, &mut rng), 8) - value
            })
            .collect();
        assert!((errors.iter().sum::<f64>() / 1e5).abs() < 3e-3);
        let mse = errors.iter().map(|error| error * error).sum::<f64>() / 1e5;
        assert!((mse / range.floor_mse(8, 1) - 1.0).abs() < 0.02);
    }

    #[test]
    fn values_outside_take_the_nearest_end() {
        let mut rng = seeded(&[4]);
        assert_eq!(Range::default().quantize(-7.0, 32, &mut rng), 0);
        assert_eq!(Range::default().quantize(1e300, 32, &mut rng), 31);
    }

    proptest! {
        #![proptest_config(crate::seeded_cases(256))]

        #[test]
        fn an_accepted_range_survives_the_header_and_the_command_line(low: f32, high: f32) {
            if let Ok(range) = Range::new(low.into(), high.into()) {
                prop_assert_eq!(Range::from_bits(range.to_bits()).unwrap(), range);
                prop_assert_eq!(range.to_string().parse::<Range>().unwrap(), range);
            }
        }
    }
}
