//! A round's means on their way back to the devices.

use serde::Serialize;

use super::round::{Round, Status};
use crate::waveform::bits::{BitReader, BitWriter};
use crate::waveform::training::Sequence;

const STATUSES: [Status; 3] = [Status::Ok, Status::Suspect, Status::Lost];

/// What a device heard of a round's result. `transmit --hear-means --json` prints it under the key `result`.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Means {
    /// The round's number.
    pub round: u32,
    /// How far the server trusts it. `None` if the device sent in this round, and then missed its result.
    pub status: Option<Status>,
    /// How many devices the server heard.
    pub devices: usize,
    /// The server's means, exactly. `None` when the round was lost, or its result missed.
    pub mean: Option<Vec<f64>>,
    /// Whether this device is in them. `None` if its result was missed, or the server cannot be sure whom it has counted.
    pub was_counted: Option<bool>,
}

impl Means {
    pub(crate) fn missed(round: u32) -> Self {
        Self {
            round,
            status: None,
            devices: 0,
            mean: None,
            was_counted: None,
        }
    }

    /// A device knows itself by its training sequence, which it draws afresh for each round.
    pub(crate) fn message(round: &Round) -> Vec<u8> {
        let mut writer = BitWriter::<8>::default();
        let sequences = round.sequences.as_deref();
        let mean = round.mean.as_deref().unwrap_or_default();
        writer.put(round.status as u64, 7);
        writer.put(sequences.is_some().into(), 1);
        writer.put(round.devices as u64, 32);
        writer.put(sequences.map_or(0, <[_]>::len) as u64, 16);
        writer.put(mean.len() as u64, 32);
        for sequence in sequences.unwrap_or_default() {
            writer.put(sequence.number().into(), 24);
        }
        mean.iter().for_each(|mean| writer.put(mean.to_bits(), 64));
        writer.finish()
    }

    /// For a device that sent the sequence `own` in that round, if any.
    pub(crate) fn read(round: u32, message: &[u8], own: Option<Sequence>) -> Option<Self> {
        let mut reader = BitReader::<8>::new(message);
        let status = *STATUSES.get(reader.take(7)? as usize)?;
        let has_sequences = reader.take(1)? == 1;
        let devices = reader.take(32)? as usize;
        let sequences = reader.take(16)? as usize;
        let values = reader.take(32)? as usize;
        let sequences = reader.take_each(sequences, 24, |number| number as u32)?;
        let mean = reader.take_each(values, 64, f64::from_bits)?;
        let own = own.filter(|_| status != Status::Lost);
        Some(Self {
            round,
            status: Some(status),
            devices,
            mean: (!mean.is_empty()).then_some(mean),
            was_counted: own.map_or(Some(false), |own| {
                has_sequences.then(|| sequences.contains(&own.number()))
            }),
        })
    }
}
