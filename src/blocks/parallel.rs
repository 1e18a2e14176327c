//! The blocks that deal bursts out to several workers, and put the results back in order.
//!
//! `None` on a link means that the next worker's turn has come.

use futuresdr::runtime::dev::prelude::*;

use super::queue::{Inlet, Outlet};
use crate::phy::ofdm::SYMBOL;
use crate::phy::uplink_sync::Piece;
use crate::stage::Stage;

/// The samples that may wait for one worker. The next can start only once a whole burst has been handed over.
const MOST_WAITING_BYTES: usize = 16 << 20;
const WAITING_PIECES: std::ops::RangeInclusive<usize> = 2..=32;

#[derive(Block)]
pub struct Dispatch {
    #[input]
    input: Inlet<Piece>,
    #[output]
    outputs: Vec<Outlet<Option<Piece>>>,
    turn: usize,
    most_waiting: usize,
}

impl Dispatch {
    pub fn new(workers: usize) -> Self {
        let outputs = (0..workers).map(|_| Outlet::default()).collect();
        Self {
            input: Inlet::default(),
            outputs,
            turn: 0,
            most_waiting: *WAITING_PIECES.start(),
        }
    }
}

impl Kernel for Dispatch {
    async fn work(
        &mut self,
        io: &mut WorkIo,
        _messages: &mut MessageOutputs,
        _meta: &mut BlockMeta,
    ) -> Result<()> {
        while self.outputs[self.turn].waiting() < self.most_waiting
            && let Some(piece) = self.input.pop()
        {
            if let Piece::Opening {
                arrival, samples, ..
            } = &piece
            {
                let format = arrival.header.format;
                let block_bytes =
                    format.block_symbols() * SYMBOL * samples.antennas() * size_of::<Complex32>();
                // Two bursts, so that a worker never waits between them, each with its opening and its handover.
                let pieces = (MOST_WAITING_BYTES / block_bytes).min(2 * (format.blocks() + 2));
                self.most_waiting = pieces.clamp(*WAITING_PIECES.start(), *WAITING_PIECES.end());
                self.outputs[self.turn].push([None]);
                self.turn = (self.turn + 1) % self.outputs.len();
            }
            self.outputs[self.turn].push([Some(piece)]);
        }
        if self.input.has_ended() {
            self.outputs[self.turn].fail(self.input.take_error());
            io.finished = true;
        }
        Ok(())
    }
}

/// A worker's stage, which passes the handovers on.
pub struct Relay<S>(pub S);

impl<S: Stage> Stage for Relay<S> {
    type Input = Option<S::Input>;
    type Output = Option<S::Output>;

    fn process(&mut self, input: Self::Input, output: &mut Vec<Self::Output>) -> crate::Result<()> {
        match input {
            Some(input) => output.extend(self.0.process_all(vec![input])?.into_iter().map(Some)),
            None => output.push(None),
        }
        Ok(())
    }
}

#[derive(Block)]
pub struct Merge<T: Send + 'static> {
    #[input]
    inputs: Vec<Inlet<Option<T>>>,
    #[output]
    output: Outlet<T>,
    turn: usize,
}

impl<T: Send + 'static> Merge<T> {
    pub fn new(workers: usize) -> Self {
        Self {
            inputs: (0..workers).map(|_| Inlet::default()).collect(),
            output: Outlet::default(),
            turn: 0,
        }
    }
}

impl<T: Send + 'static> Kernel for Merge<T> {
    async fn work(
        &mut self,
        io: &mut WorkIo,
        _messages: &mut MessageOutputs,
        _meta: &mut BlockMeta,
    ) -> Result<()> {
        while self.output.has_room()
            && let Some(item) = self.inputs[self.turn].pop()
        {
            match item {
                Some(item) => self.output.push([item]),
                None => self.turn = (self.turn + 1) % self.inputs.len(),
            }
        }
        if self.inputs[self.turn].has_ended() {
            self.output.fail(self.inputs[self.turn].take_error());
            io.finished = true;
        }
        Ok(())
    }
}
