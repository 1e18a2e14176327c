//! One device's uplink, written to a file.

use std::path::Path;

use num_complex::Complex32;

use super::device::warn_of_clamping;
use crate::capture::Writer;
use crate::capture::metadata::Global;
use crate::dsp::stream::Chunk;
use crate::files::output::Overwrite;
use crate::phy::beacon::{GUARD_SAMPLES, Lock, Turn};
use crate::phy::device::Device;
use crate::phy::preamble::burst_samples;
use crate::scheme::format::Header;
use crate::{Error, Result, Settings};

/// Writes one device's uplink as single-channel SigMF: a burst for each of `rows`, with silence
/// between. With the same settings and as many rows, every device's file has the same timing.
/// Returns the samples written.
pub fn transmit_to_file(
    settings: &Settings,
    rows: Vec<Vec<f64>>,
    path: impl AsRef<Path>,
    overwrite: Overwrite,
) -> Result<u64> {
    let mut settings = settings.clone();
    let columns = rows
        .first()
        .ok_or_else(|| Error::setting("there are no values to send"))?
        .len();
    let dimension = *settings
        .dimension
        .get_or_insert(columns.saturating_sub(settings.weighted.into()));
    let mut settings = settings.checked()?;
    let format = settings.fixed_format()?;
    if let Some(row) = rows.iter().position(|row| {
        row.len() != format.row_length() || !row.iter().all(|value| value.is_finite())
    }) {
        let (number, length, needed) = (row + 1, rows[row].len(), format.row_length());
        return Err(Error::setting(format!(
            "row {number} has {length} values, but dimension {dimension} takes {needed} finite ones"
        )));
    }
    if settings.seed.is_some() {
        tracing::info!(
            "give each device a seed of its own: with one seed and equal values, two devices are heard as one"
        );
    }
    let global = Global {
        sample_rate: Some(settings.sample_rate),
        description: Some(format!(
            "One device's aircomp uplink before any channel: {} rounds, {}.",
            rows.len(),
            format.codebook
        )),
        settings: settings
            .recorded_layer()
            .into_iter()
            .filter(|(key, _)| key == "sample_rate" || key == "devices")
            .collect(),
        centroids: settings
            .held_centroids
            .as_ref()
            .map(|centroids| centroids.points().to_vec()),
        ..Global::default()
    };
    let mut writer = Writer::create(path.as_ref(), overwrite, 1, None, global)?;

    let period = (burst_samples(&format) + GUARD_SAMPLES) as i64;
    let start_of = move |round: u32| GUARD_SAMPLES as i64 + i64::from(round) * period;
    let (rounds, mut device) = (
        rows.len() as u32,
        Device::new(settings.held_centroids.clone(), settings.fix_seed()),
    );
    let silence =
        |from: i64, to: i64| Chunk::new(from, vec![Complex32::ZERO; (to - from) as usize]);
    let (mut end, mut clamped) = (0, 0);
    for (round, row) in (0..).zip(rows) {
        let turn = Turn {
            header: Header {
                round,
                format,
                turnaround_samples: 0,
            },
            lock: Lock::exact(start_of(round)),
        };
        let (contribution, burst) = device.transmit(&turn, row)?;
        writer.write(&silence(end, burst.start_sample))?;
        end = burst.start_sample + burst.samples.len() as i64;
        writer.write(&Chunk::new(burst.start_sample, burst.samples))?;
        clamped += contribution.clamped;
    }
    writer.write(&silence(end, start_of(rounds)))?;
    warn_of_clamping(clamped);
    Ok(start_of(rounds) as u64)
}
