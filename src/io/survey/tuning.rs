//! Works out how a recording's rate and centre differ from the waveform's.

use std::f64::consts::PI;

use num_complex::Complex32;
use rustfft::FftPlanner;

use crate::dsp::CARRIERS;
use crate::dsp::sample_buffer::SampleBuffer;
use crate::dsp::stage::Stage;
use crate::dsp::stream::Chunk;
use crate::error::check_range;
use crate::io::capture::{Capture, CaptureOptions};
use crate::receiver::sync::preamble_detector::{Finding, PreambleDetector};
use crate::receiver::sync::resampler::{Resampler, Tuning};
use crate::waveform::ofdm::FFT_SIZE;
use crate::waveform::preamble::Link;
use crate::wording::{CAPTURE_RATE, SAMPLE_RATE};
use crate::{Error, Result};

const MAX_RATIO: f64 = 1000.0;
/// Antenna samples held back while the signal is looked for: 32 MB.
const MAX_HEAD_SAMPLES: usize = 1 << 22;
/// Places in the spectrum that are tried, after the centre.
const MAX_GUESSES: usize = 6;

/// The tuning as far as the recording and the user tell it.
pub fn stated(capture: &Capture, waveform_rate_hz: f64) -> Result<Tuning> {
    let rate_hz = capture.rate_hz.unwrap_or_else(|| {
        tracing::warn!("the capture does not give its sample rate: taking the waveform's, {waveform_rate_hz} Hz; {CAPTURE_RATE} sets another");
        waveform_rate_hz
    });
    let ratio = rate_hz / waveform_rate_hz;
    let offset_hz = capture.options.offset_hz.unwrap_or(0.0);
    // Radios miss a requested rate by a few parts per million.
    if !(0.999..=MAX_RATIO).contains(&ratio) {
        return Err(Error::failure(format!(
            "the capture was sampled at {rate_hz} Hz, but the waveform's rate is {waveform_rate_hz} Hz, and it takes from 1 to \
             {MAX_RATIO} times that: pass the transmitters' {SAMPLE_RATE}"
        )));
    }
    check_range("offset", offset_hz, -rate_hz / 2.0..=rate_hz / 2.0)?;
    Ok(Tuning {
        ratio,
        offset_cycles: offset_hz / rate_hz,
    })
}

/// At the waveform's own rate the sync covers every offset at which the signal still fits.
pub fn is_offset_open(options: &CaptureOptions, stated: Tuning) -> bool {
    options.offset_hz.is_none() && stated.ratio > 1.001
}

/// Reads the start of `chunks` until it finds a frame somewhere in the band. Returns that frame's
/// offset in cycles per recorded sample, and the chunks that it took.
pub fn search(
    chunks: &mut impl Iterator<Item = Result<Chunk>>,
    antennas: usize,
    ratio: f64,
) -> (Option<f64>, Vec<Result<Chunk>>) {
    let mut head = Vec::new();
    let mut held = 0;
    let mut wanted = (1 << 15) * antennas * ratio as usize;
    loop {
        let next = chunks.next();
        held += next
            .iter()
            .flatten()
            .map(|chunk| chunk.samples.len())
            .sum::<usize>();
        let is_last = !matches!(next, Some(Ok(_))) || held >= MAX_HEAD_SAMPLES;
        head.extend(next);
        if held >= wanted || is_last {
            let few = few_antennas(&head, antennas);
            let found = guesses(&few, antennas.min(4), ratio)
                .into_iter()
                .find_map(|guess| confirm(&few, antennas.min(4), ratio, guess));
            if found.is_some() || is_last {
                return (found, head);
            }
            wanted = 4 * held;
        }
    }
}

fn few_antennas(head: &[Result<Chunk>], antennas: usize) -> Vec<Chunk> {
    let reduced = |chunk: &Chunk| {
        chunk
            .samples
            .chunks_exact(antennas)
            .flat_map(|instant| &instant[..antennas.min(4)])
            .copied()
            .collect()
    };
    head.iter()
        .flatten()
        .map(|chunk| Chunk::new(chunk.start, reduced(chunk)))
        .collect()
}

/// The centre, then the loudest stretches of spectrum that are as wide as the waveform.
fn guesses(chunks: &[Chunk], antennas: usize, ratio: f64) -> Vec<f64> {
    let bins = ((16.0 * ratio) as usize).next_power_of_two();
    let fft = FftPlanner::new().plan_fft_forward(bins);
    let mut powers = vec![0.0f64; bins];
    let samples: Vec<Complex32> = chunks
        .iter()
        .flat_map(|chunk| &chunk.samples)
        .copied()
        .collect();
    let taper: Vec<f32> = (0..bins)
        .map(|index| (PI * index as f64 / bins as f64).sin().powi(2) as f32)
        .collect();
    for (frame, antenna) in samples
        .chunks_exact(bins * antennas)
        .zip((0..antennas).cycle())
    {
        let mut spectrum: Vec<Complex32> = frame[antenna..]
            .iter()
            .step_by(antennas)
            .zip(&taper)
            .map(|(sample, taper)| sample * taper)
            .collect();
        fft.process(&mut spectrum);
        powers
            .iter_mut()
            .zip(spectrum)
            .for_each(|(power, bin)| *power += f64::from(bin.norm_sqr()));
    }
    // Logarithms keep a spike from outweighing a band.
    let width = (bins as f64 / ratio * CARRIERS as f64 / FFT_SIZE as f64) as usize;
    let loudness = |centre: usize| {
        (0..=width)
            .map(|bin| powers[(centre + bins + bin - width / 2) % bins].ln())
            .sum::<f64>()
    };
    let mut centres: Vec<usize> = (0..bins).collect();
    centres.sort_by(|&a, &b| loudness(b).total_cmp(&loudness(a)));
    let mut guesses = vec![0.0];
    for cycles in centres
        .into_iter()
        .map(|centre| centre as f64 / bins as f64)
        .map(|cycles| cycles - cycles.round())
    {
        if guesses.len() <= MAX_GUESSES
            && guesses
                .iter()
                .all(|guess| (cycles - guess).abs() * ratio > 0.12)
        {
            guesses.push(cycles);
        }
    }
    guesses
}

/// The exact offset, if a frame's header can be read near `guess`.
fn confirm(chunks: &[Chunk], antennas: usize, ratio: f64, guess: f64) -> Option<f64> {
    let mut resampler = Resampler::new(
        antennas,
        Tuning {
            ratio,
            offset_cycles: guess,
        },
    );
    let mut buffer = SampleBuffer::new(antennas);
    let mut finder = PreambleDetector::new(Link::Uplink);
    for chunk in resampler.process_to_end(chunks.to_vec()).ok()? {
        if chunk.start != buffer.end() {
            finder.restart_at(chunk.start);
        }
        buffer.push(chunk.start, chunk.samples);
        while let Some(finding) = finder.search(&buffer, buffer.end()) {
            if let Finding::Preamble(arrival) = finding {
                return Some(guess + arrival.cfo_cycles / ratio);
            }
        }
        buffer.discard_before(finder.oldest_needed());
    }
    None
}
