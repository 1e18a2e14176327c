//! One device's uplink, into a file or an array.

use std::path::Path;

use num_complex::Complex32;

use super::device::check_rows;
use crate::dsp::stream::Chunk;
use crate::io::capture::Writer;
use crate::io::capture::metadata::{Global, ONE_DEVICE};
use crate::io::guard::Guard;
use crate::io::output::Overwrite;
use crate::waveform::beacon::{GUARD_SAMPLES, Grant, Lock};
use crate::waveform::format::{Format, Header};
use crate::waveform::overload::OverloadWarning;
use crate::waveform::preamble::frame_samples;
use crate::{Result, Settings};

/// Writes one device's uplink as single-channel SigMF: a frame for each of `rows`, with silence
/// between. An empty row sits its round out, and a keyed device says so. With the same settings and as many rows, every
/// device's file has the same timing. Returns the samples written.
pub fn transmit_to_file(
    settings: &Settings,
    rows: Vec<Vec<f64>>,
    path: impl AsRef<Path>,
    overwrite: Overwrite,
) -> Result<u64> {
    let (settings, format) = checked(settings, &rows)?;
    let global = Global {
        sample_rate: Some(settings.sample_rate),
        description: Some(format!(
            "{ONE_DEVICE}: {} rounds, {}.",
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
    Guard::new(overwrite, settings.inputs()).claim_all(Writer::paths(path.as_ref()))?;
    let mut writer = Writer::create(path.as_ref(), overwrite, 1, None, global)?;
    modulate(settings, format, rows, |chunk| writer.write(&chunk))
}

/// The samples that [`transmit_to_file`] would write.
pub fn transmit_to_samples(settings: &Settings, rows: Vec<Vec<f64>>) -> Result<Vec<Complex32>> {
    let (settings, format) = checked(settings, &rows)?;
    let mut samples = Vec::new();
    modulate(settings, format, rows, |chunk| {
        samples.extend(chunk.samples);
        Ok(())
    })?;
    Ok(samples)
}

fn checked(settings: &Settings, rows: &[Vec<f64>]) -> Result<(Settings, Format)> {
    let mut settings = settings.clone();
    settings.fit_rows(rows)?;
    let settings = settings.checked()?;
    let format = settings.fixed_format()?;
    check_rows(rows, |row| format.check_row(row))?;
    format.note_missing_zero();
    if settings.seed.is_some() {
        tracing::info!(
            "give each device a seed of its own: with one seed and equal values, two devices are heard as one"
        );
    }
    Ok((settings, format))
}

fn modulate(
    mut settings: Settings,
    format: Format,
    rows: Vec<Vec<f64>>,
    mut emit: impl FnMut(Chunk) -> Result<()>,
) -> Result<u64> {
    let period = (frame_samples(&format) + GUARD_SAMPLES) as i64;
    let start_of = move |round: u32| GUARD_SAMPLES as i64 + i64::from(round) * period;
    let rounds = rows.len() as u32;
    let seed = settings.fix_seed();
    let mut device = settings.device(seed);
    let silence =
        |from: i64, to: i64| Chunk::new(from, vec![Complex32::ZERO; (to - from) as usize]);
    let mut end = 0;
    let mut warning = OverloadWarning::default();
    for (round, row) in (0..).zip(rows) {
        if row.is_empty() && !format.codebook.has_marks {
            let quiet_until = start_of(round + 1) - GUARD_SAMPLES as i64;
            emit(silence(end, quiet_until))?;
            end = quiet_until;
            continue;
        }
        let grant = Grant {
            header: Header {
                round,
                format,
                turnaround_samples: 0,
            },
            lock: Lock::exact(start_of(round)),
        };
        let (contribution, frame) = device.transmit(&grant, row)?;
        warning.add(round, &contribution.overload);
        emit(silence(end, frame.start_sample))?;
        end = frame.start_sample + frame.samples.len() as i64;
        emit(Chunk::new(frame.start_sample, frame.samples))?;
    }
    emit(silence(end, start_of(rounds)))?;
    Ok(start_of(rounds) as u64)
}
