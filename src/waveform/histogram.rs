//! How many devices sent each level, and the functions that follow from that.

use std::fmt;
use std::str::FromStr;

use serde::{Serialize, Serializer};

use super::range::Range;
use crate::{Error, Result};

/// For each slot of a round, how many devices sent each level.
#[derive(Debug, Clone, PartialEq)]
pub struct Histogram {
    counts: Vec<Vec<u16>>,
    /// Absent where levels are not plain values: under vector quantization or weights.
    range: Option<Range>,
    /// If not, the counts are shares of a number that was assumed.
    is_counted: bool,
}

/// A function of the devices' quantized values.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub enum Function {
    /// Their sum.
    Sum,
    /// Their variance about the mean, dividing by the number of devices.
    Variance,
    /// The lowest.
    Minimum,
    /// The highest.
    Maximum,
    /// The middle one, or the mean of the middle two.
    Median,
    /// The lowest value that at least this share of the devices do not exceed.
    Quantile(f64),
    /// The level that most devices sent; the lowest of them in a tie. Each choice has to be a level,
    /// as with a range of 0 to C − 1 and C levels, or quantization splits its votes.
    Majority,
}

impl Histogram {
    pub(crate) fn new(counts: Vec<Vec<u16>>, range: Option<Range>, is_counted: bool) -> Self {
        Self {
            counts,
            range,
            is_counted,
        }
    }

    /// One row of Q counts per slot. A slot is a value, or a vector under vector quantization.
    pub fn counts(&self) -> &[Vec<u16>] {
        &self.counts
    }

    /// Whether the range's ends are whole numbers, but some whole number between them is not a level.
    /// The quantizer then splits the votes for it.
    pub(crate) fn splits_votes(&self) -> bool {
        let steps = self.counts.first().map_or(0, |counts| counts.len() - 1) as f64;
        self.range.is_some_and(|range| {
            range.low().fract() == 0.0 && range.span().fract() == 0.0 && steps % range.span() != 0.0
        })
    }

    /// `function` of each of the W values; NaN where no device was counted. The sum and the extremes are NaN too
    /// where the [number of devices was assumed](crate::Round::devices_assumed).
    /// `None` under vector quantization or weights, where a level is not a value.
    pub fn apply(&self, function: Function) -> Option<Vec<f64>> {
        let range = self.range?;
        let of_slot = |counts: &Vec<u16>| {
            let repeated = |(level, &count): (usize, &u16)| {
                std::iter::repeat_n(range.level_value(level, counts.len()), count.into())
            };
            let sorted: Vec<f64> = counts.iter().enumerate().flat_map(repeated).collect();
            if sorted.is_empty() || (function.needs_count() && !self.is_counted) {
                f64::NAN
            } else {
                function.of_sorted(&sorted)
            }
        };
        Some(self.counts.iter().map(of_slot).collect())
    }
}

impl Function {
    /// Whether it rests on each single device, and not only on their shares.
    pub(crate) fn needs_count(self) -> bool {
        match self {
            Self::Sum | Self::Minimum | Self::Maximum => true,
            Self::Quantile(share) => share == 0.0 || share == 1.0,
            Self::Variance | Self::Median | Self::Majority => false,
        }
    }

    fn of_sorted(self, values: &[f64]) -> f64 {
        let count = values.len();
        let sum = values.iter().sum::<f64>();
        match self {
            Self::Sum => sum,
            Self::Variance => {
                values
                    .iter()
                    .map(|value| (value - sum / count as f64).powi(2))
                    .sum::<f64>()
                    / count as f64
            }
            Self::Minimum => values[0],
            Self::Maximum => values[count - 1],
            Self::Median => (values[(count - 1) / 2] + values[count / 2]) / 2.0,
            // The slack keeps 0.3 × 10 from rounding up to the fourth value.
            Self::Quantile(share) => {
                values[((share * count as f64 - 1e-9).ceil() as usize).clamp(1, count) - 1]
            }
            Self::Majority => values
                .chunk_by(f64::eq)
                .rev()
                .max_by_key(|run| run.len())
                .map_or(f64::NAN, |run| run[0]),
        }
    }
}

const NAMES: [(&str, Function); 6] = [
    ("sum", Function::Sum),
    ("variance", Function::Variance),
    ("min", Function::Minimum),
    ("max", Function::Maximum),
    ("median", Function::Median),
    ("majority", Function::Majority),
];

impl FromStr for Function {
    type Err = Error;
    fn from_str(text: &str) -> Result<Self> {
        let text = &text.to_lowercase();
        let named = NAMES
            .iter()
            .find(|(name, _)| *name == text)
            .map(|&(_, function)| function);
        let share = text
            .strip_prefix("quantile:")
            .and_then(|share| share.parse().ok())
            .filter(|share| (0.0..=1.0).contains(share));
        named.or(share.map(Self::Quantile)).ok_or_else(|| {
            let names = NAMES.map(|(name, _)| name).join(", ");
            Error::setting(format!(
                "there is no function '{text}': use {names}, or quantile:P with P from 0 to 1"
            ))
        })
    }
}

impl fmt::Display for Function {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Quantile(share) => write!(formatter, "quantile:{share}"),
            _ => formatter.write_str(
                NAMES
                    .iter()
                    .find(|(_, function)| function == self)
                    .map_or("", |(name, _)| name),
            ),
        }
    }
}

impl Serialize for Histogram {
    fn serialize<S: Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
        self.counts.serialize(serializer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn functions_of_a_known_histogram() {
        // The values 1, 1, 1, 2, 2, 4, 4, 4, 5, 5.
        let histogram = Histogram::new(
            vec![vec![0, 3, 2, 0, 3, 2]],
            Some(Range::new(0.0, 5.0).unwrap()),
            true,
        );
        let expected = [
            ("sum", 29.0),
            ("variance", 2.49),
            ("min", 1.0),
            ("max", 5.0),
            ("median", 3.0),
            ("majority", 1.0),
            ("quantile:0", 1.0),
            ("quantile:0.3", 1.0),
            ("quantile:0.31", 2.0),
            ("quantile:1", 5.0),
        ];
        for (name, value) in expected {
            let function: Function = name.parse().unwrap();
            assert_eq!(function.to_string(), name);
            assert!(
                (histogram.apply(function).unwrap()[0] - value).abs() < 1e-12,
                "{name}"
            );
        }
        assert!("quantile:1.5".parse::<Function>().is_err());
    }
}
