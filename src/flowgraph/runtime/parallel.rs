//! The blocks that deal frames out to several workers, and put the results back in order.
//!
//! `None` on a link means that the next worker's turn has come.

use futuresdr::runtime::dev::prelude::*;

use super::queue::{Inlet, Outlet};
use super::stage_block::StageBlock;
use crate::dsp::stage::Stage;
use crate::receiver::sync::uplink::Segment;
use crate::waveform::format::Format;
use crate::waveform::ofdm::SYMBOL;
use crate::waveform::preamble::frame_samples;

/// The samples that may wait for one worker. The next can start only once a whole frame has been handed over.
const MAX_WAITING_BYTES: usize = 16 << 20;
const WAITING_SEGMENTS: std::ops::RangeInclusive<usize> = 2..=32;
/// Unread frames go out together up to either of these, since a change of turn wakes every block after it.
const TURN_BYTES: usize = 4 << 20;
const TURN_FRAMES: usize = 8;
const MAX_BATCHED_SEGMENTS: usize = 64;
/// Of unread frames and of results, so that a quick worker does not wait for one that has met a hard frame.
const WAITING_TURNS: usize = 6;
/// Each turn has its handover.
const WAITING_OUTPUTS: usize = 2 * WAITING_TURNS;

#[derive(Block)]
pub struct Dispatch {
    #[input]
    input: Inlet<Segment>,
    #[output]
    outputs: Vec<Outlet<Option<Vec<Segment>>>>,
    turn: usize,
    /// What this turn has had.
    turn_frames: usize,
    turn_bytes: usize,
    batch: Vec<Segment>,
    max_waiting: usize,
}

impl Dispatch {
    pub fn new(workers: usize) -> Self {
        let outputs = (0..workers).map(|_| Outlet::default()).collect();
        Self {
            input: Inlet::default(),
            outputs,
            turn: 0,
            turn_frames: 0,
            turn_bytes: 0,
            batch: Vec::new(),
            max_waiting: *WAITING_SEGMENTS.start(),
        }
    }

    fn flush(&mut self) {
        if !self.batch.is_empty() {
            self.outputs[self.turn].push([Some(std::mem::take(&mut self.batch))]);
        }
    }

    fn open_frame(&mut self, format: Format, antennas: usize, is_unread: bool) {
        let bytes = |samples: usize| samples * antennas * size_of::<Complex32>();
        if !is_unread || self.turn_frames >= TURN_FRAMES || self.turn_bytes >= TURN_BYTES {
            self.flush();
            self.outputs[self.turn].push([None]);
            self.turn = (self.turn + 1) % self.outputs.len();
            self.turn_frames = 0;
            self.turn_bytes = 0;
        }
        self.turn_frames += 1;
        self.turn_bytes += bytes(frame_samples(&format));
        let waiting = if is_unread {
            WAITING_TURNS * (format.blocks() / MAX_BATCHED_SEGMENTS + 2)
        } else {
            // Two frames, so that a worker never waits between them, each with its opening and its handover.
            (MAX_WAITING_BYTES / bytes(format.block_symbols() * SYMBOL))
                .min(2 * (format.blocks() + 2))
        };
        self.max_waiting = waiting.clamp(*WAITING_SEGMENTS.start(), *WAITING_SEGMENTS.end());
    }
}

impl Kernel for Dispatch {
    async fn work(
        &mut self,
        io: &mut WorkIo,
        _messages: &mut MessageOutputs,
        _meta: &mut BlockMeta,
    ) -> Result<()> {
        while self.outputs[self.turn].waiting() < self.max_waiting
            && let Some(segment) = self.input.pop()
        {
            match &segment {
                Segment::Opening {
                    arrival, samples, ..
                } => self.open_frame(arrival.header.format, samples.antennas(), false),
                Segment::Unread(unread) if unread.index == 0 => {
                    self.open_frame(unread.arrival.header.format, unread.antennas(), true)
                }
                _ => {}
            }
            // Samples in memory may be live, and must not wait.
            let can_wait = matches!(segment, Segment::Unread(_));
            self.batch.push(segment);
            if !can_wait || self.batch.len() == MAX_BATCHED_SEGMENTS {
                self.flush();
            }
        }
        if self.input.has_ended() {
            self.flush();
            self.outputs[self.turn].fail(self.input.take_error());
            io.finished = true;
        }
        Ok(())
    }
}

/// A worker's stage, which takes batches and passes the handovers on.
pub struct Relay<S>(S);

impl<S: Stage> Relay<S> {
    pub fn block(stage: S) -> StageBlock<Self> {
        StageBlock::of(Self(stage)).running_ahead(WAITING_OUTPUTS)
    }
}

impl<S: Stage> Stage for Relay<S> {
    type Input = Option<Vec<S::Input>>;
    type Output = Option<Vec<S::Output>>;

    fn process(&mut self, input: Self::Input, output: &mut Vec<Self::Output>) -> crate::Result<()> {
        let Some(batch) = input else {
            output.push(None);
            return Ok(());
        };
        let mut results = Vec::new();
        let outcome = batch
            .into_iter()
            .try_for_each(|input| self.0.process(input, &mut results));
        output.extend((!results.is_empty()).then_some(Some(results)));
        outcome
    }
}

#[derive(Block)]
pub struct Merge<T: Send + 'static> {
    #[input]
    inputs: Vec<Inlet<Option<Vec<T>>>>,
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
                Some(items) => self.output.push(items),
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
