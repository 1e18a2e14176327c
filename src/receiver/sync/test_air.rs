//! A few thousand samples of seeded air, for the tests of the searches. Levels are against a frame's power.

use std::ops::Range;

use num_complex::Complex32;

use super::preamble_detector::{Finding, PreambleDetector};
use crate::dsp::interleaved::add_source;
use crate::dsp::random::{Random, complex_normal, seeded};
use crate::dsp::sample_buffer::SampleBuffer;
use crate::dsp::{Row, power_from_db};
use crate::waveform::format::tests::header;
use crate::waveform::ofdm::{AMPLITUDE, OfdmModulator, SYMBOL, phasor, rotate};
use crate::waveform::preamble::{Link, PREAMBLE_SAMPLES, SYNC_SAMPLES};

/// Where the frame starts.
pub const START: i64 = 2517;
pub const FRAME_SAMPLES: i64 = (PREAMBLE_SAMPLES + PAYLOAD_SYMBOLS * SYMBOL) as i64;
/// Whole subcarriers and a fraction of one.
pub const CFO_CYCLES: f64 = 2.3 / 64.0;

const SAMPLES: usize = 7000;
const PAYLOAD_SYMBOLS: usize = 8;
const ROUND: u32 = 7;
const NOISE_DB: f64 = -20.0;
/// Directions, as the phase step from one antenna to the next in cycles.
const DEVICE_DIRECTION: f64 = 0.1;
const INTERFERER_DIRECTION: f64 = 0.4;

pub struct Air {
    antennas: usize,
    pub samples: Vec<Complex32>,
    rng: Random,
}

impl Air {
    pub fn noise(antennas: usize) -> Self {
        let mut air = Self {
            antennas,
            samples: Vec::new(),
            rng: seeded(&[65, antennas as u64]),
        };
        air.samples = air.gaussian(antennas * SAMPLES, NOISE_DB);
        air
    }

    pub fn with_frame(self, link: Link, cfo_cycles: f64) -> Self {
        self.with_frame_at(START, link, cfo_cycles)
    }

    pub fn with_frame_at(mut self, start: i64, link: Link, cfo_cycles: f64) -> Self {
        let mut frame = self.frame(link);
        rotate(&mut frame, 1, 0.0, cfo_cycles);
        self.with_source(start, &frame, DEVICE_DIRECTION)
    }

    /// An uplink whose payload follows straight on its sync.
    pub fn with_headerless_frame(mut self) -> Self {
        let mut frame = self.frame(Link::Uplink);
        frame.drain(SYNC_SAMPLES..PREAMBLE_SAMPLES);
        self.with_source(START, &frame, DEVICE_DIRECTION)
    }

    pub fn with_tone(self, cycles: f64, level_db: f64) -> Self {
        let tone = (0..SAMPLES).map(|time| phasor(cycles * time as f64) * amplitude(level_db));
        self.with_source(0, &Vec::from_iter(tone), INTERFERER_DIRECTION)
    }

    pub fn with_burst(mut self, extent: Range<i64>, level_db: f64) -> Self {
        let burst = self.gaussian((extent.end - extent.start) as usize, level_db);
        self.with_source(extent.start, &burst, INTERFERER_DIRECTION)
    }

    pub fn with_lag(self, antenna: usize, samples: usize) -> Self {
        self.with_changed(antenna, |own| own.rotate_right(samples))
    }

    pub fn with_offset(self, antenna: usize, cycles: f64) -> Self {
        self.with_changed(antenna, |own| rotate(own, 1, 0.0, cycles))
    }

    pub fn with_mirrored(self, antenna: usize) -> Self {
        self.with_changed(antenna, |own| {
            own.iter_mut().for_each(|sample| *sample = sample.conj())
        })
    }

    fn with_changed(mut self, antenna: usize, change: impl FnOnce(&mut [Complex32])) -> Self {
        let mut own = Vec::from_iter(self.buffer().of_antenna(antenna, 0..SAMPLES as i64));
        change(&mut own);
        for (instant, sample) in self.samples.chunks_exact_mut(self.antennas).zip(own) {
            instant[antenna] = sample;
        }
        self
    }

    pub fn buffer(&self) -> SampleBuffer {
        SampleBuffer::of(self.antennas, 0, self.samples.clone())
    }

    /// All that a preamble detector for `link` finds by itself.
    pub fn detect(&self, link: Link) -> Vec<Finding> {
        let buffer = self.buffer();
        let mut detector = PreambleDetector::new(link);
        std::iter::from_fn(|| detector.search(&buffer, buffer.end())).collect()
    }

    fn frame(&mut self, link: Link) -> Vec<Complex32> {
        let payload = (0..PAYLOAD_SYMBOLS).map(|_| Row::from_fn(|_| complex_normal(&mut self.rng)));
        link.modulate(&header(ROUND, 0), payload, &mut OfdmModulator::default())
    }

    fn gaussian(&mut self, count: usize, level_db: f64) -> Vec<Complex32> {
        let amplitude = amplitude(level_db);
        Vec::from_iter((0..count).map(|_| complex_normal(&mut self.rng) * amplitude))
    }

    fn with_source(mut self, start: i64, source: &[Complex32], direction: f64) -> Self {
        let gains =
            Vec::from_iter((0..self.antennas).map(|antenna| phasor(direction * antenna as f64)));
        add_source(
            &mut self.samples[start as usize * self.antennas..],
            source,
            &gains,
        );
        self
    }
}

fn amplitude(level_db: f64) -> f32 {
    AMPLITUDE * power_from_db(level_db).sqrt() as f32
}

/// The frame is the one finding, to the sample and to 1% of a subcarrier.
#[track_caller]
pub fn assert_is_the_frame(findings: &[Finding], cfo_cycles: f64) {
    assert_is_the_frame_at(findings, START, cfo_cycles);
}

#[track_caller]
pub fn assert_is_the_frame_at(findings: &[Finding], start: i64, cfo_cycles: f64) {
    let [Finding::Preamble(arrival)] = findings else {
        panic!("{findings:?}");
    };
    assert_eq!(arrival.header, header(ROUND, 0));
    assert_eq!(arrival.start_sample, start);
    assert!(
        (arrival.cfo_cycles - cfo_cycles).abs() < 0.01 / 64.0,
        "{arrival:?}"
    );
}
