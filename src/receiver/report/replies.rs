//! What each device sent, for a frame that carries pieces of a model rather than values to be added up.

use crate::dsp::Lanes;
use crate::waveform::training::Sequence;

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Replies {
    /// For each device that was told apart, its level in every slot. One that stopped has zeros from there on.
    pub frames: Vec<Vec<u8>>,
    /// Whether the receiver is sure that there was no other device.
    pub has_everyone: bool,
    /// Why the receiver doubts the frame, if it does.
    pub doubt: Option<String>,
}

/// Gathers each device's levels over the blocks of a frame. Its training sequence tells it from the others.
#[derive(Default)]
pub struct DeviceLevels(Vec<(Sequence, Vec<u8>)>);

impl DeviceLevels {
    pub fn add(&mut self, first_slot: usize, decisions: &[(Sequence, Lanes)]) {
        for (sequence, levels) in decisions {
            let known = self.0.iter().position(|(own, _)| own == sequence);
            let device = known.unwrap_or(self.0.len());
            if known.is_none() {
                self.0.push((*sequence, Vec::new()));
            }
            let frame = &mut self.0[device].1;
            frame.resize(first_slot, 0);
            frame.extend(levels.0.map(|level| level as u8));
        }
    }

    pub fn into_frames(self, slots: usize) -> Vec<Vec<u8>> {
        let whole = |(_, mut frame): (Sequence, Vec<u8>)| {
            frame.resize(slots, 0);
            frame
        };
        self.0.into_iter().map(whole).collect()
    }
}
