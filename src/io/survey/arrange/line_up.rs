//! Lines up antennas that start apart, and refuses files that are not one array's.

use super::compare::{Comparison, compare};
use super::placed::Placed;
use super::scout::{COMPARED_FRAMES, Scout, way_out};
use crate::io::survey::first_frames::FoundFrames;
use crate::receiver::sync::array::compare::{ECHO_SAMPLES, SYNC_SCATTER_SAMPLES};
use crate::{Error, Result};

/// A pair of antennas can be uncorrelated by chance, but so many cannot.
const TELLING_PAIRS: usize = 4;
/// Files that a doubtful one is compared with.
const MAX_WITNESSES: usize = 8;

pub fn line_up(scout: &Scout, lanes: &mut [Placed]) -> Result<()> {
    if lanes.len() < 2 {
        return Ok(());
    }
    let seen = common_frames(scout, lanes)?;
    let reference = seen.iter().position(Option::is_some).unwrap_or(0);
    let found: Vec<Option<Comparison>> = (0..lanes.len())
        .map(|index| compared(&seen, index, reference))
        .collect();
    check_related(lanes, &seen, &found, reference)?;
    // How much later than the reference each starts: as it says, and as it lies now.
    let guesses: Vec<[i64; 2]> = lanes
        .iter()
        .map(|lane| {
            [
                lane.start - lanes[reference].start,
                lane.part.span().start - lanes[reference].part.span().start,
            ]
        })
        .collect();
    let by_frames: Vec<Option<i64>> = found
        .iter()
        .zip(&guesses)
        .map(|(found, &guesses)| Some(nearest(scout, found.as_ref()?, guesses)))
        .collect();
    let is_stated_right = are_stamps_right(scout, lanes, &guesses, &by_frames);
    let other = lanes[reference].part.name.clone();
    for ((lane, [stated, given]), by_frames) in lanes.iter_mut().zip(guesses).zip(by_frames) {
        let late = by_frames.unwrap_or(if is_stated_right { stated } else { given });
        if late != given {
            let name = lane.part.name.display();
            let by = if late == stated {
                "its stated time"
            } else {
                "its frames"
            };
            tracing::warn!(
                "{name} starts {late:+} samples from {}, and is lined up by {by}",
                other.display()
            );
            lane.part.shift(late - given);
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

/// Each file's frames from the first round that all should have. `None` for one that shows no frame.
fn common_frames(scout: &Scout, lanes: &[Placed]) -> Result<Vec<Option<FoundFrames>>> {
    let firsts: Vec<_> = lanes
        .iter()
        .map(|lane| scout.first_round(&lane.part.tracks))
        .collect();
    let latest = (0..lanes.len())
        .max_by_key(|&index| firsts[index])
        .unwrap_or(0);
    let round = firsts[latest].unwrap_or(0);
    let sight = |(lane, first): (&Placed, &Option<u32>)| {
        let seen = first.map(|_| scout.look(&lane.part.tracks, round, COMPARED_FRAMES));
        if seen
            .as_ref()
            .is_some_and(|seen| scout.ends_before(seen, lane.part.span(), round))
        {
            return Err(Error::failure(format!(
                "{} ends before round {round}, with which {} starts, so they are not one array's antennas: \
                 replay them apart, or join raw parts of one recording with cat; {}",
                way_out(),
                lane.part.name.display(),
                lanes[latest].part.name.display()
            )));
        }
        Ok(seen)
    };
    lanes.iter().zip(&firsts).map(sight).collect()
}

fn compared(seen: &[Option<FoundFrames>], own: usize, other: usize) -> Option<Comparison> {
    compare(
        &seen[own].as_ref().filter(|_| own != other)?.frames,
        &seen[other].as_ref()?.frames,
    )
}

/// A file is a stranger if it has no device in common with the reference, nor with any that has.
fn check_related(
    lanes: &[Placed],
    seen: &[Option<FoundFrames>],
    found: &[Option<Comparison>],
    reference: usize,
) -> Result<()> {
    let unrelated = |found: &Option<Comparison>| found.as_ref().map(|found| found.unrelated_pairs);
    let kin: Vec<usize> = (0..lanes.len())
        .filter(|&index| index == reference || unrelated(&found[index]) == Some(0))
        .take(MAX_WITNESSES)
        .collect();
    let mut pairs = 0;
    let mut stranger = None;
    for index in (0..lanes.len()).filter(|&index| unrelated(&found[index]) > Some(0)) {
        let own: Vec<usize> = kin
            .iter()
            .filter_map(|&other| unrelated(&compared(seen, index, other)))
            .collect();
        if !own.contains(&0) {
            pairs += own.iter().sum::<usize>();
            stranger = stranger.or(Some(index));
        }
    }
    let Some([name, other]) =
        stranger.map(|index| [index, reference].map(|index| lanes[index].part.name.display()))
    else {
        return Ok(());
    };
    let doubt = format!(
        "{name} and {other} hold frames of different devices, and do not seem to be one array's antennas"
    );
    if pairs >= TELLING_PAIRS {
        return Err(Error::failure(format!(
            "{doubt}: replay them apart; {}",
            way_out()
        )));
    }
    tracing::warn!("{doubt}: if they are not, replay them apart");
    Ok(())
}

/// The lag that the frames show, or a guess that agrees with it.
fn nearest(scout: &Scout, found: &Comparison, [stated, given]: [i64; 2]) -> i64 {
    let measured = found.late_samples as f64 * scout.ratio();
    let miss = |guess: i64| (guess as f64 - measured).abs();
    let guess = if miss(stated) < miss(given) {
        stated
    } else {
        given
    };
    let allowed = if found.is_exact {
        ECHO_SAMPLES
    } else {
        SYNC_SCATTER_SAMPLES
    };
    if miss(guess) <= allowed as f64 * scout.ratio() {
        guess
    } else {
        measured.round() as i64
    }
}

/// For files whose own frames say nothing. A host's clock is believed only if it does no harm to the others or to the whole.
fn are_stamps_right(
    scout: &Scout,
    lanes: &[Placed],
    guesses: &[[i64; 2]],
    by_frames: &[Option<i64>],
) -> bool {
    let pairs = || guesses.iter().zip(by_frames);
    let moved = pairs()
        .filter(|([stated, given], late)| late.is_none() && stated != given)
        .count();
    if moved == 0 || lanes[0].error == 0 {
        return true;
    }
    if pairs().any(|([stated, _], late)| late.is_some_and(|late| late != *stated)) {
        return false;
    }
    let frames = |is_stated: bool| {
        let shifted = lanes
            .iter()
            .zip(guesses)
            .flat_map(|(lane, [stated, given])| {
                let mut part = lane.part.clone();
                part.shift(if is_stated { stated - given } else { 0 });
                part.tracks
            });
        scout
            .look(&shifted.collect::<Vec<_>>(), 0, COMPARED_FRAMES)
            .frames
            .len()
    };
    let stated = frames(true);
    let given = frames(false);
    stated > given || (stated == given && moved == 1)
}
