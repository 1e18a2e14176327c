//! A device's receiver for downlink frames.

use std::f32::consts::TAU;

use super::equalizer::likelihood_ratios;
use crate::dsp::Row;
use crate::dsp::sample_buffer::SampleBuffer;
use crate::dsp::stream::Chunk;
use crate::receiver::demodulation::ofdm_demodulator::{OfdmDemodulator, Span};
use crate::receiver::sync::events::PacketArrival;
use crate::receiver::sync::preamble_detector::{Finding, PreambleDetector};
use crate::receiver::sync::strip::span_gain;
use crate::waveform::downlink::{decode, frame_samples, payload_symbols};
use crate::waveform::ofdm::{FFT_SIZE, SYMBOL, WINDOW_START};
use crate::waveform::packet::Packet;
use crate::waveform::preamble::{Link, PREAMBLE_SAMPLES};

pub struct DownlinkReceiver {
    buffer: SampleBuffer,
    detector: PreambleDetector,
    ofdm_demodulator: OfdmDemodulator,
    /// A frame whose header has been read, but whose end has not yet come.
    arriving: Option<PacketArrival>,
    /// The carrier over the sample rate. One oscillator drives both, so the CFO gives the sample clock offset.
    carrier_cycles: f64,
}

impl DownlinkReceiver {
    pub fn new(carrier_cycles: f64) -> Self {
        Self {
            buffer: SampleBuffer::new(1),
            detector: PreambleDetector::new(Link::Beacon),
            ofdm_demodulator: OfdmDemodulator::default(),
            arriving: None,
            carrier_cycles,
        }
    }

    /// The packets that end in `chunk`, and pass their CRC.
    pub fn listen(&mut self, chunk: Chunk) -> Vec<Packet> {
        if chunk.start != self.buffer.end() {
            self.arriving = None;
            self.detector.restart_at(chunk.start);
        }
        self.buffer.push(chunk.start, chunk.samples);
        let mut packets = Vec::new();
        let oldest_needed = loop {
            if let Some(arrival) = self.arriving {
                let clock_ratio = 1.0 - arrival.cfo_cycles / self.carrier_cycles;
                let samples = (frame_samples(&arrival.header) as f64 * clock_ratio) as usize;
                if !self
                    .buffer
                    .holds(arrival.start_sample + WINDOW_START as i64, samples)
                {
                    break arrival.start_sample;
                }
                let symbols = self.demodulate(&arrival, clock_ratio);
                packets.extend(decode(arrival.header, &likelihood_ratios(symbols)));
                self.arriving = None;
                self.detector
                    .restart_at(arrival.start_sample + (samples - SYMBOL) as i64);
            }
            match self.detector.search(&self.buffer, self.buffer.end()) {
                Some(Finding::Downlink(arrival)) => self.arriving = Some(arrival),
                Some(_) => {}
                None => break self.detector.oldest_needed(),
            }
        };
        self.buffer.discard_before(oldest_needed);
        packets
    }

    /// The symbols after the header. `clock_ratio` is this device's samples per sample of the server.
    fn demodulate(&mut self, arrival: &PacketArrival, clock_ratio: f64) -> Vec<Row> {
        let span = Span {
            samples: &self.buffer,
            origin: arrival.start_sample + WINDOW_START as i64,
            used_antennas: 1,
            dc_offsets: self.detector.dc_offsets(),
            cfo_cycles: arrival.cfo_cycles,
        };
        let gain = span_gain(&span);
        let mut symbols = Vec::new();
        for index in 0..payload_symbols(&arrival.header) {
            let position = (PREAMBLE_SAMPLES + index * SYMBOL) as f64 * clock_ratio;
            // A window that starts early by a fraction of a sample sees a delay, which is a phase ramp.
            let delay = Row::ramp(-TAU * position.fract() as f32 / FFT_SIZE as f32);
            self.ofdm_demodulator.append(
                &span,
                position as usize,
                gain,
                Some(&delay),
                &mut symbols,
            );
        }
        symbols
    }
}

#[cfg(test)]
mod tests {
    use num_complex::Complex32;
    use rand::RngExt;

    use super::*;
    use crate::dsp::interpolator::interpolate;
    use crate::dsp::power_from_db;
    use crate::dsp::random::{complex_normal, seeded};
    use crate::receiver::sync::beacon::BeaconSync;
    use crate::waveform::downlink::modulate;
    use crate::waveform::ofdm::{AMPLITUDE, OfdmModulator, phasor, rotate};
    use crate::waveform::packet::{Topic, packets};

    const CARRIER_CYCLES: f64 = 2400.0;

    /// A random packet, and its frame as a device hears it whose oscillator is 40 ppm fast, with an echo.
    fn heard(bytes: usize, snr_db: f64, seed: u64) -> (Packet, Vec<Complex32>) {
        let mut rng = seeded(&[31, seed]);
        let message = Vec::from_iter((0..bytes).map(|_| rng.random::<u8>()));
        let packet = packets(Topic::Result, 9, &message).next().unwrap();
        let sent = modulate(&packet, &mut OfdmModulator::default());
        let path =
            |delay: f64| interpolate(&sent, -500.3 - delay, 1.0 / 1.00004, sent.len() + 1000);
        let noise = AMPLITUDE * (4.0 / 3.0 / power_from_db(snr_db)).sqrt() as f32;
        let mix = |(first, echo): (Complex32, Complex32)| {
            first * 0.95 + echo * Complex32::new(0.0, 0.3) + complex_normal(&mut rng) * noise
        };
        let mut samples = Vec::from_iter(path(0.0).into_iter().zip(path(1.5)).map(mix));
        rotate(&mut samples, 1, 0.2, -4e-5 * CARRIER_CYCLES);
        (packet, samples)
    }

    fn received(samples: &[Complex32]) -> Vec<Packet> {
        let mut receiver = DownlinkReceiver::new(CARRIER_CYCLES);
        let chunks = (0..).step_by(500).zip(samples.chunks(500));
        let listen =
            |(start, own): (i64, &[Complex32])| receiver.listen(Chunk::new(start, own.to_vec()));
        chunks.flat_map(listen).collect()
    }

    #[test]
    fn packets_of_any_size_arrive_at_nine_decibels_and_pass_for_no_beacon() {
        for (seed, bytes) in (0..).zip([1, 127, 128, 1000, 4096]) {
            let (packet, samples) = heard(bytes, 9.0, seed);
            assert_eq!(received(&samples), [packet]);
            assert!(
                BeaconSync::new(CARRIER_CYCLES)
                    .listen(Chunk::new(0, samples))
                    .is_none()
            );
        }
    }

    #[test]
    fn a_packet_outlasts_a_tone_and_bursts_that_are_stronger_than_it() {
        let mut rng = seeded(&[32]);
        let (packet, mut samples) = heard(3000, 20.0, 7);
        for (time, sample) in samples.iter_mut().enumerate() {
            *sample += phasor(0.1234 * time as f64) * 0.4 * AMPLITUDE;
            if time % 3000 >= 2700 {
                *sample += complex_normal(&mut rng) * 3.0 * AMPLITUDE;
            }
        }
        assert_eq!(received(&samples), [packet]);
    }

    #[test]
    fn a_frame_that_loses_its_second_half_gives_nothing() {
        let (_, mut samples) = heard(1000, 20.0, 8);
        let half = samples.len() * 2 / 5;
        samples[half..].fill(Complex32::ZERO);
        assert_eq!(received(&samples), []);
    }
}
