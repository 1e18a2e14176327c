//! Compares each antenna with the rest on one frame, and says how it differs.

use std::ops::Range;

use num_complex::Complex32;

use super::compare::{ECHO_SAMPLES, Excerpt, SYNC_SCATTER_SAMPLES};
use super::fault::{Fault, Faults};
use super::glance::{Glance, Sighting};
use super::trial::Trial;
use crate::dsp::sample_buffer::SampleBuffer;
use crate::receiver::noise::tones::ToneCanceller;
use crate::receiver::sync::events::Arrival;
use crate::receiver::sync::preamble_detector::{Finding, PreambleDetector};
use crate::waveform::format::{Format, Header};
use crate::waveform::ofdm::SYMBOL;
use crate::waveform::preamble::{Link, PREAMBLE_SAMPLES};

/// Antennas of the majority that another is compared with. One pair can be uncorrelated by chance.
const WITNESSES: usize = 4;
/// Symbols that are compared. A frame with less training lends some of its data.
const COMPARED_SYMBOLS: usize = 24;
/// No two converters agree to −80 dB, over so many samples.
const COPY_ERROR: f32 = 1e-8;
const COPY_SAMPLES: usize = 128;

/// The samples after a frame's start that its examination needs.
pub fn compared_samples(format: &Format) -> i64 {
    (PREAMBLE_SAMPLES + COMPARED_SYMBOLS.min(format.payload_symbols()) * SYMBOL) as i64
}

/// One frame, on the antennas as they came.
pub struct Examination<'a> {
    pub samples: &'a SampleBuffer,
    /// Where an antenna's own frame is looked for.
    pub window: Range<i64>,
    /// `None` where the antennas together could not read the header. There are then no `glances`.
    pub arrival: Option<Arrival>,
    pub glances: Vec<Glance>,
    /// What an antenna keeps if this frame tells nothing of it.
    pub earlier: &'a Faults,
}

impl Examination<'_> {
    /// The faults, and where the sound antennas have the frame. `None` if no antenna has it the right way up.
    pub fn run(&self) -> Option<(Faults, i64)> {
        let (header, sightings) = self.sightings()?;
        let reference = self.majority(&sightings)?;
        let excerpt = |antenna: usize, length: i64| {
            let expected = Sighting {
                start_sample: reference.start_sample + self.earlier.lag_samples(antenna),
                is_mirrored: self.earlier.is_mirrored(antenna),
                ..reference
            };
            self.excerpt(antenna, sightings[antenna].unwrap_or(expected), length)
        };
        let length = compared_samples(&header.format) - PREAMBLE_SAMPLES as i64;
        let is_sound = |antenna: usize| {
            sightings[antenna].is_some_and(|own| own.agrees_with(&reference))
                && self.earlier.of(antenna).next().is_none()
        };
        let antennas = 0..sightings.len();
        let (mut witnesses, mut suspects): (Vec<usize>, Vec<usize>) =
            antennas.clone().partition(|&own| is_sound(own));
        let distance = |own: usize| {
            sightings[own].map_or(0.0, |own| (own.cfo_cycles - reference.cfo_cycles).abs())
        };
        witnesses.sort_by(|&a, &b| distance(a).total_cmp(&distance(b)));
        let others = witnesses.split_off(WITNESSES.min(witnesses.len()));
        // A glance misses a small fault, which several antennas of one radio are likely to share.
        if !self.earlier.is_empty() {
            suspects.extend(others);
            suspects.sort_unstable();
        }
        let trial = Trial {
            witnesses: witnesses.iter().map(|&own| excerpt(own, length)).collect(),
            is_clear: witnesses
                .iter()
                .all(|&own| self.glances.get(own).is_some_and(Glance::is_clear)),
            has_training: header.format.training_symbols >= COMPARED_SYMBOLS / 2,
        };

        let mut faults = Faults::default();
        for antenna in suspects {
            let found = trial.judge(
                &excerpt(antenna, length),
                sightings[antenna],
                self.earlier,
                antenna,
            );
            faults.0.extend(found.map(|fault| (antenna, fault)));
        }
        let excerpts = Vec::from_iter(
            antennas
                .clone()
                .map(|own| excerpt(own, COPY_SAMPLES as i64 + 2 * SYNC_SCATTER_SAMPLES)),
        );
        for antenna in antennas {
            let lag = |other: usize| faults.lag_samples(antenna) - faults.lag_samples(other);
            let original = (0..antenna).find(|&other| {
                !faults.is_left_out(other)
                    && is_copy(&excerpts[antenna], &excerpts[other], lag(other))
            });
            faults
                .0
                .extend(original.map(|other| (antenna, Fault::Repeats(other))));
        }
        Some((faults, reference.start_sample))
    }

    /// An antenna that does not have the header where the others do is searched alone.
    fn sightings(&self) -> Option<(Header, Vec<Option<Sighting>>)> {
        let searched = |antenna: usize| match self.glances.get(antenna) {
            Some(glance) if !glance.is_missing() => Vec::new(),
            _ => self.search_alone(antenna),
        };
        let found = Vec::from_iter((0..self.samples.antennas()).map(searched));
        let earliest = found
            .iter()
            .flatten()
            .min_by_key(|(_, own)| own.start_sample);
        let header = self
            .arrival
            .map(|own| own.header)
            .or(earliest.map(|own| own.0))?;
        let sighting = |(antenna, found): (usize, &Vec<(Header, Sighting)>)| {
            let alone = found.iter().find(|own| own.0 == header).map(|own| own.1);
            self.glances
                .get(antenna)
                .and_then(Glance::sighting)
                .or(alone)
        };
        Some((header, found.iter().enumerate().map(sighting).collect()))
    }

    fn search_alone(&self, antenna: usize) -> Vec<(Header, Sighting)> {
        let mut detector = PreambleDetector::new(Link::Uplink);
        let mut found = Vec::new();
        // One antenna can null no tone.
        let mut samples = self.of_antenna(antenna, self.window.clone(), false);
        ToneCanceller::default().cancel(&mut samples, 1, None);
        let mirrored = samples.iter().map(Complex32::conj).collect();
        for (is_mirrored, samples) in [(false, samples), (true, mirrored)] {
            let alone = SampleBuffer::of(1, self.window.start, samples);
            detector.forget_and_restart_at(self.window.start);
            while let Some(finding) = detector.search(&alone, i64::MAX) {
                if let Finding::Preamble(own) = finding {
                    let sighting = Sighting {
                        start_sample: own.start_sample,
                        cfo_cycles: own.cfo_cycles,
                        is_mirrored,
                        is_read: true,
                    };
                    found.push((own.header, sighting));
                }
            }
        }
        found
    }

    /// The sighting that most antennas share. Of equal groups, that of the first antenna counts.
    fn majority(&self, sightings: &[Option<Sighting>]) -> Option<Sighting> {
        let sound = sightings
            .iter()
            .enumerate()
            .filter(|&(own, _)| self.earlier.of(own).next().is_none());
        let upright =
            Vec::from_iter(sound.filter_map(|(_, own)| own.filter(|own| !own.is_mirrored)));
        let company = |own: &&Sighting| {
            upright
                .iter()
                .filter(|other| other.agrees_with(own))
                .count()
        };
        upright.iter().rev().max_by_key(company).copied()
    }

    fn excerpt(&self, antenna: usize, sighting: Sighting, length: i64) -> Excerpt {
        let start = sighting.start_sample;
        let first = start + PREAMBLE_SAMPLES as i64;
        let samples = self.of_antenna(antenna, first..first + length, sighting.is_mirrored);
        Excerpt::new(start, sighting.cfo_cycles, samples)
    }

    /// As much of `extent` as there is.
    fn of_antenna(&self, antenna: usize, extent: Range<i64>, is_mirrored: bool) -> Vec<Complex32> {
        let turned = |sample: Complex32| if is_mirrored { sample.conj() } else { sample };
        self.samples
            .of_antenna(antenna, extent)
            .map(turned)
            .collect()
    }
}

/// Whether `own` is a multiple of `other` plus a constant, at about this lag.
fn is_copy(own: &Excerpt, other: &Excerpt, lag_samples: i64) -> bool {
    let is_copy_at = |lag_samples: i64| {
        let shift = other.start_sample + lag_samples - own.start_sample;
        let own = own
            .samples
            .get(shift.max(0) as usize..)?
            .get(..COPY_SAMPLES)?;
        let other = other
            .samples
            .get((-shift).max(0) as usize..)?
            .get(..COPY_SAMPLES)?;
        let mut steps = own
            .iter()
            .zip(other)
            .map(|(a, b)| (a - own[0], b - other[0]));
        let (first, first_other) = steps.find(|(_, other)| *other != Complex32::ZERO)?;
        let gain = first.fdiv(first_other);
        let is_like = |(own, other): (Complex32, Complex32)| {
            ((own - other * gain) / (own.norm() + first.norm())).norm_sqr() < COPY_ERROR
        };
        Some(gain != Complex32::ZERO && steps.all(is_like))
    };
    (-ECHO_SAMPLES..=ECHO_SAMPLES).any(|slip| is_copy_at(lag_samples + slip) == Some(true))
}
