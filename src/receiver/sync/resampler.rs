//! Brings a recording to the waveform's rate and centre: a frequency shift, then a polyphase windowed-sinc filter.

use num_complex::Complex32;

use super::dc_offsets::DcOffsets;
use crate::Result;
use crate::dsp::interpolator::windowed_sinc;
use crate::dsp::sample_buffer::SampleBuffer;
use crate::dsp::simd::vectorized;
use crate::dsp::stage::Stage;
use crate::dsp::stream::Chunk;
use crate::waveform::ofdm::rotate;

/// The filter's half-length in output samples. Aliases fall in the waveform's empty edges, so the
/// transition band can be a quarter of the rate wide.
const REACH: f64 = 10.0;
/// Filter phases per output sample. The nearest is within 1/4096 of a sample.
const PHASES: f64 = 2048.0;

/// How a recording differs from the waveform.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Tuning {
    /// Recorded samples per sample of the waveform; at least 1.
    pub ratio: f64,
    /// Where the signal's centre lies, in cycles per recorded sample.
    pub offset_cycles: f64,
}

pub struct Resampler {
    tuning: Tuning,
    /// For each fraction of an input sample, the taps from the oldest input to the newest.
    taps: Vec<Vec<f32>>,
    reach: i64,
    buffer: SampleBuffer,
    next_output: i64,
    dc_offsets: DcOffsets,
}

impl Resampler {
    pub fn new(antennas: usize, tuning: Tuning) -> Self {
        let ratio = tuning.ratio;
        let phases = (PHASES / tuning.ratio).ceil() as usize;
        let reach = (REACH * ratio).ceil() as i64;
        let tap = |phase: usize, index: i64| {
            (windowed_sinc((index as f64 - phase as f64 / phases as f64) / ratio, REACH) / ratio)
                as f32
        };
        let taps = (0..phases)
            .map(|phase| (1 - reach..=reach).map(|index| tap(phase, index)).collect())
            .collect();
        Self {
            tuning,
            taps,
            reach,
            buffer: SampleBuffer::new(antennas),
            next_output: 0,
            dc_offsets: DcOffsets::default(),
        }
    }

    /// The recorder's DC spike has to go first, since the shift would move it onto a subcarrier.
    fn shift(&mut self, chunk: &mut Chunk) {
        let antennas = self.buffer.antennas();
        let offset_cycles = self.tuning.offset_cycles;
        self.dc_offsets.add_samples(&chunk.samples, antennas);
        chunk
            .samples
            .iter_mut()
            .zip(self.dc_offsets.get().iter().cycle())
            .for_each(|(sample, dc_offset)| *sample -= dc_offset);
        rotate(
            &mut chunk.samples,
            antennas,
            -offset_cycles * chunk.start as f64,
            -offset_cycles,
        );
    }

    /// Every output whose inputs are in the buffer.
    fn drain(&mut self) -> Chunk {
        let antennas = self.buffer.antennas();
        let phases = self.taps.len();
        let mut chunk = Chunk::new(self.next_output, Vec::new());
        loop {
            let position = self.next_output as f64 * self.tuning.ratio + 0.5 / phases as f64;
            let oldest = position.floor() as i64 + 1 - self.reach;
            let phase = ((position - position.floor()) * phases as f64) as usize;
            if !self.buffer.holds(oldest, 2 * self.reach as usize) {
                self.buffer.discard_before(oldest);
                return chunk;
            }
            let inputs = self.buffer.slice(oldest, 2 * self.reach as usize);
            let written = chunk.samples.len();
            chunk.samples.resize(written + antennas, Complex32::ZERO);
            vectorized! {
                for (instant, &tap) in inputs.chunks_exact(antennas).zip(&self.taps[phase.min(phases - 1)]) {
                    chunk.samples[written..].iter_mut().zip(instant).for_each(|(sum, input)| *sum += input * tap);
                }
            }
            self.next_output += 1;
        }
    }

    /// Silence either side of a stretch lets the filter reach its very ends.
    fn pad(&mut self, start: i64) {
        self.buffer.push(
            start,
            vec![Complex32::ZERO; self.reach as usize * self.buffer.antennas()],
        );
    }

    fn flush(&mut self, output: &mut Vec<Chunk>) {
        if !self.buffer.is_empty() {
            self.pad(self.buffer.end());
            output.push(self.drain());
        }
        self.buffer = SampleBuffer::new(self.buffer.antennas());
    }
}

impl Stage for Resampler {
    type Input = Chunk;
    type Output = Chunk;

    fn process(&mut self, mut chunk: Chunk, output: &mut Vec<Chunk>) -> Result<()> {
        if self.tuning.offset_cycles != 0.0 {
            self.shift(&mut chunk);
        }
        if self.tuning.ratio == 1.0 {
            output.push(chunk);
            return Ok(());
        }
        if chunk.start != self.buffer.end() || self.buffer.is_empty() {
            self.flush(output);
            self.pad(chunk.start - self.reach);
            self.next_output = (chunk.start as f64 / self.tuning.ratio).ceil() as i64;
        }
        self.buffer.push(chunk.start, chunk.samples);
        output.push(Chunk {
            gap_reason: chunk.gap_reason,
            closes_round: chunk.closes_round,
            ..self.drain()
        });
        Ok(())
    }

    fn finish(&mut self, output: &mut Vec<Chunk>) -> Result<()> {
        self.flush(output);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::waveform::ofdm::phasor;

    #[test]
    fn a_tone_in_the_band_is_kept_and_one_that_would_alias_is_removed() {
        let ratio = 3.7;
        let offset_cycles = 0.21;
        let tones = |time: i32| {
            [0.3, 0.7]
                .iter()
                .map(|cycles| phasor((offset_cycles + cycles / ratio) * f64::from(time)))
                .sum()
        };
        let samples: Vec<Complex32> = (0..40_000).map(tones).collect();
        let chunks = (0..)
            .step_by(1000)
            .zip(samples.chunks(1000))
            .map(|(start, samples)| Chunk::new(start, samples.to_vec()));
        let output = Resampler::new(
            1,
            Tuning {
                ratio,
                offset_cycles,
            },
        )
        .process_to_end(chunks.collect())
        .unwrap();
        let last = &output[output.len() - 3];
        assert!(last.samples.len() > 250);
        for (time, sample) in (last.start..).zip(&last.samples) {
            assert!((sample - phasor(0.3 * time as f64)).norm() < 0.01);
        }
    }
}
