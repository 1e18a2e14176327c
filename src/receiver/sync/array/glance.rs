//! What the preamble shows of each antenna, given the frame that all of them found together.

use std::f64::consts::TAU;

use num_complex::Complex32;

use super::compare::{ECHO_SAMPLES, SYNC_SCATTER_CYCLES};
use crate::dsp::Row;
use crate::dsp::kernels::{correlate, energy};
use crate::dsp::sample_buffer::SampleBuffer;
use crate::dsp::simd::vectorized;
use crate::dsp::smoother::neighbour_products;
use crate::receiver::demodulation::ofdm_demodulator::{OfdmDemodulator, Span};
use crate::receiver::sync::events::Arrival;
use crate::receiver::sync::strip;
use crate::waveform::header::HEADER_SYMBOLS;
use crate::waveform::ofdm::{FFT_SIZE, SYMBOL, WINDOW_START};
use crate::waveform::preamble::{Link, SYNC_WINDOWS};

/// The smoothness is about 0.13 where there is no header. These are for an SNR of −6 dB, and of 5 dB.
const FAINT_SMOOTHNESS: f32 = 0.4;
const CLEAR_SMOOTHNESS: f32 = 0.9;
/// 250 Hz at 1 MS/s. The receiver follows less than this as it follows movement.
pub const MIN_OFFSET_CYCLES: f64 = 2.5e-4;

/// Where an antenna places a frame, in time and in frequency.
#[derive(Debug, Clone, Copy)]
pub struct Sighting {
    pub start_sample: i64,
    pub cfo_cycles: f64,
    pub is_mirrored: bool,
    /// Whether this antenna alone gave the header, and its CRC.
    pub is_read: bool,
}

impl Sighting {
    pub fn agrees_with(&self, other: &Self) -> bool {
        (self.start_sample - other.start_sample).abs() <= ECHO_SAMPLES
            && (self.cfo_cycles - other.cfo_cycles).abs() <= MIN_OFFSET_CYCLES
            && self.is_mirrored == other.is_mirrored
    }
}

/// One antenna's.
#[derive(Debug, Clone, Copy)]
pub struct Glance {
    sighting: Sighting,
    /// How well the phases of h(f + 1) · h(f)* agree, for the channel h that the header shows. NaN for a dead antenna.
    smoothness: f32,
    power: f32,
}

impl Glance {
    /// `None` if the header is not where the others have it.
    pub fn sighting(&self) -> Option<Sighting> {
        (self.smoothness > FAINT_SMOOTHNESS).then_some(self.sighting)
    }

    pub fn is_clear(&self) -> bool {
        self.smoothness > CLEAR_SMOOTHNESS
    }

    pub fn is_missing(&self) -> bool {
        self.smoothness <= FAINT_SMOOTHNESS
    }
}

/// Empty if `samples` lack the preamble.
pub fn glance(
    ofdm_demodulator: &mut OfdmDemodulator,
    samples: &SampleBuffer,
    dc_offsets: &[Complex32],
    arrival: &Arrival,
) -> Vec<Glance> {
    let span = Span {
        samples,
        origin: arrival.start_sample + WINDOW_START as i64,
        used_antennas: samples.antennas(),
        dc_offsets,
        cfo_cycles: arrival.cfo_cycles,
    };
    if !strip::is_held(samples, span.origin, SYNC_WINDOWS + HEADER_SYMBOLS) {
        return Vec::new();
    }
    let known = strip::channels(
        ofdm_demodulator,
        &span,
        &Link::Uplink.known_symbols(&arrival.header),
        strip::span_gain(&span),
    );
    let of_antenna = |antenna: usize| {
        let sync: [Row; SYNC_WINDOWS] = std::array::from_fn(|symbol| known.symbol(symbol)[antenna]);
        let turn = mean_phasor(correlate(&sync[1..], &sync[..SYNC_WINDOWS - 1]));
        // Without that turn, an offset of a few kilohertz would cancel the header's symbols.
        let per_symbol = Complex32::cis(turn.arg() * SYMBOL as f32 / FFT_SIZE as f32);
        let mut channel = [Row::ZERO];
        vectorized! {
            for symbol in known.symbols().skip(SYNC_WINDOWS) {
                channel[0] = channel[0] * per_symbol + symbol[antenna];
            }
        }
        let step = mean_phasor(neighbour_products(&channel));
        let delay_samples = -f64::from(step.arg()) / TAU * FFT_SIZE as f64;
        Glance {
            sighting: Sighting {
                start_sample: arrival.start_sample + delay_samples.round() as i64,
                cfo_cycles: arrival.cfo_cycles + f64::from(turn.arg()) / TAU / FFT_SIZE as f64,
                is_mirrored: false,
                is_read: false,
            },
            smoothness: step.norm(),
            power: energy(&sync).sum(),
        }
    };
    (0..known.antennas()).map(of_antenna).collect()
}

/// Every subcarrier that holds anything counts alike, so that a tone cannot outvote the others.
fn mean_phasor(row: Row) -> Complex32 {
    vectorized! {
        let sizes = row.power().map(f32::sqrt);
        (row * sizes.at_least(f32::MIN_POSITIVE).recip()).sum() / sizes.map(|size| f32::from(size > 0.0)).sum()
    }
}

/// A bit for each antenna that has the frame elsewhere than the clear ones, or not at all.
#[derive(Clone, Copy, Default)]
pub struct Oddities {
    pub any: u64,
    /// Those of them that no fade explains.
    pub gross: u64,
}

impl Oddities {
    pub fn of(glances: &[Glance]) -> Self {
        let mut oddities = Self::default();
        let mut clear = Vec::from_iter(glances.iter().filter(|own| own.is_clear()));
        clear.sort_by(|a, b| a.power.total_cmp(&b.power));
        let (Some(typical), Some(strongest)) = (clear.get(clear.len() / 2), clear.last()) else {
            return oddities;
        };
        for (antenna, own) in glances.iter().enumerate() {
            let is_far_off = (own.sighting.cfo_cycles - strongest.sighting.cfo_cycles).abs()
                > SYNC_SCATTER_CYCLES;
            let is_odd = own.is_missing()
                || is_far_off
                || (own.is_clear() && !own.sighting.agrees_with(&strongest.sighting));
            oddities.any |= u64::from(is_odd) << antenna;
            oddities.gross |= u64::from(is_odd && own.power > typical.power / 2.0) << antenna;
        }
        oddities
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::receiver::sync::preamble_detector::Finding;
    use crate::receiver::sync::test_air::{Air, CFO_CYCLES, START};

    #[test]
    fn each_antenna_shows_its_own_lag_and_carrier_and_a_mirrored_one_shows_none() {
        let air = Air::noise(4).with_frame(Link::Uplink, CFO_CYCLES);
        let [Finding::Preamble(arrival)] = air.detect(Link::Uplink)[..] else {
            panic!("no frame");
        };
        let glance_at = |air: &Air| {
            glance(
                &mut OfdmDemodulator::default(),
                &air.buffer(),
                &[],
                &arrival,
            )
        };
        assert_eq!(Oddities::of(&glance_at(&air)).any, 0);

        let glances = glance_at(&air.with_lag(1, 6).with_offset(2, 3.125e-3).with_mirrored(3));
        let [lagging, off] = [1, 2].map(|antenna| glances[antenna].sighting().unwrap());
        assert_eq!([lagging.start_sample, off.start_sample], [START + 6, START]);
        assert!(
            (off.cfo_cycles - CFO_CYCLES - 3.125e-3).abs() < 5e-5,
            "{off:?}"
        );
        assert!(glances[3].is_missing() && Oddities::of(&glances).gross.count_ones() == 3);
    }
}
