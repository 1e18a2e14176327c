//! A frame as OFDM symbols: what the demodulator gives and a receiver takes.

use std::sync::{Arc, OnceLock};

use ndarray::{Array1, Array3};
use num_complex::Complex32;

use crate::dsp::arrays::grid_array;
use crate::dsp::{Grid, mean};
use crate::receiver::noise::levels::{MAX_SNR, NoiseEstimate};
use crate::receiver::noise::prefix::PrefixNoise;
use crate::receiver::noise::tones::Tone;
use crate::receiver::sync::events::{Arrival, Event};
use crate::waveform::codebook::Codebook;
use crate::waveform::format::{ALLOWED_DEVICES, Format, Header};

/// A frame passes through the receiver in parts, its opening and then each block, so that memory does not
/// grow with W. `B` is a block after some step: demodulated, estimated, combined or decided.
#[derive(Clone)]
pub enum FramePart<B> {
    Opening(Arc<Opening>),
    Block(B),
    Event(Event),
}

/// Clipping and interference, as measured on the samples of an opening or a block before the FFT.
#[derive(Debug, Clone, Default)]
pub struct Symptoms {
    pub clipping: bool,
    pub prefix: PrefixNoise,
    /// The tones that were cancelled. Frequencies are relative to the frame's carrier, and powers to its symbols.
    pub tones: Vec<Tone>,
}

/// Symbols before and after spatial nulling of strong interferers. Without any, both share one grid.
#[derive(Clone)]
pub struct Received {
    /// For the signature receiver, which whitens the interference itself.
    pub raw: Arc<Grid>,
    /// For all other receivers.
    pub nulled: Arc<Grid>,
}

fn nulled(mut grid: Arc<Grid>, prefixes: &[&PrefixNoise]) -> Arc<Grid> {
    for prefix in prefixes
        .iter()
        .filter(|prefix| prefix.has_strong_interferer())
    {
        prefix.null(Arc::make_mut(&mut grid));
    }
    grid
}

impl Received {
    fn new(raw: Grid, prefixes: &[&PrefixNoise]) -> Self {
        let raw = Arc::new(raw);
        Self {
            nulled: nulled(raw.clone(), prefixes),
            raw,
        }
    }

    fn without(self, dead_antennas: &[usize]) -> Self {
        if dead_antennas.is_empty() {
            return self;
        }
        let [raw, nulled] = [self.raw, self.nulled]
            .map(|grid| Arc::new(Arc::unwrap_or_clone(grid).without(dead_antennas)));
        Self { raw, nulled }
    }
}

/// The start of a frame: its sync, header and training. Dead antennas have been left out of it, and of its blocks.
#[derive(Clone)]
pub struct Opening {
    pub(crate) arrival: Arrival,
    pub(crate) symptoms: Symptoms,
    /// Sync and header symbols with their modulation removed: each is h̄, the sum of the channels, plus noise.
    pub(crate) known: Received,
    /// A frame given as arrays has none, and `known` is then its first pilot.
    pub(crate) has_header: bool,
    pub(crate) training: Option<Received>,
    /// Noise power on each live antenna.
    pub(crate) noise: Vec<f32>,
    /// All devices' power over the noise, per antenna and subcarrier.
    pub(crate) snr: f32,
    pub(crate) dead_antennas: Vec<usize>,
    /// K. The header does not carry it, so it is the largest allowed until the settings narrow it.
    pub(crate) max_devices: usize,
}

impl Opening {
    pub(crate) fn new(
        arrival: Arrival,
        mut symptoms: Symptoms,
        known: Grid,
        training: Option<Grid>,
    ) -> Self {
        let known = Received::new(known, &[&symptoms.prefix]);
        let training = training.map(|grid| Received::new(grid, &[&symptoms.prefix]));
        let nulled_training = training.as_ref().map(|training| &*training.nulled);
        let NoiseEstimate {
            noise,
            snr,
            dead_antennas,
        } = NoiseEstimate::new(
            &known.nulled,
            nulled_training,
            symptoms.prefix.floor_if_nulled(),
        );
        symptoms.prefix = symptoms.prefix.without(&dead_antennas);
        Self {
            arrival,
            symptoms,
            known: known.without(&dead_antennas),
            has_header: true,
            training: training.map(|training| training.without(&dead_antennas)),
            noise,
            snr,
            dead_antennas,
            max_devices: *ALLOWED_DEVICES.end(),
        }
    }

    /// For a frame that comes without sync and header, so that its `noise` is stated rather than measured.
    /// `pilot` is the first block's. The arguments have the live antennas only.
    pub(crate) fn without_header(
        format: Format,
        training: Option<Grid>,
        pilot: Grid,
        noise: Vec<f32>,
    ) -> Self {
        let power = training.as_ref().unwrap_or(&pilot).mean_power();
        let header = Header {
            round: 0,
            format,
            turnaround_samples: 0,
        };
        Self {
            arrival: Arrival {
                header,
                start_sample: 0,
                lateness_samples: 0,
                cfo_cycles: 0.0,
            },
            symptoms: Symptoms::default(),
            known: Received::new(pilot, &[]),
            has_header: false,
            training: training.map(|grid| Received::new(grid, &[])),
            snr: (power / mean(&noise) - 1.0).max(MAX_SNR.recip()),
            noise,
            dead_antennas: Vec::new(),
            max_devices: *ALLOWED_DEVICES.end(),
        }
    }

    pub(crate) fn nulled_training(&self) -> Option<&Grid> {
        self.training.as_ref().map(|training| &*training.nulled)
    }

    pub(crate) fn format(&self) -> Format {
        self.arrival.header.format
    }

    /// The noise power, averaged over the antennas.
    pub(crate) fn mean_noise(&self) -> f32 {
        self.noise.iter().sum::<f32>() / self.noise.len() as f32
    }

    /// The live antennas: the paper's M.
    pub fn antennas(&self) -> usize {
        self.noise.len()
    }

    /// The most devices that may send: the paper's K, from [`Settings::devices`](crate::Settings::devices).
    pub fn max_devices(&self) -> usize {
        self.max_devices
    }

    /// The noise power on each antenna, as measured in the sync and the header, or as given to [`Symbols::from_arrays`].
    pub fn noise(&self) -> Array1<f32> {
        self.noise.clone().into()
    }

    /// The training, T × M × 48, if the frame has any.
    pub fn training(&self) -> Option<Array3<Complex32>> {
        self.nulled_training().map(grid_array)
    }

    /// Builds the codebook that the frame's header names.
    pub fn codebook(&self) -> Codebook {
        Codebook::of(self.format().codebook)
    }
}

/// Which block of which frame.
#[derive(Clone)]
pub struct BlockContext {
    pub opening: Arc<Opening>,
    pub index: usize,
    pub symptoms: Arc<Symptoms>,
}

impl BlockContext {
    pub fn format(&self) -> Format {
        self.opening.format()
    }

    /// How many subcarriers carry values rather than padding.
    pub fn slots(&self) -> usize {
        self.format().slots_in_block(self.index)
    }

    /// The index of the block's pilot, counted from the first symbol after the header.
    pub fn first_symbol(&self) -> usize {
        self.format().training_symbols + self.index * self.format().block_symbols()
    }

    pub fn is_last(&self) -> bool {
        self.index + 1 == self.format().blocks()
    }
}

/// One block: a common pilot, and then a codeword on each of 48 subcarriers. Clones share the symbols.
#[derive(Clone)]
pub struct Symbols {
    pub(crate) context: BlockContext,
    /// As it was received. The signature receiver whitens the interference itself.
    pub(crate) raw: Arc<Grid>,
    nulled: Arc<OnceLock<Arc<Grid>>>,
}

impl Symbols {
    pub(crate) fn new(
        opening: &Arc<Opening>,
        index: usize,
        mut symptoms: Symptoms,
        grid: Grid,
    ) -> Self {
        symptoms.prefix = symptoms.prefix.without(&opening.dead_antennas);

        let context = BlockContext {
            opening: opening.clone(),
            index,
            symptoms: Arc::new(symptoms),
        };
        Self {
            context,
            raw: Arc::new(grid.without(&opening.dead_antennas)),
            nulled: Arc::default(),
        }
    }

    /// For all other receivers. The opening's interferers are nulled too, so that the channels stay those of the training.
    pub(crate) fn nulled(&self) -> &Grid {
        let prefixes = [
            &self.opening().symptoms.prefix,
            &self.context.symptoms.prefix,
        ];
        self.nulled
            .get_or_init(|| nulled(self.raw.clone(), &prefixes))
    }

    /// The start of its frame.
    pub fn opening(&self) -> &Arc<Opening> {
        &self.context.opening
    }

    /// Its number within the frame, from 0.
    pub fn index(&self) -> usize {
        self.context.index
    }

    /// (1 + L) × M × 48: the pilot, which is h̄ plus noise, and then √L times the codewords through the channels.
    /// Strong interferers have been nulled in it, as in the training.
    pub fn to_array(&self) -> Array3<Complex32> {
        grid_array(self.nulled())
    }
}

/// A cache of what a stage derives from an opening. The next frame's opening replaces it.
pub struct PerFrame<T>(Option<(Arc<Opening>, T)>);

impl<T> Default for PerFrame<T> {
    fn default() -> Self {
        Self(None)
    }
}

impl<T> PerFrame<T> {
    pub fn get(&mut self, opening: &Arc<Opening>, derive: impl FnOnce() -> T) -> &mut T {
        self.renew(opening, |_| derive())
    }

    /// The same, where `derive` can use what is left of the frame before.
    pub fn renew(&mut self, opening: &Arc<Opening>, derive: impl FnOnce(Option<T>) -> T) -> &mut T {
        let last = self.0.take_if(|(held, _)| !Arc::ptr_eq(held, opening));
        &mut self
            .0
            .get_or_insert_with(|| (opening.clone(), derive(last.map(|last| last.1))))
            .1
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;
    use crate::dsp::Row;
    use crate::waveform::format::tests::header;

    pub fn arrival() -> Arrival {
        Arrival {
            header: header(0, 0),
            start_sample: 0,
            lateness_samples: 0,
            cfo_cycles: 0.0,
        }
    }

    /// The first block of a frame in the default format.
    pub fn context(antennas: usize) -> BlockContext {
        let known = Grid::new(antennas, vec![Row::splat(Complex32::ONE); 8 * antennas]);
        let opening = Arc::new(Opening::new(arrival(), Symptoms::default(), known, None));
        BlockContext {
            opening,
            index: 0,
            symptoms: Arc::default(),
        }
    }

    #[test]
    fn a_dead_antenna_is_left_out_of_every_symbol() {
        let rows = (0..8 * 3).map(|index| {
            Row::splat(((index % 3 != 1) as u8 as f32 * (1 + index % 3) as f32).into())
        });
        let opening = Opening::new(
            arrival(),
            Symptoms::default(),
            Grid::new(3, rows.collect()),
            None,
        );
        assert_eq!(
            (opening.antennas(), &opening.dead_antennas[..]),
            (2, &[1][..])
        );
        assert!(
            opening
                .known
                .raw
                .symbols()
                .all(|rows| [rows[0].re[0], rows[1].re[0]] == [1.0, 3.0])
        );
    }
}
