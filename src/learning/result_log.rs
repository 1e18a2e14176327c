//! The results that the server keeps, for devices that have missed them.

use std::collections::VecDeque;

use super::message::model_to_bytes;
use super::reply::Word;
use super::tensors::{Flat, Layout};
use crate::waveform::packet::{Packet, Topic, packets};

#[derive(Default)]
pub struct ResultLog {
    results: VecDeque<Vec<u8>>,
    /// The step of the oldest.
    first_step: u32,
    /// The whole model as it was when it was first asked for, and its step. It stays the same while the
    /// results after it are kept, so that a device can gather it over several sendings.
    snapshot: Option<(u32, Vec<u8>)>,
}

impl ResultLog {
    /// How many results there have been.
    pub fn step(&self) -> u32 {
        self.first_step + self.results.len() as u32
    }

    /// The oldest go once sending them all would take longer than sending the whole model.
    pub fn push(&mut self, result: Vec<u8>, layout: &Layout) {
        self.results.push_back(result);
        while self.results.len() > 1
            && self.results.iter().map(Vec::len).sum::<usize>() > 4 * layout.parameters()
        {
            self.results.pop_front();
            self.first_step += 1;
        }
        self.snapshot.take_if(|(step, _)| *step < self.first_step);
    }

    /// The packets of the results from `step` on, which must be kept.
    pub fn since(&self, step: u32) -> impl Iterator<Item = Packet> {
        let numbered = (self.first_step..).zip(&self.results);
        let wanted = numbered.filter(move |(number, _)| *number >= step);
        wanted.flat_map(|(number, result)| packets(Topic::Result, number, result))
    }

    /// What brings all who spoke these `words` up to date, and nothing if none asks.
    pub fn answer(&mut self, words: &[Word], layout: &Layout, model: &Flat) -> Vec<Packet> {
        let mut first_result = self.step();
        let mut first_packet = u32::MAX;
        for word in words {
            match *word {
                Word::NeedsResults(step) if step >= self.first_step => {
                    first_result = first_result.min(step)
                }
                Word::NeedsResults(_) => first_packet = 0,
                Word::NeedsModel(packet) => first_packet = first_packet.min(packet),
                Word::HasUpdate | Word::Passes => {}
            }
        }
        let mut answer = Vec::new();
        if first_packet != u32::MAX {
            // What a device has of an earlier snapshot is of no use.
            let first_packet = if self.snapshot.is_some() {
                first_packet
            } else {
                0
            };
            let now = self.step();
            let (step, bytes) = self
                .snapshot
                .get_or_insert_with(|| (now, model_to_bytes(layout, model)));
            answer.extend(packets(Topic::Model, *step, bytes).skip(first_packet as usize));
            first_result = first_result.min(*step);
        }
        answer.extend(self.since(first_result));
        answer
    }
}
