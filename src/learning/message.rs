//! What the server broadcasts: a step's result, or the whole model.

use super::sketch::{Compressor, Sketch};
use super::tensors::{Flat, Layout};
use crate::waveform::bits::{BitReader, BitWriter};
use crate::waveform::poll::{SLOT_BITS, WIDTHS};

/// What everyone adds to the model.
pub enum Change {
    Nothing,
    Exact(Flat),
    Compressed {
        width: usize,
        sketch: Sketch,
        integers: Vec<i64>,
    },
}

pub struct StepResult {
    /// Of the model once the change has been added.
    pub hash: u64,
    /// Of the updates that are in it.
    pub tickets: Vec<u32>,
    pub change: Change,
}

fn write_integers(writer: &mut BitWriter<8>, integers: &[i64]) {
    integers
        .iter()
        .for_each(|&value| writer.put(value as u64, 64));
}

fn write_flat(writer: &mut BitWriter<8>, flat: &Flat) {
    write_integers(writer, &flat.integers);
    flat.floats
        .iter()
        .for_each(|value| writer.put(value.to_bits().into(), 32));
}

fn read_integers(reader: &mut BitReader<8>, layout: &Layout) -> Option<Vec<i64>> {
    reader.take_each(layout.integers(), 64, |value| value as i64)
}

fn read_flat(reader: &mut BitReader<8>, layout: &Layout) -> Option<Flat> {
    Some(Flat {
        integers: read_integers(reader, layout)?,
        floats: reader.take_each(layout.parameters(), 32, |bits| f32::from_bits(bits as u32))?,
    })
}

impl Change {
    /// `None` if the model stays as it is.
    pub fn expand(&self, layout: &Layout) -> Option<Flat> {
        match self {
            Self::Nothing => None,
            Self::Exact(flat) => Some(flat.clone()),
            Self::Compressed {
                width,
                sketch,
                integers,
            } => Some(Flat {
                floats: Compressor::new(layout, *width).expand(sketch),
                integers: integers.clone(),
            }),
        }
    }
}

impl StepResult {
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut writer = BitWriter::<8>::default();
        writer.put(self.hash, 64);
        writer.put(self.tickets.len() as u64, 16);
        self.tickets
            .iter()
            .for_each(|&ticket| writer.put(ticket.into(), 32));
        match &self.change {
            Change::Nothing => writer.put(0, 8),
            Change::Exact(flat) => {
                writer.put(1, 8);
                write_flat(&mut writer, flat);
            }
            Change::Compressed {
                width,
                sketch,
                integers,
            } => {
                writer.put(2, 8);
                write_integers(&mut writer, integers);
                writer.put(*width as u64, 8);
                writer.put(sketch.seed.into(), 32);
                sketch.scales.write(&mut writer);
                sketch
                    .levels
                    .iter()
                    .for_each(|&level| writer.put(level.into(), SLOT_BITS));
            }
        }
        writer.finish()
    }

    /// `None` if it is not of this layout.
    pub fn from_bytes(bytes: &[u8], layout: &Layout) -> Option<Self> {
        let reader = &mut BitReader::<8>::new(bytes);
        let hash = reader.take(64)?;
        let count = reader.take(16)? as usize;
        let tickets = reader.take_each(count, 32, |ticket| ticket as u32)?;
        let change = match reader.take(8)? {
            0 => Change::Nothing,
            1 => Change::Exact(read_flat(reader, layout)?),
            2 => {
                let integers = read_integers(reader, layout)?;
                let width =
                    Some(reader.take(8)? as usize).filter(|width| WIDTHS.contains(width))?;
                let compressor = Compressor::new(layout, width);
                let sketch = Sketch {
                    seed: reader.take(32)? as u32,
                    scales: compressor.read_scales(reader)?,
                    levels: reader.take_each(compressor.slots(), SLOT_BITS, |level| level as u8)?,
                };
                Change::Compressed {
                    width,
                    sketch,
                    integers,
                }
            }
            _ => return None,
        };
        Some(Self {
            hash,
            tickets,
            change,
        })
    }
}

/// The layout's hash, the model's, and its values.
pub fn model_to_bytes(layout: &Layout, model: &Flat) -> Vec<u8> {
    let mut writer = BitWriter::<8>::default();
    writer.put(layout.hash(), 64);
    writer.put(layout.hash_of(model), 64);
    write_flat(&mut writer, model);
    writer.finish()
}

/// Whether a whole model that begins with `bytes` has this layout.
pub fn has_layout(bytes: &[u8], layout: &Layout) -> bool {
    BitReader::<8>::new(bytes).take(64) == Some(layout.hash())
}

/// The model and its hash. `None` unless it is whole, and of this layout.
pub fn model_from_bytes(bytes: &[u8], layout: &Layout) -> Option<(Flat, u64)> {
    let reader = &mut BitReader::<8>::new(bytes.get(8..)?);
    let hash = reader.take(64)?;
    let model = read_flat(reader, layout)?;
    (layout.hash_of(&model) == hash).then_some((model, hash))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::learning::sketch::Estimate;
    use crate::learning::tensors::tests::model_of;

    proptest! {
        #![proptest_config(crate::seeded_cases(64))]

        #[test]
        fn a_result_reads_back_and_a_damaged_one_never_panics(form in 0..3, at in 0usize..1000, byte: u8) {
            let model = model_of(&[vec![1.5; 30], vec![-2.0; 3]]);
            let layout = Layout::of(&model).unwrap();
            let flat = layout.flatten(&model);
            let sketch = Compressor::new(&layout, 3).compress(&flat.floats, 4, Estimate::LeastSquares);
            let change = match form {
                0 => Change::Nothing,
                1 => Change::Exact(flat),
                _ => Change::Compressed { width: 3, sketch, integers: Vec::new() },
            };
            let result = StepResult { hash: 5, tickets: vec![7, u32::MAX], change };
            let mut bytes = result.to_bytes();
            let read = StepResult::from_bytes(&bytes, &layout).unwrap();
            prop_assert_eq!(read.change.expand(&layout), result.change.expand(&layout));
            prop_assert_eq!((read.hash, read.tickets), (5, result.tickets));
            let at = at % bytes.len();
            prop_assert!(StepResult::from_bytes(&bytes[..at], &layout).is_none());
            bytes[at] = byte;
            let damaged = StepResult::from_bytes(&bytes, &layout).and_then(|own| own.change.expand(&layout));
            prop_assert!(damaged.is_none_or(|flat| flat.floats.len() == 33));
        }
    }
}
