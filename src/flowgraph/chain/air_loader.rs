//! Reads the channels and the captures that an air names.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use num_complex::Complex32;

use crate::air::interferer::kinds;
use crate::air::interferer::waveform::{MAX_SAMPLES, Waveform};
use crate::air::loaded::Loaded;
use crate::air::outside::channels::Origin;
use crate::air::outside::delay_line::DelayLines;
use crate::error::check_range;
use crate::io::capture::{Capture, CaptureOptions, Reader};
use crate::io::channels;
use crate::settings::SAMPLE_RATES_HZ;
use crate::waveform::format::ALLOWED_ANTENNAS;
use crate::wording::SAMPLE_RATE;
use crate::{Channels, Error, ErrorKind, Interferer, InterfererSource, Result, Settings};

/// A waveform, and the files that it was read from.
type Sourced = (Arc<Waveform>, Vec<PathBuf>);

/// It keeps what it has made, so that the points of a sweep share it.
#[derive(Default)]
pub struct AirLoader {
    /// By the number of antennas and the sample rate too.
    channels: Vec<((Channels, usize, f64), Arc<DelayLines>)>,
    /// By the sample rate too.
    waveforms: Vec<((Interferer, f64), Sourced)>,
}

impl AirLoader {
    /// Fills in the air's `loaded`, unless that has been done.
    pub fn load(&mut self, settings: &mut Settings) -> Result<()> {
        let air = &settings.air;
        if air.loaded != Loaded::default() || (air.channels.is_none() && air.interferers.is_empty())
        {
            return Ok(());
        }
        let antennas = settings.antennas;
        let sample_rate_hz = settings.sample_rate;
        check_range("antennas (M)", antennas, ALLOWED_ANTENNAS)?;
        check_range(SAMPLE_RATE.name(), sample_rate_hz, SAMPLE_RATES_HZ)?;
        air.validate(antennas)?;
        let mut loaded = Loaded::default();
        if let Some(channels) = &air.channels {
            let key = (channels.clone(), antennas, sample_rate_hz);
            let lines = remembered(&mut self.channels, key, || {
                fold(channels, antennas, sample_rate_hz)
            })?;
            warn_of_limits(settings, &lines);
            loaded.channels = Some(lines);
            loaded.files.extend(channels.path().map(Path::to_path_buf));
        }
        for interferer in &air.interferers {
            let at_any_level = Interferer {
                level_db: 0.0,
                ..interferer.clone()
            };
            let (waveform, files) =
                remembered(&mut self.waveforms, (at_any_level, sample_rate_hz), || {
                    waveform(interferer, sample_rate_hz)
                })?;
            loaded.waveforms.push(waveform);
            loaded.files.extend(files);
        }
        settings.air.loaded = loaded;
        Ok(())
    }
}

fn remembered<K: PartialEq, V: Clone>(
    known: &mut Vec<(K, V)>,
    key: K,
    make: impl FnOnce() -> Result<V>,
) -> Result<V> {
    if let Some((_, value)) = known.iter().find(|(own, _)| *own == key) {
        return Ok(value.clone());
    }
    let value = make()?;
    known.push((key, value.clone()));
    Ok(value)
}

fn fold(channels: &Channels, antennas: usize, sample_rate_hz: f64) -> Result<Arc<DelayLines>> {
    let cir = match &channels.0 {
        Origin::File(path) => Arc::new(channels::load(path)?),
        Origin::Arrays(cir) => cir.clone(),
    };
    DelayLines::fold(&cir, antennas, sample_rate_hz)
        .map(Arc::new)
        .map_err(|cause| Error::setting(format!("{}: {cause}", channels.name())))
}

fn warn_of_limits(settings: &Settings, channels: &DelayLines) {
    let air = &settings.air;
    let senders = settings.senders.unwrap_or(settings.devices);
    if let Some(spare) = channels.lines.len().checked_sub(senders)
        && spare < air.interferers.len()
    {
        tracing::warn!(
            "the channels have {spare} devices to spare for {} interferers, so the rest fade as air.paths says",
            air.interferers.len()
        );
    }
    if air.doppler_hz > 0.0 {
        tracing::warn!(
            "the channels bring their own movement, so air.doppler_hz is not added to it"
        );
    }
}

fn waveform(interferer: &Interferer, sample_rate_hz: f64) -> Result<Sourced> {
    let mut rate_hz = None;
    let mut files = Vec::new();
    let signal = match &interferer.source {
        InterfererSource::Fsk => kinds::fsk(),
        InterfererSource::Hopping => kinds::hopping(),
        InterfererSource::OnOff => kinds::on_off(),
        InterfererSource::Samples(samples) => samples.to_vec(),
        InterfererSource::Capture(path) => {
            let capture = open(path, interferer)?;
            rate_hz = capture.rate_hz;
            files.clone_from(&capture.files);
            first_channel(&capture, path)?
        }
    };
    let rate_hz = interferer
        .capture_rate
        .or(rate_hz)
        .unwrap_or(sample_rate_hz);
    let waveform =
        Waveform::new(signal, rate_hz, interferer.offset_hz, sample_rate_hz).map_err(|cause| {
            Error::setting(format!("the interferer {}: {cause}", interferer.source))
        })?;
    Ok((Arc::new(waveform), files))
}

fn open(path: &Path, interferer: &Interferer) -> Result<Capture> {
    let name = path.to_string_lossy();
    if name == "-" || (name.contains("://") && !path.exists()) {
        return Err(Error::setting(format!(
            "the interferer {name} is a stream, which cannot be repeated: record it to a file first"
        )));
    }
    let open_with = |antennas: Option<usize>| {
        let options = CaptureOptions {
            format: interferer.format.clone(),
            antennas,
            rate_hz: interferer.capture_rate,
            arrays: interferer.array.iter().cloned().collect(),
            ..CaptureOptions::default()
        };
        Capture::open(&[path.into()], &options)
    };
    // Raw IQ is refused until its channels are stated, and an interferer usually has one.
    let opened = open_with(interferer.antennas).or_else(|error| match error.kind() {
        ErrorKind::Setting if interferer.antennas.is_none() => open_with(Some(1)),
        _ => Err(error),
    });
    opened.map_err(|cause| {
        let advice = match path.exists() {
            true => "An interferer takes format, antennas, array and capture_rate as keys of its own, such as FILE,0,format=cu8",
            false => "An interferer is a capture, or one of fsk, hopping and on-off",
        };
        Error::failure(format!("{cause}. {advice}"))
    })
}

fn first_channel(capture: &Capture, path: &Path) -> Result<Vec<Complex32>> {
    let reader = Reader::new(capture.tracks().take(1).cloned().collect(), false);
    let channels = reader.antennas();
    let mut samples = Vec::new();
    for chunk in reader {
        samples.extend(chunk?.samples.iter().step_by(channels));
        if samples.len() > MAX_SAMPLES {
            tracing::warn!(
                "only the first {MAX_SAMPLES} samples of {} are used",
                path.display()
            );
            samples.truncate(MAX_SAMPLES);
            break;
        }
    }
    Ok(samples)
}
