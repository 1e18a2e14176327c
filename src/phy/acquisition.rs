//! The search for bursts in air that may be disturbed.
//!
//! The plain search runs all the time. Where something was on the air and it found no burst, that
//! window is searched again, with its tones cancelled and its strong directions weighted down.

use nalgebra::{Cholesky, DMatrix, Dyn};
use num_complex::Complex32;

use super::dc_offsets::means;
use super::events::Unreadable;
use super::finder::{Finder, Finding};
use super::preamble::Link;
use super::tones::ToneCanceller;
use crate::dsp::backlog::Backlog;

/// Windows overlap by more than a preamble and the hops that the search needs around it.
const WINDOW_SAMPLES: i64 = 2048;
const WINDOW_STEP: i64 = 1024;
/// How far before the first sign of activity a window starts.
const LEAD_SAMPLES: i64 = 384;
/// Enough to null a few interferers. The work grows with their square.
const MOST_ANTENNAS: usize = 8;
/// Directions 17 dB below the mean are mostly noise, and are not raised.
const LOADING: f32 = 0.02;
/// Short enough to lie inside a burst of interference, and long enough to show its direction.
const STRETCH_SAMPLES: usize = 128;
/// Such stretches of one antenna's noise differ by less than this.
const STEADY_RATIO: f32 = 1.6;

pub struct Acquisition {
    finder: Finder,
    second_finder: Finder,
    canceller: ToneCanceller,
    /// The start of the next window to search again.
    window: Option<i64>,
    /// Held back until the second search has failed too.
    unreadable: Option<Unreadable>,
    /// No burst that is still to be found starts before this.
    earliest_start: i64,
}

/// Where a search stood.
pub struct Mark(Finder, Option<i64>, Option<Unreadable>, i64);

impl Default for Acquisition {
    fn default() -> Self {
        let [finder, second_finder] = [Link::Uplink; 2].map(Finder::new);
        Self {
            finder,
            second_finder,
            canceller: ToneCanceller::default(),
            window: None,
            unreadable: None,
            earliest_start: i64::MIN,
        }
    }
}

impl Acquisition {
    /// Starts afresh, as after a gap.
    pub fn restart_at(&mut self, sample: i64) {
        self.finder.restart_at(sample);
        (self.window, self.earliest_start) = (None, sample);
    }

    /// Goes on from `sample`, inside a burst that lasts until `end`.
    pub fn pass_burst(&mut self, sample: i64, end: i64) {
        self.restart_at(sample);
        self.finder.expect_traffic_until(end);
        self.unreadable = None;
    }

    pub fn mark(&self) -> Mark {
        Mark(
            self.finder.clone(),
            self.window,
            self.unreadable,
            self.earliest_start,
        )
    }

    pub fn return_to(&mut self, mark: Mark) {
        Mark(
            self.finder,
            self.window,
            self.unreadable,
            self.earliest_start,
        ) = mark;
    }

    pub fn dc_offsets(&self) -> &[Complex32] {
        self.finder.dc_offsets()
    }

    pub fn oldest_needed(&self) -> i64 {
        self.window
            .unwrap_or(i64::MAX)
            .min(self.finder.oldest_needed() - LEAD_SAMPLES)
    }

    /// Searches as far as a header would still end before `limit`. With `is_last`, no more samples will follow.
    pub fn search(&mut self, backlog: &Backlog, limit: i64, is_last: bool) -> Option<Finding> {
        loop {
            let is_due = self
                .window
                .is_some_and(|start| start + WINDOW_SAMPLES <= self.finder.reach());
            if is_due || !self.finder.advance(backlog, limit) {
                let is_ending = is_last && limit >= backlog.end();
                let start = self.window.take_if(|start| {
                    is_ending || (is_due && *start + WINDOW_SAMPLES <= limit.min(backlog.end()))
                })?;
                self.window = self
                    .finder
                    .last_activity()
                    .filter(|&last| last >= start + WINDOW_STEP)
                    .map(|_| start + WINDOW_STEP);
                match self
                    .search_again(backlog, start)
                    .or_else(|| self.unreadable.take().map(Finding::Unreadable))
                {
                    None => continue,
                    finding => return finding,
                }
            }
            let finding = self.finder.examine_newest(backlog);
            if let Some(active) = self
                .finder
                .last_activity()
                .filter(|&active| active == self.finder.newest_hop())
            {
                self.window
                    .get_or_insert((active - LEAD_SAMPLES).max(self.earliest_start));
            }
            match finding {
                Some(Finding::Unreadable(why @ Unreadable::Damaged)) if self.window.is_some() => {
                    self.unreadable = Some(why)
                }
                Some(finding) => return Some(finding),
                None => {}
            }
        }
    }

    fn search_again(&mut self, backlog: &Backlog, start: i64) -> Option<Finding> {
        let count = usize::try_from(WINDOW_SAMPLES.min(backlog.end() - start))
            .ok()
            .filter(|&count| count >= 512)?
            / 4
            * 4;
        let (all, step) = (
            backlog.antennas(),
            backlog.antennas().div_ceil(MOST_ANTENNAS),
        );
        let mut samples: Vec<Complex32> = backlog
            .slice(start, count)
            .chunks_exact(all)
            .flat_map(|instant| instant.iter().step_by(step))
            .copied()
            .collect();
        let antennas = all.div_ceil(step);
        let (dc_offsets, peak) = (
            means(&samples, antennas),
            samples
                .iter()
                .fold(f32::MIN_POSITIVE, |peak, sample| peak.max(sample.re.abs())),
        );
        samples
            .iter_mut()
            .zip(dc_offsets.iter().cycle())
            .for_each(|(sample, dc_offset)| *sample = (*sample - dc_offset) / peak);
        let mut cleaned = samples.clone();
        if !self.canceller.cancel(&mut cleaned, antennas).is_empty() {
            let found = self.search_in(start, cleaned.clone(), antennas);
            if found.is_some() || is_steady(&cleaned, antennas) {
                return found;
            }
            if let found @ Some(_) = self.search_whitened(start, &cleaned, antennas) {
                return found;
            }
        }
        // A short burst with a line spectrum, such as Wi-Fi's preamble, is only smeared by the canceller.
        self.search_whitened(start, &samples, antennas)
    }

    /// First with a null on the loudest stretch, which may be a burst; then with every strong direction at the same power.
    fn search_whitened(
        &mut self,
        start: i64,
        samples: &[Complex32],
        antennas: usize,
    ) -> Option<Finding> {
        let loudest = stretches(samples, antennas)
            .max_by(|a, b| a.0.total_cmp(&b.0))?
            .1;
        let nulling = || Some(covariance(loudest, antennas)?.inverse());
        let whitening = || {
            covariance(samples, antennas)?
                .unpack()
                .solve_lower_triangular(&DMatrix::identity(antennas, antennas))
        };
        let mut search =
            |matrix: DMatrix<Complex32>| self.search_in(start, mixed(samples, &matrix), antennas);
        nulling()
            .and_then(&mut search)
            .or_else(|| whitening().and_then(search))
    }

    fn search_in(
        &mut self,
        start: i64,
        samples: Vec<Complex32>,
        antennas: usize,
    ) -> Option<Finding> {
        let mut window = Backlog::new(antennas);
        window.push(start, samples);
        self.second_finder.forget_and_restart_at(start);
        let mut findings = std::iter::from_fn(|| self.second_finder.search(&window, i64::MAX));
        findings.find(|finding| !matches!(finding, Finding::Unreadable(Unreadable::Damaged)))
    }
}

/// Each with its energy.
fn stretches(samples: &[Complex32], antennas: usize) -> impl Iterator<Item = (f32, &[Complex32])> {
    samples
        .chunks_exact(STRETCH_SAMPLES * antennas)
        .map(|stretch| (stretch.iter().map(Complex32::norm_sqr).sum(), stretch))
}

fn is_steady(samples: &[Complex32], antennas: usize) -> bool {
    let (lowest, highest) = stretches(samples, antennas)
        .fold((f32::MAX, 0.0f32), |(low, high), (energy, _)| {
            (low.min(energy), high.max(energy))
        });
    highest < STEADY_RATIO * lowest
}

/// Between the antennas, loaded. `None` for one antenna, or silence.
fn covariance(samples: &[Complex32], antennas: usize) -> Option<Cholesky<Complex32, Dyn>> {
    let mut covariance = DMatrix::<Complex32>::zeros(antennas, antennas);
    // Every other sample says as much.
    for instant in samples
        .chunks_exact(antennas)
        .step_by(2)
        .filter(|_| antennas > 1)
    {
        for (column, other) in covariance
            .as_mut_slice()
            .chunks_exact_mut(antennas)
            .zip(instant)
        {
            column
                .iter_mut()
                .zip(instant)
                .for_each(|(sum, own)| *sum += own * other.conj());
        }
    }
    let load =
        Some(LOADING * covariance.trace().re / antennas as f32).filter(|load| load.is_normal())?;
    (covariance + DMatrix::from_diagonal_element(antennas, antennas, load.into())).cholesky()
}

/// Each instant's antennas times `matrix`.
fn mixed(samples: &[Complex32], matrix: &DMatrix<Complex32>) -> Vec<Complex32> {
    let (antennas, mut mixed) = (matrix.nrows(), vec![Complex32::ZERO; samples.len()]);
    for (instant, mixed) in samples
        .chunks_exact(antennas)
        .zip(mixed.chunks_exact_mut(antennas))
    {
        for (column, sample) in matrix.as_slice().chunks_exact(antennas).zip(instant) {
            mixed
                .iter_mut()
                .zip(column)
                .for_each(|(sum, weight)| *sum += weight * sample);
        }
    }
    mixed
}
