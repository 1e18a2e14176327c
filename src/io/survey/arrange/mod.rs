//! Makes one array of a capture's files: those that follow each other are joined, and antennas are lined up.
//!
//! What the files say of their times is a first guess. Their frames have the last word.

mod compare;
mod join;
mod line_up;
mod placed;
mod scout;

use super::first_frames::quietly;
use super::tuning;
use crate::io::capture::metadata::ONE_DEVICE;
use crate::io::capture::part::Part;
use crate::io::capture::{Capture, Reader};
use crate::wording::ANTENNAS;
use crate::{Error, Result};
use scout::{Scout, way_out};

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
    drop_repeats(&mut capture.parts);
    refuse_devices(&capture.parts)?;
    let first = &capture.parts[0];
    let swap_iq = capture.options.swap_iq;
    if tuning::is_offset_open(&capture.options, tuning) {
        let mut chunks = Reader::new(first.tracks.clone(), swap_iq);
        tuning.offset_cycles =
            quietly(|| tuning::search(&mut chunks, first.antennas(), tuning.ratio))
                .0
                .unwrap_or(0.0);
    }
    let scout = Scout::new(tuning, swap_iq, capture.parts.len());
    if let [only] = &capture.parts[..] {
        check_axes(&scout, only)?;
    } else {
        let placed = placed::all(
            std::mem::take(&mut capture.parts),
            tuning.ratio * waveform_rate_hz,
        );
        let mut periods = join::periods(&scout, placed);
        line_up::line_up(&scout, &mut periods[0])?;
        capture.parts = join::join(&scout, periods)?;
    }
    capture.check_antennas()
}

/// A pattern such as `run.*` names a recording by both of its files.
fn drop_repeats(parts: &mut Vec<Part>) {
    let mut seen = std::collections::HashSet::new();
    parts.retain(|part| {
        let is_new = part.metadata.is_none() || seen.insert(part.name.clone());
        if !is_new {
            tracing::info!("{} is named twice, and is read once", part.name.display());
        }
        is_new
    });
}

fn refuse_devices(parts: &[Part]) -> Result<()> {
    let descriptions = parts
        .iter()
        .filter_map(|part| part.metadata.as_ref()?.global.description.as_ref());
    if descriptions
        .filter(|text| text.starts_with(ONE_DEVICE))
        .count()
        > 1
    {
        return Err(Error::failure(format!(
            "these are devices' files from `transmit`, which no air has mixed, and not antennas: a simulation of their values mixes devices; {}",
            way_out()
        )));
    }
    Ok(())
}

/// Rows that are taken for antennas may be one antenna's buffers. No round is then in both the first and the last.
fn check_axes(scout: &Scout, part: &Part) -> Result<()> {
    let (first, last) = (&part.tracks[..1], &part.tracks[part.tracks.len() - 1..]);
    match scout.first_round(last) {
        Some(round) if scout.ends_before(&scout.look(first, round, 2), part.span(), round) => {
            Err(Error::in_file(
                &part.name,
                format!(
                    "the rows that are taken for antennas hold different rounds: pass {ANTENNAS}, with 1 for one antenna's buffers; {}",
                    way_out()
                ),
            ))
        }
        _ => Ok(()),
    }
}
