//! A device's sync: from the beacons that it hears to the time and the frequency at which to send.

use std::f64::consts::TAU;

use super::events::Arrival;
use super::networks::{Follow, Networks};
use super::preamble_detector::{Finding, PreambleDetector};
use super::strip;
use crate::Result;
use crate::dsp::Row;
use crate::dsp::sample_buffer::SampleBuffer;
use crate::dsp::smoother::neighbour_products;
use crate::dsp::stage::Stage;
use crate::dsp::stream::Chunk;
use crate::receiver::demodulation::ofdm_demodulator::{OfdmDemodulator, Span};
use crate::waveform::beacon::{BEACON_SAMPLES, Grant, Lock, references};
use crate::waveform::ofdm::{FFT_SIZE, SYMBOL, WINDOW_START};
use crate::waveform::preamble::Link;

/// A device's receiver: it finds beacons, and turns them into grants.
pub struct BeaconSync {
    buffer: SampleBuffer,
    detector: PreambleDetector,
    ofdm_demodulator: OfdmDemodulator,
    /// A beacon whose header has been read, but whose end has not yet come.
    arriving: Option<Arrival>,
    /// The carrier over the sample rate. One oscillator drives both, so the CFO gives the sample clock offset.
    carrier_cycles: f64,
    networks: Networks,
}

impl BeaconSync {
    pub fn new(carrier_cycles: f64) -> Self {
        Self::following(Follow::First, carrier_cycles)
    }

    pub fn following(follow: Follow, carrier_cycles: f64) -> Self {
        Self {
            networks: Networks::new(follow),
            buffer: SampleBuffer::new(1),
            detector: PreambleDetector::new(Link::Beacon),
            ofdm_demodulator: OfdmDemodulator::default(),
            arriving: None,
            carrier_cycles,
        }
    }

    /// Refines time and frequency over the whole beacon, once it is there.
    fn lock(&mut self, arrival: Arrival) -> Option<Lock> {
        let sent: Vec<Row> = Link::Beacon
            .known_symbols(&arrival.header)
            .into_iter()
            .chain(references())
            .collect();
        let origin = arrival.start_sample + WINDOW_START as i64;
        let dc_offsets = self.detector.dc_offsets();
        let span = Span {
            samples: &self.buffer,
            origin,
            used_antennas: 1,
            dc_offsets,
            cfo_cycles: arrival.cfo_cycles,
        };
        let stripped = strip::is_held(&self.buffer, origin, sent.len())
            .then(|| strip::strip_and_whiten(&mut self.ofdm_demodulator, &span, &sent))?;
        let cfo_cycles = arrival.cfo_cycles + strip::residual_cfo(&stripped);
        // A delay of τ samples turns the phase by −2πτ/64 from one subcarrier to the next.
        let slope = neighbour_products(&stripped.mean_of_first(sent.len()))
            .sum()
            .arg();
        // A device whose oscillator is fast hears the beacon low, and counts more samples than the server.
        let clock_ratio = 1.0 - cfo_cycles / self.carrier_cycles;
        let half = BEACON_SAMPLES as f64 / 2.0;
        let centre = arrival.start_sample as f64 + half - f64::from(slope) / TAU * FFT_SIZE as f64;
        Some(Lock {
            start_sample: centre + (arrival.header.turnaround_samples as f64 - half) * clock_ratio,
            cfo_cycles,
            clock_ratio,
        })
    }

    /// The grant of the newest beacon that ends in `chunk`.
    pub fn listen(&mut self, chunk: Chunk) -> Option<Grant> {
        if chunk.start != self.buffer.end() {
            self.arriving = None;
            self.detector.restart_at(chunk.start);
        }
        self.buffer.push(chunk.start, chunk.samples);
        let mut grant = None;
        let oldest_needed = loop {
            if let Some(arrival) = self.arriving {
                let Some(lock) = self.lock(arrival) else {
                    break arrival.start_sample;
                };
                grant = Some(Grant {
                    header: arrival.header,
                    lock,
                });
                self.arriving = None;
                self.detector
                    .restart_at(arrival.start_sample + (BEACON_SAMPLES - SYMBOL) as i64);
            }
            match self.detector.search(&self.buffer, self.buffer.end()) {
                Some(Finding::Preamble(mut arrival) | Finding::Beacon(mut arrival)) => {
                    // A poll names its model, which does for it what an id does.
                    let is_ours = arrival.header.format.alphabet.is_model()
                        || self
                            .networks
                            .admit(&mut arrival.header, arrival.start_sample);
                    self.arriving = is_ours.then_some(arrival);
                }
                Some(Finding::Downlink(_)) => {}
                Some(Finding::Unreadable(why)) => {
                    tracing::debug!("a beacon was unreadable: {why:?}")
                }
                None => break self.detector.oldest_needed(),
            }
        };
        self.buffer.discard_before(oldest_needed);
        grant
    }
}

impl Stage for BeaconSync {
    type Input = Chunk;
    type Output = Option<Grant>;

    fn process(&mut self, chunk: Chunk, output: &mut Vec<Option<Grant>>) -> Result<()> {
        output.push(self.listen(chunk));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::interpolator::interpolate;
    use crate::dsp::random::{complex_normal, seeded};
    use crate::waveform::beacon::{BeaconModulator, Slot};
    use crate::waveform::format::tests::header;
    use crate::waveform::ofdm::rotate;

    #[test]
    fn a_device_locks_to_a_noisy_beacon_on_another_carrier_and_clock() {
        let mut rng = seeded(&[30]);
        let carrier_cycles = 2400.0;
        let header = header(7, 20_480);
        let beacon = BeaconModulator::default().beacon(Slot {
            header,
            start_sample: 0,
        });
        for ppm in [-45.0, 0.0, 12.0] {
            let ratio = 1.0 + ppm * 1e-6;
            let cfo_cycles = -ppm * 1e-6 * carrier_cycles;
            let mut heard = interpolate(&beacon.samples, -500.3, 1.0 / ratio, 2500);
            rotate(&mut heard, 1, 0.2, cfo_cycles);
            heard
                .iter_mut()
                .for_each(|sample| *sample += complex_normal(&mut rng) * 0.02);
            let Grant { header: read, lock } = BeaconSync::new(carrier_cycles)
                .listen(Chunk::new(0, heard))
                .unwrap();
            assert!(
                read == header && (lock.cfo_cycles - cfo_cycles).abs() < 1e-5,
                "{lock:?}"
            );
            assert!(
                (lock.start_sample - (500.3 + 20_480.0) * ratio).abs() < 0.1,
                "{lock:?}"
            );
        }
    }
}
