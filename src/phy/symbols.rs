//! A frame as OFDM symbols: what the demodulator gives and a receiver takes.

use std::sync::Arc;

use ndarray::{Array1, Array3};
use num_complex::Complex32;

use super::events::{Arrival, Event};
use super::noise::NoiseEstimate;
use super::prefix::PrefixNoise;
use super::tones::Tone;
use crate::dsp::Grid;
use crate::dsp::arrays::grid_array;
use crate::scheme::codebook::Codebook;
use crate::scheme::format::Format;

/// A frame is an opening and then its blocks, so that memory does not grow with W. `B` is a block
/// after some step: symbols, estimated, combined, or decided.
#[derive(Clone)]
pub enum FramePart<B> {
    Opening(Arc<Opening>),
    Block(B),
    Event(Event),
}

/// What the samples of an opening or a block showed, beside its symbols.
#[derive(Debug, Clone, Default)]
pub struct Symptoms {
    pub clipping: bool,
    pub prefix: PrefixNoise,
    /// Those that were cancelled in the samples, from the frame's own carrier and on the scale of its symbols.
    pub tones: Vec<Tone>,
}

/// Symbols as they were received, and with the interferers that the prefixes show nulled. In clear air they are one.
#[derive(Clone)]
pub struct Received {
    /// For a receiver that weights each cell by itself.
    pub raw: Arc<Grid>,
    /// For all others.
    pub nulled: Arc<Grid>,
}

impl Received {
    fn new(raw: Grid, prefixes: &[&PrefixNoise]) -> Self {
        let raw = Arc::new(raw);
        let mut nulled = raw.clone();
        for prefix in prefixes
            .iter()
            .filter(|prefix| prefix.has_strong_interferer())
        {
            prefix.null(Arc::make_mut(&mut nulled));
        }
        Self { raw, nulled }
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

/// The start of a frame, up to its first block. Dead antennas have been left out of it, and of its blocks.
pub struct Opening {
    pub(crate) arrival: Arrival,
    pub(crate) symptoms: Symptoms,
    /// Sync and header symbols with their modulation removed: each is h̄ plus noise.
    pub(crate) known: Received,
    pub(crate) training: Option<Received>,
    /// Noise power on each live antenna.
    pub(crate) noise: Vec<f32>,
    /// All devices' power over the noise, per antenna and subcarrier.
    pub(crate) snr: f32,
    pub(crate) dead_antennas: Vec<usize>,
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
            training: training.map(|training| training.without(&dead_antennas)),
            noise,
            snr,
            dead_antennas,
        }
    }

    pub(crate) fn nulled_training(&self) -> Option<&Grid> {
        self.training.as_ref().map(|training| &*training.nulled)
    }

    pub(crate) fn format(&self) -> Format {
        self.arrival.header.format
    }

    /// Per antenna, on average.
    pub(crate) fn mean_noise(&self) -> f32 {
        self.noise.iter().sum::<f32>() / self.noise.len() as f32
    }

    /// The live antennas: the paper's M.
    pub fn antennas(&self) -> usize {
        self.noise.len()
    }

    /// The noise power on each antenna, as measured in the sync and the header.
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

    /// Subcarriers that carry values rather than padding.
    pub fn slots(&self) -> usize {
        self.format().slots_in_block(self.index)
    }

    /// Its pilot's number among the symbols after the header.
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
    pub(crate) grid: Received,
}

impl Symbols {
    /// The opening's nulls are kept, so that the channels stay those of the training.
    pub(crate) fn new(
        opening: &Arc<Opening>,
        index: usize,
        mut symptoms: Symptoms,
        grid: Grid,
    ) -> Self {
        symptoms.prefix = symptoms.prefix.without(&opening.dead_antennas);
        let prefixes = [&opening.symptoms.prefix, &symptoms.prefix];
        let grid = Received::new(grid.without(&opening.dead_antennas), &prefixes);
        let context = BlockContext {
            opening: opening.clone(),
            index,
            symptoms: Arc::new(symptoms),
        };
        Self { context, grid }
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
        grid_array(&self.grid.nulled)
    }
}

/// Whatever a stage derives from an opening, kept for the rest of its frame.
pub struct PerFrame<T>(Option<(Arc<Opening>, T)>);

impl<T> Default for PerFrame<T> {
    fn default() -> Self {
        Self(None)
    }
}

impl<T> PerFrame<T> {
    pub fn get(&mut self, opening: &Arc<Opening>, derive: impl FnOnce() -> T) -> &mut T {
        self.0.take_if(|(held, _)| !Arc::ptr_eq(held, opening));
        &mut self.0.get_or_insert_with(|| (opening.clone(), derive())).1
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;
    use crate::dsp::Row;
    use crate::scheme::format::tests::header;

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
