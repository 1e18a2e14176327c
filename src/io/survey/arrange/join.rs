//! Tells files that follow each other in time from those that lie side by side, and joins them.

use super::compare::compare;
use super::placed::Placed;
use super::scout::{self, COMPARED_FRAMES, Scout, way_out};
use crate::io::capture::datatype::Datatype;
use crate::io::capture::part::Part;
use crate::{Error, Result};

/// A recorder that rolls over to a new file states its time to within this share of the clock's error.
const ROLLOVER_SHARE: i64 = 100;

/// The parts that cover each stretch of time, in the order in which they were given.
pub fn periods(scout: &Scout, placed: Vec<Placed>) -> Vec<Vec<Placed>> {
    let mut numbered: Vec<(usize, Placed)> = placed.into_iter().enumerate().collect();
    numbered.sort_by_key(|(_, placed)| placed.start);
    let mut periods: Vec<Vec<(usize, Placed)>> = Vec::new();
    for (number, next) in numbered {
        match periods
            .last_mut()
            .filter(|period| is_beside(scout, period, &next))
        {
            Some(period) => period.push((number, next)),
            None => periods.push(vec![(number, next)]),
        }
    }
    if are_only_stamped_apart(scout, &periods) {
        periods = vec![periods.into_iter().flatten().collect()];
    }
    periods
        .iter_mut()
        .for_each(|period| period.sort_by_key(|(number, _)| *number));
    periods
        .into_iter()
        .map(|period| period.into_iter().map(|(_, placed)| placed).collect())
        .collect()
}

fn is_beside(scout: &Scout, period: &[(usize, Placed)], next: &Placed) -> bool {
    let first = &period[0].1;
    if next.start < first.end() - next.error.min(first.length() / 2) || next.start == first.start {
        return !period
            .iter()
            .any(|(_, earlier)| repeats_the_end_of(next, earlier));
    }
    // A script may stamp each antenna's file when it saves it.
    let [own, other] =
        [next, first].map(|placed| scout.look(&placed.part.tracks, 0, COMPARED_FRAMES).frames);
    compare(&own, &other).is_some_and(|found| found.unrelated_pairs == 0)
}

/// Parts may overlap, and then hold the very same samples. Two antennas never do.
fn repeats_the_end_of(next: &Placed, earlier: &Placed) -> bool {
    let at = |placed: &Placed| {
        scout::samples_at(
            &placed.part.tracks,
            placed.part.span().start + next.start - placed.start,
        )
    };
    next.start > earlier.start && {
        let own = at(next);
        let other = at(earlier);
        let pairs = || own.iter().zip(&other);
        pairs().all(|(own, other)| own == other) && pairs().any(|(own, _)| own.norm_sqr() > 0.0)
    }
}

/// Antennas too weak to show their frames one by one cannot contradict their stamps. But they make no sense as parts either.
fn are_only_stamped_apart(scout: &Scout, periods: &[Vec<(usize, Placed)>]) -> bool {
    let rolls_over = |pair: &[Vec<(usize, Placed)>]| {
        let (earlier, later) = (&pair[0][0].1, &pair[1][0].1);
        later.error == 0 || (later.start - earlier.end()).abs() <= later.error / ROLLOVER_SHARE
    };
    let has_frames = |period: &Vec<(usize, Placed)>| {
        period
            .iter()
            .any(|(_, own)| scout.first_round(&own.part.tracks).is_some())
    };
    let is_one_length = periods
        .iter()
        .flatten()
        .all(|(_, own)| own.length() == periods[0][0].1.length());
    is_one_length
        && !periods.windows(2).all(rolls_over)
        && (periods
            .iter()
            .any(|period| period.len() != periods[0].len())
            || !periods.iter().all(has_frames))
}

fn layout(placed: &Placed) -> Vec<(usize, Datatype)> {
    placed
        .part
        .tracks
        .iter()
        .map(|track| (track.channels, track.datatype))
        .collect()
}

/// Each part of the first period, continued by its like in the later ones.
pub fn join(scout: &Scout, periods: Vec<Vec<Placed>>) -> Result<Vec<Part>> {
    let count = periods.len();
    let mut periods = periods.into_iter();
    let mut lanes = periods.next().unwrap_or_default();
    for period in periods {
        if !period.iter().map(layout).eq(lanes.iter().map(layout)) {
            let cause = "is from a later time than the first files, but has other antennas or another sample type: replay it apart";
            return Err(Error::in_file(
                &period[0].part.name,
                format!("{cause}; {}", way_out()),
            ));
        }
        let stated_gap = period[0].start - lanes[0].end();
        let has_gap = period[0].error == 0
            || stated_gap > period[0].error
            || (stated_gap > 0 && skips_a_round(scout, &lanes[0].part, &period[0].part));
        for (lane, mut next) in lanes.iter_mut().zip(period) {
            let gap = if has_gap { next.start - lane.end() } else { 0 };
            let end = lane.part.span().end;
            next.part.shift(end + gap - next.part.span().start);
            for (track, more) in lane
                .part
                .tracks
                .iter_mut()
                .zip(scout::from(&next.part.tracks, end))
            {
                track.segments.extend(more.segments);
            }
            // The next gap is measured from this part's own time.
            lane.start = next.end() - lane.length();
        }
    }
    if count > 1 {
        tracing::info!("the files are {count} parts of one recording, and are joined in time");
    }
    Ok(lanes.into_iter().map(|lane| lane.part).collect())
}

/// A short gap looks like a clock's jitter. It is real if the next round would otherwise come too soon.
fn skips_a_round(scout: &Scout, earlier: &Part, later: &Part) -> bool {
    let (seen, span) = scout.last_frames(&earlier.tracks);
    let next = scout.look(&later.tracks, 0, 1);
    next.frames.first().is_some_and(|next| {
        let due = scout.due_after(&seen, span, next.header.round);
        due.is_some_and(|(due, period)| {
            due - next.start_sample as f64 * scout.ratio() > period / 2.0
        })
    })
}
