//! Tells from what a radio received whether its own burst left whole and on time.
//!
//! With the loop gain g, a stretch x of the burst is heard as α · g · (1 + z) · x, beside noise and other signals.
//! α is what clipping leaves of it, and z is the sum of the other radios' channels if they send x too. They do so in
//! the preamble and the pilots, and wherever their values are alike. A stretch that is faint has therefore gone missing
//! only if neither can account for that.

use std::cell::LazyCell;

use num_complex::Complex32;

use super::echo::{Echo, EchoFinder, MIN_SCORE, mean_power, unexplained_power};
use crate::dsp::sample_buffer::SampleBuffer;
use crate::waveform::ofdm::SYMBOL;

/// The stretch at each end of a burst that is listened for. It fits within the shortest training.
pub const MARK_SAMPLES: usize = 12 * SYMBOL;
/// Half of the shortest packet that a driver drops, which is a bladeRF's.
pub const HOLE_SAMPLES: usize = 254;
/// An echo within this is on time. The waveform allows 8.
const TOLERANCE_SAMPLES: i64 = 2;
/// An echo with less than this share of the power that was expected may be a likeness in another device's burst.
const MIN_POWER_SHARE: f32 = 0.25;
/// One that explains this share of all that was received cannot be. Half a sample of delay alone leaves 0.6.
pub const DOMINANT_SHARE: f32 = 0.45;
/// A hole has less than this share of the power that was expected.
const HOLE_POWER_SHARE: f32 = 0.1;
/// A Gaussian z has more than this times its mean power once in 400 times, and it then has to point the right way too.
const MAX_RIVAL_PEAK: f32 = 6.0;
/// A converter's full scale, less what its rounding takes.
const RAIL: f32 = 0.99;

/// A stretch of a burst, and the sample at which it should be heard.
pub struct Mark {
    pub due: i64,
    pub samples: Vec<Complex32>,
}

/// What is kept of a burst, to listen for it.
pub struct Burst {
    pub start: i64,
    /// Its head and its tail.
    pub marks: [Mark; 2],
    /// Whether no other radio can have sent the same head.
    pub is_unique: bool,
    /// A stretch in which the others send something else, so that it shows how loud they are.
    pub contested: Mark,
    /// The power of each piece in which a hole could be seen.
    pub piece_powers: Vec<f32>,
    /// What the radio's gain has been lowered by, as a factor on the power.
    pub power_scale: f32,
}

pub struct Listener {
    /// The first antenna's latest samples.
    pub history: SampleBuffer,
    /// The power of an echo over that of its samples, at the configured gain. Known once the latency is.
    pub loop_gain: Option<f32>,
    finder: EchoFinder,
}

impl Default for Listener {
    fn default() -> Self {
        Self {
            history: SampleBuffer::new(1),
            loop_gain: None,
            finder: EchoFinder::default(),
        }
    }
}

impl Listener {
    /// The best echo within `reach` samples. Its position counts from where it was due.
    pub fn find(&mut self, mark: &Mark, reach: i64) -> Option<Echo> {
        let from = (mark.due - reach).max(self.history.start());
        let to = (mark.due + mark.samples.len() as i64 + reach).min(self.history.end());
        let echo = self.finder.find(
            &mark.samples,
            &self.history.slice(from, usize::try_from(to - from).ok()?),
        )?;
        Some(Echo {
            position: echo.position + (from - mark.due) as f32,
            ..echo
        })
    }

    /// As [`Self::find`], for an echo that is as strong as the radio's own should be.
    pub fn find_own(&mut self, mark: &Mark, reach: i64, power_scale: f32) -> Option<Echo> {
        let expected = self.expected_gain(mark, power_scale);
        let min_gain = expected.map_or(f32::INFINITY, |gain| MIN_POWER_SHARE * gain);
        self.find(mark, reach)
            .filter(|echo| echo.gain.norm_sqr() > min_gain || echo.share > DOMINANT_SHARE)
    }

    /// The head and the tail, as far as they were heard on time.
    pub fn echoes(&mut self, burst: &Burst) -> [Option<Echo>; 2] {
        let marks = burst.marks.each_ref();
        marks.map(|mark| self.find_own(mark, TOLERANCE_SAMPLES, burst.power_scale))
    }

    /// Whether some of the burst was not on the air at its time.
    pub fn is_broken(&self, burst: &Burst, [head, tail]: [Option<Echo>; 2]) -> bool {
        let head_gain = head.map(|echo| echo.gain.norm_sqr());
        // This takes a least-squares fit, so it is asked only of a burst in which something is faint.
        let rivals = LazyCell::new(|| {
            head_gain
                .or_else(|| self.expected_gain(&burst.contested, burst.power_scale))
                .and_then(|gain| self.rival_ratio(&burst.contested, gain))
                .unwrap_or(f32::INFINITY)
        });
        let may_cancel_to =
            |power_share: f32| (1.0 - power_share.sqrt()).powi(2) < MAX_RIVAL_PEAK * *rivals;
        let is_missing = |echo: Option<Echo>, mark: &Mark, is_unique: bool| {
            echo.is_none()
                && self.is_audible(mark, burst.power_scale)
                && (is_unique || !may_cancel_to(MIN_POWER_SHARE))
        };
        is_missing(head, &burst.marks[0], burst.is_unique)
            || is_missing(tail, &burst.marks[1], false)
            || (head_gain.is_some_and(|gain| self.has_hole(burst, gain))
                && !may_cancel_to(HOLE_POWER_SHARE))
    }

    pub fn power_at(&self, start: i64, count: usize) -> Option<f32> {
        self.heard(start, count, mean_power)
    }

    fn heard<T>(&self, start: i64, count: usize, of: impl Fn(&[Complex32]) -> T) -> Option<T> {
        let is_held = self.history.holds(start, count);
        is_held.then(|| of(&self.history.slice(start, count)))
    }

    /// α² · |g|². By Bussgang's theorem, α is the share of a Gaussian signal that stays within the rails.
    fn expected_gain(&self, mark: &Mark, power_scale: f32) -> Option<f32> {
        let within_rails = |samples: &[Complex32]| {
            let parts: &[f32] = bytemuck::cast_slice(samples);
            parts.iter().filter(|part| part.abs() < RAIL).count() as f32 / parts.len() as f32
        };
        let share = self.heard(mark.due, mark.samples.len(), within_rails);
        Some(self.loop_gain? * power_scale * share.unwrap_or(1.0).powi(2))
    }

    /// The mean power of z: all else that was heard during the mark, over an echo of this `gain`.
    fn rival_ratio(&self, mark: &Mark, gain: f32) -> Option<f32> {
        let others = self.heard(mark.due, mark.samples.len(), |received| {
            unexplained_power(&mark.samples, received)
        })?;
        Some(others? / (gain * mean_power(&mark.samples)))
    }

    /// Whether the mark, had it left on time, would have stood well above all else that was on the air.
    fn is_audible(&self, mark: &Mark, power_scale: f32) -> bool {
        let count = mark.samples.len();
        let gain = self.expected_gain(mark, power_scale);
        gain.zip(self.power_at(mark.due, count))
            .is_some_and(|(gain, power)| {
                gain * mean_power(&mark.samples) * count as f32 > 4.0 * MIN_SCORE * power
            })
    }

    /// Whether the air fell quiet somewhere in a burst whose head had this `gain`.
    fn has_hole(&self, burst: &Burst, gain: f32) -> bool {
        let starts = (burst.start..).step_by(HOLE_SAMPLES);
        starts.zip(&burst.piece_powers).any(|(start, sent_power)| {
            self.power_at(start, HOLE_SAMPLES)
                .is_some_and(|power| power < HOLE_POWER_SHARE * gain * sent_power)
        })
    }
}

impl Burst {
    /// Its head begins `head` samples in, and the stretch that is `contested` so many.
    pub fn new(
        start: i64,
        samples: &[Complex32],
        [head, contested]: [usize; 2],
        mark_samples: usize,
    ) -> Self {
        let mark = |from: usize, count: usize| Mark {
            due: start + from as i64,
            samples: samples[from..samples.len().min(from + count)].to_vec(),
        };
        let tail = samples.len().saturating_sub(MARK_SAMPLES).max(head);
        Self {
            start,
            marks: [mark(head, mark_samples), mark(tail, MARK_SAMPLES)],
            is_unique: true,
            contested: mark(contested, MARK_SAMPLES),
            piece_powers: samples.chunks_exact(HOLE_SAMPLES).map(mean_power).collect(),
            power_scale: 1.0,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use super::*;
    use crate::dsp::Row;
    use crate::dsp::interpolator::interpolate;
    use crate::dsp::random::{Random, complex_normal, seeded};
    use crate::waveform::ofdm::OfdmModulator;

    const HEAD: Range<usize> = 640..640 + MARK_SAMPLES;
    const LENGTH: usize = 4800;
    const START: usize = 100;

    fn symbols(rng: &mut Random) -> Vec<Complex32> {
        let mut samples = Vec::new();
        let mut modulator = OfdmModulator::default();
        while samples.len() < LENGTH {
            let symbol = Row::from_fn(|_| Complex32::cis(complex_normal(rng).arg()));
            modulator.append(symbol, SYMBOL, &mut samples);
        }
        samples
    }

    /// Of 200 bursts, those that are called broken. Two rivals, with this power in all, send the same but for
    /// the head. The radio's own echo has this `amplitude`, comes half a sample late, and lacks what is `dropped`.
    fn broken(amplitude: f32, rival_ratio: f32, dropped: Range<usize>) -> usize {
        let mut rng = seeded(&[72]);
        let is_broken = |_: &usize| {
            let own = symbols(&mut rng);
            let mut sent = own.clone();
            sent[dropped.clone()].fill(Complex32::ZERO);
            for _ in 0..2 {
                let mut rival = own.clone();
                rival[HEAD].copy_from_slice(&symbols(&mut rng)[HEAD]);
                let gain = complex_normal(&mut rng) * (rival_ratio / 2.0).sqrt();
                for (sum, sample) in sent.iter_mut().zip(rival) {
                    *sum += gain * sample;
                }
            }
            let mut received = interpolate(&sent, -0.5 - START as f64, 1.0, LENGTH + 2 * START);
            for sample in &mut received {
                let heard = *sample * amplitude + complex_normal(&mut rng) * 1e-3;
                *sample = Complex32::new(heard.re.clamp(-1.0, 1.0), heard.im.clamp(-1.0, 1.0));
            }
            let mut listener = Listener {
                history: SampleBuffer::of(1, 0, received),
                loop_gain: Some(0.6 * amplitude * amplitude),
                ..Listener::default()
            };
            let burst = Burst::new(START as i64, &own, [HEAD.start; 2], MARK_SAMPLES);
            let echoes = listener.echoes(&burst);
            listener.is_broken(&burst, echoes)
        };
        (0..200).filter(is_broken).count()
    }

    #[test]
    fn rivals_that_cancel_a_burst_or_clip_the_converter_do_not_break_it() {
        for rival_ratio in [0.0, 0.1, 0.4, 1.0, 3.0] {
            assert_eq!(broken(0.3, rival_ratio, 0..0), 0, "{rival_ratio}");
            assert_eq!(broken(6.0, rival_ratio, 0..0), 0, "{rival_ratio}, clipped");
        }
    }

    #[test]
    fn a_dropped_packet_is_noticed_above_the_rivals_and_a_dropped_head_among_them() {
        for dropped in [0..508, 2500..3008, 3800..LENGTH] {
            assert_eq!(broken(0.3, 0.005, dropped.clone()), 200, "{dropped:?}");
        }
        assert_eq!(broken(0.3, 0.3, 0..2000), 200);
    }
}
