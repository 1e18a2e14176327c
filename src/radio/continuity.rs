//! Tells a real gap in a radio's stream from a timestamp that is merely wrong.
//!
//! The binding does not say whether a timestamp is valid, and drivers do give wild ones. So a read
//! that does not follow on is held back, and the read after it decides.

/// Samples with the time of the first.
#[derive(Debug, Clone, PartialEq)]
pub struct Read<T> {
    pub time_ns: i64,
    pub count: usize,
    pub samples: T,
}

pub struct Continuity<T> {
    sample_ns: f64,
    /// When the next read should start.
    expected_ns: Option<i64>,
    held: Option<Read<T>>,
}

impl<T> Continuity<T> {
    pub fn new(rate_hz: f64) -> Self {
        Self {
            sample_ns: 1e9 / rate_hz,
            expected_ns: None,
            held: None,
        }
    }

    /// The reads that can now be believed, each with whether it follows on from the one before.
    pub fn admit(&mut self, read: Read<T>) -> Vec<(Read<T>, bool)> {
        let after = |time_ns: i64, count: usize| {
            time_ns.saturating_add((count as f64 * self.sample_ns).round() as i64)
        };
        let starts_at =
            |time_ns: i64| (read.time_ns.abs_diff(time_ns) as f64) < 0.6 * self.sample_ns;
        let mut believed = Vec::new();
        match (self.held.take(), self.expected_ns) {
            (None, Some(expected_ns)) if starts_at(expected_ns) => {}
            (Some(held), Some(time_ns)) if starts_at(after(time_ns, held.count)) => {
                believed.push((Read { time_ns, ..held }, true))
            }
            (Some(held), _) if starts_at(after(held.time_ns, held.count)) => {
                believed.push((held, false))
            }
            (dropped, _) => {
                self.expected_ns.take_if(|_| dropped.is_some());
                self.held = Some(read);
                return believed;
            }
        }
        self.expected_ns = Some(after(read.time_ns, read.count));
        believed.push((read, true));
        believed
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded_cases(256))]

        /// Each read carries its true time as its samples.
        #[test]
        fn believed_reads_have_their_true_times_and_gaps_are_marked(
            reads in prop::collection::vec((1usize..100, prop::option::weighted(0.1, 1000i64..9000), prop::option::weighted(0.1, any::<i64>())), 1..60),
        ) {
            let mut continuity = Continuity::new(1e6);
            let mut now_ns = 0;
            let mut end_ns = None;
            let mut believed = 0;
            for &(count, gap, wild_ns) in &reads {
                now_ns += 1000 * gap.unwrap_or(0);
                for (read, follows_on) in continuity.admit(Read { time_ns: wild_ns.unwrap_or(now_ns), count, samples: now_ns }) {
                    prop_assert_eq!(read.time_ns, read.samples);
                    prop_assert!(!follows_on || end_ns == Some(read.time_ns));
                    end_ns = Some(read.time_ns + 1000 * read.count as i64);
                    believed += 1;
                }
                now_ns += 1000 * count as i64;
            }
            let faults = reads.iter().filter(|read| read.1.is_some() || read.2.is_some()).count();
            prop_assert!(believed + 2 * faults + 1 >= reads.len());
        }
    }
}
