//! Makes one array of a capture's files: those that follow each other are joined, and antennas are lined up.
//!
//! What the files say of their times is a first guess. Their bursts have the last word.

use num_complex::Complex32;

use super::first_bursts::{FoundBurst, FoundBursts, look, quietly};
use super::tuning;
use crate::capture::metadata::ONE_DEVICE;
use crate::capture::part::Part;
use crate::capture::track::Track;
use crate::capture::{Capture, Reader};
use crate::phy::preamble::burst_samples;
use crate::phy::resampler::Tuning;
use crate::{Error, Result};

/// Antenna samples that are searched for bursts, over all files.
const MOST_SAMPLES: usize = 1 << 27;
const COMPARED_BURSTS: usize = 6;
/// Single antennas place a burst this differently, each by its strongest device.
const SYNC_SCATTER_SAMPLES: i64 = 12;
/// Echoes can make antennas look this far apart, and the receiver allows for it.
const ECHO_SAMPLES: f64 = 3.0;
/// Between unrelated bursts the best lag has up to about twice the correlation of the average one.
const RELATED: f32 = 3.0;
/// One pair of antennas can be uncorrelated by chance, but so many cannot.
const TELLING_PAIRS: usize = 4;
const OVERRIDE: &str = "--as-antennas reads them as one array all the same";

struct Arranger {
    tuning: Tuning,
    swap_iq: bool,
    rate_hz: f64,
    most_samples: usize,
}

/// Only the first call has an effect.
pub fn arrange(capture: &mut Capture, waveform_rate_hz: f64) -> Result<()> {
    let is_done = std::mem::replace(&mut capture.is_arranged, true);
    let is_stored = capture.tracks().all(|track| track.length().is_some());
    let stated = quietly(|| tuning::stated(capture, waveform_rate_hz));
    let is_open =
        !is_done && is_stored && !capture.options.as_antennas && capture.tracks().count() > 1;
    let (true, Ok(mut tuning)) = (is_open, stated) else {
        return capture.check_antennas();
    };
    let is_a_device = |part: &&Part| {
        let description = part
            .metadata
            .as_ref()
            .and_then(|metadata| metadata.global.description.as_ref());
        description.is_some_and(|text| text.starts_with(ONE_DEVICE))
    };
    if capture.parts.iter().filter(is_a_device).count() > 1 {
        return Err(Error::failure(format!(
            "these are devices' files from `transmit`, which no air has mixed, and not antennas: `simulate --values` mixes devices; {OVERRIDE}"
        )));
    }
    let (first, swap_iq) = (&capture.parts[0], capture.options.swap_iq);
    if tuning::is_offset_open(&capture.options, tuning) {
        let mut chunks = Reader::new(first.tracks.clone(), swap_iq);
        tuning.offset_cycles =
            quietly(|| tuning::search(&mut chunks, first.antennas(), tuning.ratio))
                .0
                .unwrap_or(0.0);
    }
    let arranger = Arranger {
        tuning,
        swap_iq,
        rate_hz: tuning.ratio * waveform_rate_hz,
        most_samples: MOST_SAMPLES / capture.parts.len().max(8),
    };
    match &mut capture.parts[..] {
        [only] => arranger.check_axes(only)?,
        _ => capture.parts = arranger.one_array(std::mem::take(&mut capture.parts))?,
    }
    capture.check_antennas()
}

/// A part, where it says that it starts, and how far that may be off.
struct Placed {
    part: Part,
    start: i64,
    error: i64,
}

impl Placed {
    fn length(&self) -> i64 {
        self.part.span().end - self.part.span().start
    }

    fn end(&self) -> i64 {
        self.start + self.length()
    }
}

impl Arranger {
    fn look(&self, tracks: &[Track], first_round: u32, count: usize) -> FoundBursts {
        quietly(|| {
            look(
                tracks,
                self.swap_iq,
                self.tuning,
                first_round,
                count,
                self.most_samples,
            )
        })
    }

    fn first_round(&self, tracks: &[Track]) -> Option<u32> {
        Some(self.look(tracks, 0, 1).bursts.first()?.header.round)
    }

    /// Rows that are taken for antennas may be one antenna's buffers. No burst is then in the first and the last.
    fn check_axes(&self, part: &Part) -> Result<()> {
        let ends = [&part.tracks[0], &part.tracks[part.tracks.len() - 1]].map(std::slice::from_ref);
        match (self.look(ends[0], u32::MAX, 2), self.first_round(ends[1])) {
            (first, Some(round)) if self.ends_before(&first, ends[0][0].span(), round) => {
                Err(Error::in_file(
                    &part.name,
                    format!(
                        "the rows that are taken for antennas hold different rounds: pass --antennas, with 1 for one antenna's buffers; {OVERRIDE}"
                    ),
                ))
            }
            _ => Ok(()),
        }
    }

    /// Whether `round` must have come after the last sample. A weak antenna may simply have missed it.
    fn ends_before(&self, seen: &FoundBursts, span: std::ops::Range<i64>, round: u32) -> bool {
        let Some(last) = seen
            .bursts
            .last()
            .filter(|last| seen.has_seen_all && last.header.round < round)
        else {
            return false;
        };
        let (first, burst) = (&seen.bursts[0], burst_samples(&last.header.format) as f64);
        let period = match last.header.round.checked_sub(first.header.round) {
            Some(rounds @ 1..) => {
                (last.start_sample - first.start_sample) as f64 / f64::from(rounds)
            }
            _ => burst + last.header.turnaround_samples as f64,
        };
        let due = last.start_sample as f64 + f64::from(round - last.header.round) * period;
        (due + burst / 2.0) * self.tuning.ratio > (span.end - span.start) as f64
    }

    fn one_array(&self, parts: Vec<Part>) -> Result<Vec<Part>> {
        let mut periods = self.periods(self.placed(parts)).into_iter();
        let mut lanes = periods.next().unwrap_or_default();
        self.line_up(&mut lanes)?;
        let mut count = 1;
        for period in periods {
            let layout = |placed: &Placed| {
                placed
                    .part
                    .tracks
                    .iter()
                    .map(|track| (track.channels, track.datatype))
                    .collect::<Vec<_>>()
            };
            if !period.iter().map(layout).eq(lanes.iter().map(layout)) {
                let cause = "is from a later time than the first files, but has other antennas or another sample type: replay it apart";
                return Err(Error::in_file(
                    &period[0].part.name,
                    format!("{cause}; {OVERRIDE}"),
                ));
            }
            for (lane, mut next) in lanes.iter_mut().zip(period) {
                let gap = Some(next.start - lane.end())
                    .filter(|&gap| gap > next.error)
                    .unwrap_or(0);
                next.part
                    .shift(lane.part.span().end + gap - next.part.span().start);
                for (track, more) in lane.part.tracks.iter_mut().zip(&mut next.part.tracks) {
                    track.segments.extend(more.segments.iter().cloned());
                }
                // The next gap is measured from this part's own time.
                lane.start = next.end() - lane.length();
            }
            count += 1;
        }
        if count > 1 {
            tracing::info!("the files are {count} parts of one recording, and are joined in time");
        }
        Ok(lanes.into_iter().map(|lane| lane.part).collect())
    }

    /// By their indices if those differ, and else by their times.
    fn placed(&self, parts: Vec<Part>) -> Vec<Placed> {
        let index = |part: &Part| part.first_index.unwrap_or(0);
        let has_indices = parts.iter().any(|part| index(part) != index(&parts[0]));
        let origin = parts[0]
            .first_time
            .filter(|_| !has_indices && parts.iter().all(|part| part.first_time.is_some()));
        let samples = |seconds: f64| (seconds * self.rate_hz).round().clamp(-1e17, 1e17) as i64;
        let place = |part: Part| match part.first_time.zip(origin) {
            Some((time, origin)) => Placed {
                start: samples(time.seconds_after(origin)),
                error: samples(time.error_s).max(1),
                part,
            },
            None => Placed {
                start: index(&part),
                error: 0,
                part,
            },
        };
        parts.into_iter().map(place).collect()
    }

    /// The parts that cover each stretch of time, in the order in which they were given.
    fn periods(&self, placed: Vec<Placed>) -> Vec<Vec<Placed>> {
        let mut numbered: Vec<(usize, Placed)> = placed.into_iter().enumerate().collect();
        numbered.sort_by_key(|(_, placed)| placed.start);
        let mut periods: Vec<Vec<(usize, Placed)>> = Vec::new();
        for (number, next) in numbered {
            // A script may stamp each antenna's file when it saves it.
            let is_beside = |(_, first): &(usize, Placed)| {
                next.start < first.end() - next.error.min(first.length() / 2)
                    || next.start == first.start
                    || self
                        .first_round(&next.part.tracks)
                        .is_some_and(|round| Some(round) == self.first_round(&first.part.tracks))
            };
            match periods.last_mut().filter(|period| is_beside(&period[0])) {
                Some(period) => period.push((number, next)),
                None => periods.push(vec![(number, next)]),
            }
        }
        periods
            .iter_mut()
            .for_each(|period| period.sort_by_key(|(number, _)| *number));
        periods
            .into_iter()
            .map(|period| period.into_iter().map(|(_, placed)| placed).collect())
            .collect()
    }

    fn line_up(&self, lanes: &mut [Placed]) -> Result<()> {
        if lanes.len() < 2 {
            return Ok(());
        }
        let firsts: Vec<_> = lanes
            .iter()
            .map(|lane| self.first_round(&lane.part.tracks))
            .collect();
        let latest = (0..lanes.len())
            .max_by_key(|&index| firsts[index])
            .unwrap_or(0);
        let reference = firsts.iter().position(Option::is_some).unwrap_or(0);
        let round = firsts[latest].unwrap_or(0);
        let sight = |(lane, first): (&Placed, &Option<u32>)| {
            first.map(|_| self.look(&lane.part.tracks, round, COMPARED_BURSTS))
        };
        let seen: Vec<Option<FoundBursts>> = lanes.iter().zip(&firsts).map(sight).collect();
        let names: Vec<String> = lanes
            .iter()
            .map(|lane| lane.part.name.display().to_string())
            .collect();
        let (origin, stated_origin) = (lanes[reference].part.span().start, lanes[reference].start);
        for (index, lane) in lanes.iter_mut().enumerate() {
            let (name, other) = (&names[index], &names[reference]);
            if seen[index]
                .as_ref()
                .is_some_and(|seen| self.ends_before(seen, lane.part.span(), round))
            {
                return Err(Error::failure(format!(
                    "{name} ends before round {round}, with which {} starts, so they are not one array's antennas: \
                     replay them apart, or join raw parts of one recording with cat; {OVERRIDE}",
                    names[latest]
                )));
            }
            let compared = seen[index]
                .as_ref()
                .zip(seen[reference].as_ref())
                .filter(|_| index != reference);
            let found =
                compared.and_then(|(own, reference)| compare(&own.bursts, &reference.bursts));
            let unrelated = format!(
                "{name} and {other} hold bursts of different devices, and do not seem to be one array's antennas"
            );
            match found.as_ref().map_or(0, |found| found.unrelated_pairs) {
                0 => {}
                TELLING_PAIRS.. => {
                    return Err(Error::failure(format!(
                        "{unrelated}: replay them apart; {OVERRIDE}"
                    )));
                }
                _ => tracing::warn!("{unrelated}: if they are not, replay them apart"),
            }
            let (stated, as_given) = (lane.start - stated_origin, lane.part.span().start - origin);
            let late = found.map_or(stated, |found| {
                let measured = found.late_samples as f64 * self.tuning.ratio;
                let nearest =
                    if (stated as f64 - measured).abs() < (as_given as f64 - measured).abs() {
                        stated
                    } else {
                        as_given
                    };
                let allowed = if found.is_exact {
                    ECHO_SAMPLES
                } else {
                    SYNC_SCATTER_SAMPLES as f64
                };
                if (nearest as f64 - measured).abs() <= allowed * self.tuning.ratio {
                    nearest
                } else {
                    measured.round() as i64
                }
            });
            if late != as_given {
                let by = if late == stated {
                    "its stated time"
                } else {
                    "its bursts"
                };
                tracing::warn!(
                    "{name} starts {late:+} samples from {other}, and is lined up by {by}"
                );
                lane.part.shift(late - as_given);
            }
        }
        // Positions are never negative.
        let earliest = lanes
            .iter()
            .map(|lane| lane.part.span().start)
            .min()
            .unwrap_or(0);
        lanes
            .iter_mut()
            .for_each(|lane| lane.part.shift(-earliest.min(0)));
        Ok(())
    }
}

struct Comparison {
    /// How much later than the reference a part starts, at the waveform's rate.
    late_samples: i64,
    /// Whether the training settled that to the sample.
    is_exact: bool,
    /// The pairs of antennas that were compared, if they have no device in common.
    unrelated_pairs: usize,
}

/// Each device draws its training afresh, so that correlates only between antennas that heard the same burst, and only at their lag.
fn compare(own: &[FoundBurst], reference: &[FoundBurst]) -> Option<Comparison> {
    let pairs: Vec<(&FoundBurst, &FoundBurst)> = own
        .iter()
        .filter_map(|own| {
            Some((
                own,
                reference
                    .iter()
                    .find(|other| other.header.round == own.header.round)?,
            ))
        })
        .collect();
    let lead = |(own, other): &(&FoundBurst, &FoundBurst)| other.start_sample - own.start_sample;
    let (coarse, (first, first_reference)) = (lead(pairs.first()?), pairs[0]);
    let antenna_pairs = first.training.len() * first_reference.training.len();
    let lags = -SYNC_SCATTER_SAMPLES..=SYNC_SCATTER_SAMPLES;
    let strength = |lag: i64| {
        let of_burst = |pair: &(&FoundBurst, &FoundBurst)| {
            let antennas = pair
                .0
                .training
                .iter()
                .flat_map(|own| pair.1.training.iter().map(move |other| (own, other)));
            antennas
                .map(|(own, other)| correlation(own, other, coarse + lag - lead(pair)))
                .sum::<f32>()
        };
        (pairs.iter().map(of_burst).sum::<f32>(), lag)
    };
    let mut strengths: Vec<(f32, i64)> = lags.map(strength).collect();
    strengths.sort_by(|a, b| a.0.total_cmp(&b.0));
    let (typical, (best, lag)) = (
        strengths[strengths.len() / 2].0,
        strengths[strengths.len() - 1],
    );
    let is_exact = best > RELATED * typical;
    let is_telling =
        first.header.format != first_reference.header.format || (!is_exact && best > 0.0);
    Some(Comparison {
        late_samples: coarse + if is_exact { lag } else { 0 },
        is_exact,
        unrelated_pairs: if is_telling { antenna_pairs } else { 0 },
    })
}

/// The squared correlation coefficient of `own` with `other` from `lag` on.
fn correlation(own: &[Complex32], other: &[Complex32], lag: i64) -> f32 {
    let pairs = own
        .iter()
        .skip((-lag).max(0) as usize)
        .zip(other.iter().skip(lag.max(0) as usize));
    let (product, energies) = pairs.fold(
        (Complex32::ZERO, [0.0; 2]),
        |(product, [first, second]), (own, other)| {
            (
                product + own * other.conj(),
                [first + own.norm_sqr(), second + other.norm_sqr()],
            )
        },
    );
    Some((product / energies[0].sqrt() / energies[1].sqrt()).norm_sqr())
        .filter(|share| share.is_finite())
        .unwrap_or(0.0)
}
