//! The policy of `auto`: the signature receiver where it finds devices, and else the others in turn.

use std::sync::Arc;

use super::blind_mmse::BlindMmse;
use super::counts::Counts;
use super::demodulation::symbols::{Opening, PerFrame, Symbols};
use super::energy::Energy;
use super::paper::PaperReceiver;
use super::paper::detect::Constrained;
use super::receive::Receive;
use super::settings::ReceiverSettings;
use super::signature::SignatureReceiver;
use super::trust::verdict::Membership;
use crate::Result;
use crate::waveform::format::is_crowd;

/// Past this, inverting the M × M covariance takes too long for a fallback.
const MAX_MMSE_ANTENNAS: usize = 256;

pub struct Auto {
    signature: SignatureReceiver,
    paper: PaperReceiver,
    mmse: BlindMmse,
    energy: Energy,
    /// The number of devices, if the frame's first block went to the energy receiver. The rest then go there at once.
    crowd: PerFrame<Option<usize>>,
    max_devices: usize,
}

impl Auto {
    pub fn new(settings: &ReceiverSettings) -> Self {
        Self {
            signature: SignatureReceiver::new(settings),
            paper: PaperReceiver::new("constrained", Constrained::default(), settings),
            mmse: BlindMmse::new(settings),
            energy: Energy::new(settings),
            crowd: PerFrame::default(),
            max_devices: settings.devices,
        }
    }

    /// The energy receiver's answer, unless the signature receiver's is expected to be nearer the truth.
    ///
    /// The first block decides. A later one that can no longer be separated may have lost a device, and
    /// the energy receiver would not see that.
    fn by_energy(&mut self, block: &Symbols, separated: Option<&Counts>) -> Option<Counts> {
        let is_suited = (block.context.index == 0 || separated.is_none())
            && is_crowd(self.max_devices, block.opening().antennas())
            && Energy::can_decode(block.context.format().codebook);
        let devices = separated
            .filter(|counts| counts.verdict.membership == Membership::Counted)
            .map_or(self.max_devices, |counts| counts.devices);
        let expected_error = |counts: &Counts| {
            // In proportion to the mean's MSE. A device that is left out costs half of one on a random level.
            (counts.verdict.loss.variance.mean()
                + 0.5 * devices.saturating_sub(counts.devices) as f32)
                / counts.devices.pow(2) as f32
        };
        let counts = is_suited
            .then(|| self.energy.decode_for(block, devices))
            .flatten();
        let counts = counts.filter(|counts| {
            separated.is_none_or(|separated| expected_error(counts) < expected_error(separated))
        })?;
        *self.crowd.get(block.opening(), || None) = Some(devices);
        Some(counts)
    }
}

impl Receive for Auto {
    fn prepare(&mut self, opening: &Arc<Opening>) {
        self.signature.prepare(opening);
    }

    fn decode(&mut self, block: &Symbols) -> Result<Option<Counts>> {
        if let Some(devices) = *self.crowd.get(block.opening(), || None) {
            return Ok(self.energy.decode_for(block, devices));
        }
        let separated = self.signature.decode(block)?;
        let is_settled = |counts: &Option<Counts>| {
            counts
                .as_ref()
                .is_some_and(|own| own.is_settled(&block.context))
        };
        // No other receiver tells which device sent what, or knows its key.
        let format = block.context.format();
        if is_settled(&separated) || format.alphabet.is_model() || format.is_keyed {
            return Ok(separated);
        }
        if separated.is_some() {
            return Ok(self.by_energy(block, separated.as_ref()).or(separated));
        }
        let combined = self.paper.decode(block)?;
        if is_settled(&combined) {
            return Ok(combined);
        }
        let can_equalize =
            (self.max_devices + 1..=MAX_MMSE_ANTENNAS).contains(&block.opening().antennas());
        let equalized = can_equalize
            .then(|| self.mmse.decode(block))
            .transpose()?
            .flatten();
        if is_settled(&equalized) {
            return Ok(equalized);
        }
        // Where none passes, they are preferred in this order, the most accurate first.
        Ok(self.by_energy(block, None).or(equalized).or(combined))
    }
}

#[cfg(test)]
mod tests {
    use num_complex::Complex32;
    use rand::RngExt;

    use super::*;
    use crate::Settings;
    use crate::air::paths::Paths;
    use crate::air::symbol_level;
    use crate::dsp::random::seeded;
    use crate::dsp::{CARRIERS, Lanes, Row, power_from_db};
    use crate::receiver::demodulation::symbols::FramePart;
    use crate::receiver::device_count::DeviceCount;
    use crate::waveform::codebook::{Codebook, Codewords};
    use crate::waveform::format::Header;
    use crate::waveform::training::Sequence;

    fn settings(devices: usize, antennas: usize, training_symbols: usize) -> Settings {
        let mut settings = Settings::default();
        settings.devices = devices;
        settings.antennas = antennas;
        settings.training_symbols = Some(training_symbols);
        settings
    }

    /// The first block of a frame from devices of these powers, and its true counts.
    fn frame(settings: &Settings, powers_db: &[f64]) -> (Symbols, Vec<Lanes>) {
        let (mut blocks, truth) = blocks(settings, powers_db, 1);
        (blocks.remove(0), truth)
    }

    /// All blocks carry the same levels. `seed` draws the channels.
    fn blocks(settings: &Settings, powers_db: &[f64], seed: u64) -> (Vec<Symbols>, Vec<Lanes>) {
        let format = settings.fixed_format().unwrap();
        let codebook = Codebook::of(format.codebook);
        let mut scene = settings.scene(seed);
        scene.senders = powers_db.len();
        let mut paths = Paths::draw(&scene, 0);
        for (mut gains, &power_db) in paths.gains.rows_mut().into_iter().zip(powers_db) {
            gains.mapv_inplace(|gain| gain * power_from_db(power_db).sqrt() as f32);
        }
        let mut rng = seeded(&[71]);
        let mut truth = vec![Lanes::ZERO; codebook.levels()];
        let device = |_| {
            let mut chosen = vec![Lanes::ZERO; codebook.levels()];
            for slot in 0..CARRIERS {
                let level = rng.random_range(0..codebook.levels());
                chosen[level][slot] = (codebook.length() as f32).sqrt();
                truth[level][slot] += 1.0;
            }
            let training = Sequence::draw(&mut rng).symbols(format.training_symbols);
            let pilot = vec![Row::splat(Complex32::ONE)];
            let block = [pilot, codebook.synthesize(&chosen)].concat();
            [training, block.repeat(format.blocks())].concat()
        };
        let sent: Vec<Vec<Row>> = powers_db.iter().map(device).collect();
        let header = Header {
            round: 0,
            format,
            turnaround_samples: 0,
        };
        let parts = symbol_level::frame_parts(&scene, &paths, header, &sent, settings.devices);
        let blocks = parts.into_iter().filter_map(|part| match part {
            FramePart::Block(block) => Some(block),
            _ => None,
        });
        (blocks.collect(), truth)
    }

    fn auto(settings: &Settings) -> Auto {
        Auto::new(&settings.receiver_settings().unwrap())
    }

    fn assert_answered_by(receiver: &str, settings: &Settings, powers_db: &[f64]) {
        let (block, truth) = frame(settings, powers_db);
        let counts = auto(settings).decode(&block).unwrap().unwrap();
        assert_eq!(
            (counts.receiver, counts.devices),
            (receiver, powers_db.len())
        );
        assert!(counts.is_settled(&block.context));
        assert!(counts.counts == truth);
    }

    #[test]
    fn with_training_the_signature_receiver_answers_on_any_array() {
        assert_answered_by("signature", &settings(3, 2, 24), &[0.0; 3]);
        assert_answered_by("signature", &settings(3, 64, 24), &[0.0; 2]);
    }

    #[test]
    fn a_block_beyond_doubt_allocates_only_its_answer() {
        let mut settings = settings(10, 8, 24);
        settings.dimension = Some(4 * CARRIERS);
        let (blocks, _) = blocks(&settings, &[0.0; 4], 1);
        let mut auto = auto(&settings);
        for block in &blocks[..2] {
            auto.decode(block).unwrap();
        }
        for block in &blocks[2..] {
            let allocations = allocation_counter::measure(|| drop(auto.decode(block).unwrap()));
            // Its counts, its marks and its decisions.
            assert!(allocations.count_total <= 3, "{allocations:?}");
        }
    }

    #[test]
    fn the_rank_of_the_training_counts_the_devices() {
        let (block, _) = frame(&settings(10, 16, 24), &[3.0, 0.0, 0.0, -3.0]);
        let count = DeviceCount::from_rank(block.opening(), 10);
        assert_eq!((count.heard, count.is_complete), (4, true));
    }

    #[test]
    fn without_training_the_papers_combiner_answers_on_a_large_array() {
        assert_answered_by("constrained", &settings(3, 256, 0), &[0.0; 3]);
    }

    #[test]
    fn without_training_unequal_powers_go_to_the_blind_mmse_combiner() {
        assert_answered_by("blind-mmse", &settings(3, 16, 0), &[3.0, 0.0, -3.0]);
    }

    #[test]
    fn a_crowd_goes_to_the_energy_receiver_for_that_frame_only() {
        let mut crowd = settings(40, 4, 0);
        crowd.codewords = Some(Codewords::Dft);
        crowd.preamble_length = Some(32);
        let mut auto = auto(&crowd);
        let (block, _) = frame(&crowd, &[0.0; 40]);
        let counts = auto.decode(&block).unwrap().unwrap();
        assert_eq!((counts.receiver, counts.devices), ("energy", 40));
        assert_eq!(counts.verdict.membership, Membership::Assumed);
        assert!(!counts.is_settled(&block.context));
        assert_eq!(*auto.crowd.get(block.opening(), || None), Some(40));

        crowd.training_symbols = Some(24);
        crowd.snr_db = 30.0;
        let (block, _) = frame(&crowd, &[0.0; 2]);
        let counts = auto.decode(&block).unwrap().unwrap();
        assert_eq!((counts.receiver, counts.devices), ("signature", 2));
    }

    #[test]
    fn a_crowd_whose_channels_jump_is_not_passed_to_the_energy_receiver() {
        let mut crowd = settings(17, 4, 24);
        crowd.codewords = Some(Codewords::Dft);
        crowd.preamble_length = Some(32);
        crowd.dimension = Some(2 * CARRIERS);
        crowd.snr_db = 30.0;
        let (first, _) = frame(&crowd, &[0.0; 17]);
        let mut second = blocks(&crowd, &[0.0; 17], 2).0.remove(1);
        second.context.opening = first.opening().clone();

        let mut auto = auto(&crowd);
        assert_eq!(auto.decode(&first).unwrap().unwrap().receiver, "signature");
        let counts = auto.decode(&second).unwrap().unwrap();
        assert_eq!(counts.receiver, "signature");
        assert!(!counts.is_settled(&second.context));
    }
}
