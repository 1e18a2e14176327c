//! Whole frames as arrays: what a device sends on the subcarriers, and the receiver on what an array got.

use std::sync::Arc;

use ndarray::{Array1, Array2, Array3, ArrayView1};
use num_complex::Complex32;

use crate::dsp::arrays::complex_array;
use crate::dsp::stage::Stage;
use crate::dsp::{CARRIERS, Row};
use crate::receiver::counts::{Counts, Decided};
use crate::receiver::demodulation::symbols::{FramePart, Opening, Symbols};
use crate::receiver::report::aggregator::Report;
use crate::receiver::sync::events::Event;
use crate::waveform::format::Header;
use crate::{Error, Result, Round, Settings};

/// What one device sends on the 48 subcarriers, at unit mean power.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct DeviceSymbols {
    /// The level that each slot's value was rounded to.
    pub levels: Array1<usize>,
    /// T × 48: a sequence drawn at random, by which the receiver finds the device's channel.
    pub training: Array2<Complex32>,
    /// Blocks × (1 + L) × 48: a pilot of ones, and then √L times each slot's codeword.
    pub blocks: Array3<Complex32>,
}

/// One device's symbols for a row of [`Settings::dimension`] values.
///
/// `seed` draws the rounding and the training, so give each device and each frame its own.
pub fn encode(settings: &Settings, values: ArrayView1<f64>, seed: u64) -> Result<DeviceSymbols> {
    let settings = settings.clone().checked()?;
    let format = settings.fixed_format()?;
    let row = values.to_vec();
    format
        .check_row(&row)
        .map_err(|cause| Error::setting(format!("the row {cause}")))?;
    let header = Header {
        round: 0,
        format,
        turnaround_samples: 0,
    };
    let (contribution, symbols) = settings.device(seed).encode(&header, row)?;
    let symbols: Vec<Row> = symbols.collect();
    let (training, blocks) = symbols.split_at(format.training_symbols);
    let shape = (format.blocks(), format.block_symbols(), CARRIERS);
    Ok(DeviceSymbols {
        levels: contribution.levels.into(),
        training: complex_array(training),
        blocks: Array3::from_shape_fn(shape, |(block, symbol, slot)| {
            blocks[block * format.block_symbols() + symbol].get(slot)
        }),
    })
}

/// Runs the receiver that `settings` choose, or your own, on all the blocks of one frame.
///
/// It gives each block's counts, or `None` where no device could be made out.
///
/// ```
/// use aircomp::Settings;
/// use aircomp::ndarray::{Array1, Axis, array};
/// use aircomp::stages::{self, Symbols};
///
/// // One device sends 48 values to one antenna, through a channel of 1 with no noise.
/// let mut settings = Settings::default();
/// settings.devices = 1;
/// let sent = stages::encode(&settings, Array1::linspace(0.0, 1.0, 48).view(), 7)?;
/// let training = sent.training.view().insert_axis(Axis(1));
/// let blocks = sent.blocks.view().insert_axis(Axis(2));
/// let frame = Symbols::from_arrays(&settings, training, blocks, array![0.0].view())?;
/// let counts = stages::decode(&settings, &frame)?.remove(0).expect("a device");
/// assert!(counts.is_trusted(&frame[0]) && counts.to_array()[(sent.levels[5], 5)] == 1.0);
/// # Ok::<(), aircomp::Error>(())
/// ```
pub fn decode(settings: &Settings, frame: &[Symbols]) -> Result<Vec<Option<Counts>>> {
    let parts = decide(&settings.clone().checked()?, frame)?;
    let counts = |part: FramePart<Decided>| match part {
        FramePart::Block(block) => Some(block.counts),
        _ => None,
    };
    Ok(parts.into_iter().filter_map(counts).collect())
}

/// As [`decode`], but gives the round as a run would: the means, their error bars, the status and its reason.
pub fn decode_round(settings: &Settings, frame: &[Symbols]) -> Result<Round> {
    let settings = settings.clone().checked()?;
    let reports = settings
        .aggregator()
        .process_all(decide(&settings, frame)?)?;
    let Some(Report::Round(mut round)) = reports.into_iter().last() else {
        return Err(Error::failure("the frame gave no round"));
    };
    // Only the sync measures these.
    round.start_sample = None;
    round.offset_hz = None;
    Ok(*round)
}

/// The frame's parts after the receiver, for checked `settings`.
fn decide(settings: &Settings, frame: &[Symbols]) -> Result<Vec<FramePart<Decided>>> {
    // The signature receiver tracks the channels from block to block.
    let is_whole = |opening: &&Arc<Opening>| {
        let is_in_place = |(index, block): (usize, &Symbols)| {
            block.index() == index && Arc::ptr_eq(block.opening(), opening)
        };
        frame.len() == opening.format().blocks() && frame.iter().enumerate().all(is_in_place)
    };
    let opening = frame
        .first()
        .map(Symbols::opening)
        .filter(is_whole)
        .ok_or_else(|| Error::setting("a receiver needs all the blocks of one frame, in order"))?;
    let mut parts = vec![FramePart::Opening(opening.clone())];
    parts.extend(frame.iter().cloned().map(FramePart::Block));
    let receiver = settings.receiver_factory()?();
    let decided = settings.format_check().then(receiver).process_all(parts)?;
    match decided.first() {
        Some(FramePart::Event(Event::Cut { reason, .. })) => Err(Error::setting(reason)),
        _ => Ok(decided),
    }
}

#[cfg(test)]
mod tests {
    use ndarray::{Array4, Axis, array};

    use super::*;
    use crate::cli::binding::Call;
    use crate::dsp::random::{complex_normal, seeded, within};
    use crate::flowgraph::stages::Receive;
    use crate::{Levels, Receiver, Status};

    /// Two blocks, of which the second is partly padding.
    const DIMENSION: usize = 60;

    fn settings() -> Settings {
        let mut settings = Settings::default();
        settings.dimension = Some(DIMENSION);
        settings
    }

    #[derive(Clone)]
    struct Frame {
        training: Array3<Complex32>,
        blocks: Array4<Complex32>,
        noise: Array1<f32>,
        /// The truth, Q × W.
        counts: Array2<f32>,
    }

    impl Frame {
        /// Ten devices on eight antennas, in flat Rayleigh fading. Each one's phase turns by up to `radians` a symbol.
        fn new(settings: &Settings, noise: f32, radians: f64, seed: u64) -> Self {
            let mut rng = seeded(&[seed]);
            let format = settings.fixed_format().unwrap();
            let mut draw = || complex_normal(&mut rng) * noise.sqrt();
            let mut frame = Self {
                training: Array3::from_shape_simple_fn((format.training_symbols, 8, 48), &mut draw),
                blocks: Array4::from_shape_simple_fn((2, 26, 8, 48), &mut draw),
                noise: Array1::from_elem(8, noise),
                counts: Array2::zeros((32, DIMENSION)),
            };
            for device in 0..10 {
                let values =
                    Array1::from_shape_simple_fn(DIMENSION, || 0.5 + within(&mut rng, 0.5));
                let sent = encode(settings, values.view(), device).unwrap();
                let gains = Array1::from_shape_simple_fn(8, || complex_normal(&mut rng));
                let turn = within(&mut rng, radians) as f32;
                let channel = |antenna: usize, time: usize| {
                    gains[antenna] * Complex32::cis(turn * time as f32)
                };
                for ((symbol, antenna, slot), value) in frame.training.indexed_iter_mut() {
                    *value += channel(antenna, symbol) * sent.training[(symbol, slot)];
                }
                for ((block, symbol, antenna, slot), value) in frame.blocks.indexed_iter_mut() {
                    let time = format.training_symbols + 26 * block + symbol;
                    *value += channel(antenna, time) * sent.blocks[(block, symbol, slot)];
                }
                for (slot, &level) in sent.levels.iter().enumerate() {
                    frame.counts[(level, slot)] += 1.0;
                }
            }
            frame
        }

        fn clear() -> Self {
            Self::new(&settings(), 0.1, 0.0, 1)
        }

        fn symbols(&self, settings: &Settings) -> Result<Vec<Symbols>> {
            Symbols::from_arrays(
                settings,
                self.training.view(),
                self.blocks.view(),
                self.noise.view(),
            )
        }

        /// Whether every count is right, and whether every block is trusted.
        fn outcome(&self, settings: &Settings) -> (bool, bool) {
            let symbols = self.symbols(settings).unwrap();
            let decoded: Option<Vec<Counts>> =
                decode(settings, &symbols).unwrap().into_iter().collect();
            let Some(decoded) = decoded else {
                return (false, false);
            };
            let arrays: Vec<_> = decoded.iter().map(Counts::to_array).collect();
            let is_right = |((level, slot), &count): ((usize, usize), &f32)| {
                arrays[slot / 48][(level, slot % 48)] == count
            };
            (
                self.counts.indexed_iter().all(is_right),
                decoded
                    .iter()
                    .zip(&symbols)
                    .all(|(counts, block)| counts.is_trusted(block)),
            )
        }
    }

    #[test]
    fn ten_devices_on_eight_antennas_are_counted_exactly() {
        let frame = Frame::clear();
        assert_eq!(frame.outcome(&settings()), (true, true));

        let symbols = frame.symbols(&settings()).unwrap();
        let opening = symbols[1].opening();
        assert_eq!(symbols[1].to_array(), frame.blocks.index_axis(Axis(0), 1));
        assert_eq!(opening.training(), Some(frame.training));
        assert_eq!(opening.noise(), frame.noise);
        assert_eq!(opening.max_devices(), 10);

        let counts = decode(&settings(), &symbols).unwrap().remove(0).unwrap();
        assert_eq!((counts.receiver(), counts.devices()), ("signature", 10));
        assert!(counts.risk().len() == 48 && counts.risk().sum() < 0.01);
    }

    #[test]
    fn carrier_offsets_no_noise_any_scale_and_a_dead_antenna_are_no_misfit() {
        // 0.1 radians a symbol are 200 Hz.
        assert_eq!(
            Frame::new(&settings(), 0.1, 0.1, 2).outcome(&settings()),
            (true, true)
        );
        assert_eq!(
            Frame::new(&settings(), 0.0, 0.0, 3).outcome(&settings()),
            (true, true)
        );
        for gain in [1e-15, 0.011, 9.0, 1e15] {
            let mut frame = Frame::clear();
            frame.training.mapv_inplace(|value| value * gain);
            frame.blocks.mapv_inplace(|value| value * gain);
            frame.noise *= gain * gain;
            assert_eq!(frame.outcome(&settings()), (true, true), "{gain}");
        }
        let mut frame = Frame::clear();
        frame
            .training
            .index_axis_mut(Axis(1), 3)
            .fill(Complex32::ZERO);
        frame
            .blocks
            .index_axis_mut(Axis(2), 3)
            .fill(Complex32::ZERO);
        assert_eq!(
            frame.symbols(&settings()).unwrap()[0].opening().antennas(),
            7
        );
        assert_eq!(frame.outcome(&settings()), (true, true));
    }

    #[test]
    fn wrong_counts_are_not_trusted_even_if_the_noise_is_misstated() {
        for stated in [100.0, 10.0, 0.0] {
            let mut frame = Frame::new(&settings(), 100.0, 0.0, 4);
            frame.noise.fill(stated);
            assert_eq!(frame.outcome(&settings()), (false, false), "{stated}");
        }
    }

    #[test]
    fn another_frames_training_and_more_devices_than_k_are_not_trusted() {
        let mut frame = Frame::clear();
        let mut fewer = settings();
        fewer.devices = 9;
        assert!(!frame.outcome(&fewer).1);
        frame.training = Frame::new(&settings(), 0.1, 0.0, 5).training;
        assert!(!frame.outcome(&settings()).1);
    }

    #[test]
    fn the_settings_choose_the_receiver_and_training_may_be_absent() {
        let mut settings = settings();
        settings.receiver = Receiver::Constrained;
        settings.training_symbols = Some(0);
        let symbols = Frame::new(&settings, 0.1, 0.0, 6)
            .symbols(&settings)
            .unwrap();
        let counts = decode(&settings, &symbols).unwrap().remove(0).unwrap();
        assert!(symbols[0].opening().training().is_none());
        assert!(counts.receiver() == "constrained" && !counts.is_trusted(&symbols[0]));
    }

    #[test]
    fn wrong_shapes_and_values_are_errors() {
        let error = |change: fn(&mut Frame)| {
            let mut frame = Frame::clear();
            change(&mut frame);
            frame.symbols(&settings()).err().unwrap().to_string()
        };
        let no_antennas = |frame: &mut Frame| {
            frame.training = Array3::zeros((24, 0, 48));
            frame.blocks = Array4::zeros((2, 26, 0, 48));
            frame.noise = Array1::zeros(0);
        };
        let zeros = |frame: &mut Frame| {
            frame.training.fill(Complex32::ZERO);
            frame.blocks.fill(Complex32::ZERO);
        };
        for (message, words) in [
            (
                error(|frame| frame.training.swap_axes(0, 1)),
                "must be [24, 8, 48]",
            ),
            (
                error(|frame| frame.blocks = Array4::zeros((0, 26, 8, 48))),
                "must be [2, 26, 8, 48]",
            ),
            (error(|frame| frame.noise = array![0.1]), "must be [8]"),
            (error(no_antennas), "antennas (M) is 0"),
            (
                error(|frame| frame.blocks[(1, 2, 3, 4)].im = f32::NAN),
                "antenna 3 has a symbol",
            ),
            (
                error(|frame| frame.training[(1, 2, 3)].re = f32::INFINITY),
                "antenna 2 has a symbol",
            ),
            (
                error(|frame| frame.noise[5] = -10.0),
                "antenna 5 has a noise of -10",
            ),
            (
                error(|frame| frame.noise[5] = f32::NAN),
                "antenna 5 has a noise of NaN",
            ),
            (error(|frame| frame.noise[5] = 1e3), "a power of only"),
            (error(zeros), "all zero"),
        ] {
            assert!(message.contains(words), "{message}");
        }
        assert!(encode(&settings(), Array1::zeros(48).view(), 0).is_err());
        assert!(
            encode(
                &settings(),
                Array1::from_elem(DIMENSION, f64::NAN).view(),
                0
            )
            .is_err()
        );
    }

    #[test]
    fn only_a_whole_frame_in_the_settings_format_is_decoded() {
        let symbols = Frame::clear().symbols(&settings()).unwrap();
        let other = Frame::clear().symbols(&settings()).unwrap();
        let reversed = [symbols[1].clone(), symbols[0].clone()];
        let mixed = [symbols[0].clone(), other[1].clone()];
        for frame in [&[], &symbols[..1], &reversed, &mixed] {
            assert!(decode(&settings(), frame).is_err());
        }
        let mut settings = settings();
        settings.levels = Some(Levels::Fixed(16));
        let error = decode_round(&settings, &symbols).unwrap_err();
        assert!(error.to_string().contains("levels 32, not 16"));
    }

    #[test]
    fn a_silent_part_or_a_huge_entry_is_never_ok() {
        let changes: [fn(&mut Frame); 3] = [
            |frame| frame.training.fill(Complex32::ZERO),
            |frame| frame.blocks.fill(Complex32::ZERO),
            |frame| frame.blocks[(0, 0, 0, 0)].re = f32::MAX,
        ];
        for change in changes {
            let mut frame = Frame::clear();
            change(&mut frame);
            let symbols = frame.symbols(&settings()).unwrap();
            let round = decode_round(&settings(), &symbols);
            assert!(!round.is_ok_and(|round| round.status == Status::Ok));
        }
    }

    #[test]
    fn a_receiver_of_ones_own_is_told_the_k_of_the_run() {
        struct AllOnZero(Option<Arc<Opening>>);

        impl Receive for AllOnZero {
            fn prepare(&mut self, opening: &Arc<Opening>) {
                self.0 = Some(opening.clone());
            }

            fn decode(&mut self, block: &Symbols) -> Result<Option<Counts>> {
                assert!(Arc::ptr_eq(self.0.as_ref().unwrap(), block.opening()));
                let devices = block.opening().max_devices();
                let mut counts = Array2::zeros((32, 48));
                counts.row_mut(0).fill(devices as f32);
                Counts::new("own", counts.view(), devices, Array1::zeros(48).view()).map(Some)
            }
        }

        let mut settings = settings();
        settings.devices = 7;
        let symbols = Frame::clear().symbols(&settings).unwrap();
        settings.use_receiver(|| AllOnZero(None));
        assert_eq!(decode_round(&settings, &symbols).unwrap().devices, 7);
    }

    #[test]
    fn python_gets_a_round_with_its_counts_from_one_noise_power() {
        let call = Call {
            keys: vec![("dimension".into(), DIMENSION.into())],
            ..Call::default()
        };
        let round = |frame: &Frame, noise: f32| {
            let outcome = call.decode(
                frame.training.view(),
                frame.blocks.view(),
                array![noise].view(),
            );
            outcome.unwrap().round
        };
        let frame = Frame::clear();
        let clear = round(&frame, 0.1);
        assert_eq!((clear.status, clear.devices), (Status::Ok, 10));
        assert_eq!(clear.stages.unwrap().counts, frame.counts);
        let noisy = round(&Frame::new(&settings(), 100.0, 0.0, 4), 100.0);
        assert!(noisy.status != Status::Ok && noisy.reason.is_some());
        assert_eq!(
            call.encode(&[1.0; DIMENSION]).unwrap().levels,
            Array1::from_elem(DIMENSION, 31)
        );
    }
}
