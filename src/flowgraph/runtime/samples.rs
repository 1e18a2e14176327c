//! Between FutureSDR's ordinary sample streams and the stages.

use std::time::Duration;

use futuresdr::runtime::dev::prelude::*;

use super::queue::Outlet;
use super::run::Stop;
use super::stage_block::{Next, Runner};
use crate::dsp::interleaved::interleave;
use crate::dsp::stage::Stage;
use crate::dsp::stream::{Chunk, spare_buffer};

type Reader = DefaultCpuReader<Complex32>;

/// How often a block that gets no samples looks whether it is to stop.
const STOP_POLL: Duration = Duration::from_millis(100);

/// Cuts streams into chunks for a stage.
struct Framer<S> {
    runner: Runner<S>,
    /// On each port.
    antennas: usize,
    chunk_samples: usize,
    next_sample: i64,
    stop: Stop,
}

impl<S: Stage<Input = Chunk>> Framer<S> {
    fn new(stage: S, antennas: usize, chunk_samples: usize) -> Self {
        Self {
            runner: Runner::new(stage),
            antennas,
            chunk_samples,
            next_sample: 0,
            stop: Stop::default(),
        }
    }

    fn port(&self) -> Reader {
        let mut port = Reader::default();
        // A block that needs more than its buffer holds would wait for ever.
        port.set_min_items(self.antennas);
        port.set_min_buffer_size_in_items(4 * self.antennas * self.chunk_samples);
        port
    }

    fn work(&mut self, ports: &mut [Reader], output: &mut Outlet<S::Output>, io: &mut WorkIo) {
        let next = || {
            let available = |port: &mut Reader| port.slice().len() / self.antennas;
            if self.stop.is_requested()
                || ports
                    .iter_mut()
                    .any(|port| port.finished() && available(port) == 0)
            {
                return Next::End(None);
            }
            let count = ports
                .iter_mut()
                .map(available)
                .fold(self.chunk_samples, usize::min);
            if count == 0 {
                return Next::Nothing;
            }
            let mut samples = spare_buffer(count * self.antennas * ports.len());
            let channels: Vec<&[Complex32]> = ports.iter_mut().map(|port| port.slice()).collect();
            interleave(&channels, &mut samples);
            for port in ports.iter_mut() {
                port.consume(count * self.antennas);
            }
            self.next_sample += count as i64;
            Next::Item(Chunk::new(self.next_sample - count as i64, samples))
        };
        io.finished = self.runner.run(next, output);
        if io.block_on.is_none() {
            io.block_on(Timer::after(STOP_POLL).map(drop));
        }
    }
}

/// A block whose port `input` takes samples with the antennas interleaved.
#[derive(Block)]
pub struct FromSamples<S: Stage<Input = Chunk>> {
    #[input]
    input: Reader,
    #[output]
    output: Outlet<S::Output>,
    framer: Framer<S>,
}

impl<S: Stage<Input = Chunk>> FromSamples<S> {
    pub(crate) fn of(stage: S, antennas: usize, chunk_samples: usize) -> Self {
        let framer = Framer::new(stage, antennas, chunk_samples);
        Self {
            input: framer.port(),
            output: Outlet::default(),
            framer,
        }
    }

    /// A handle that ends this block, and with it the flowgraph, from any thread.
    pub fn stop_handle(&self) -> Stop {
        self.framer.stop.clone()
    }
}

impl<S: Stage<Input = Chunk>> Kernel for FromSamples<S> {
    async fn work(
        &mut self,
        io: &mut WorkIo,
        _messages: &mut MessageOutputs,
        _meta: &mut BlockMeta,
    ) -> Result<()> {
        self.framer
            .work(std::slice::from_mut(&mut self.input), &mut self.output, io);
        Ok(())
    }
}

/// A block with a port for each antenna: `inputs[0]`, `inputs[1]` and so on.
#[derive(Block)]
pub struct FromAntennas<S: Stage<Input = Chunk>> {
    #[input]
    inputs: Vec<Reader>,
    #[output]
    output: Outlet<S::Output>,
    framer: Framer<S>,
}

impl<S: Stage<Input = Chunk>> FromAntennas<S> {
    pub(crate) fn of(stage: S, antennas: usize, chunk_samples: usize) -> Self {
        let framer = Framer::new(stage, 1, chunk_samples);
        Self {
            inputs: (0..antennas).map(|_| framer.port()).collect(),
            output: Outlet::default(),
            framer,
        }
    }

    /// A handle that ends this block, and with it the flowgraph, from any thread.
    pub fn stop_handle(&self) -> Stop {
        self.framer.stop.clone()
    }
}

impl<S: Stage<Input = Chunk>> Kernel for FromAntennas<S> {
    async fn work(
        &mut self,
        io: &mut WorkIo,
        _messages: &mut MessageOutputs,
        _meta: &mut BlockMeta,
    ) -> Result<()> {
        self.framer.work(&mut self.inputs, &mut self.output, io);
        Ok(())
    }
}

/// Frames on their way into an unbroken stream, with zeros between them.
#[derive(Default)]
pub struct Spool {
    /// Each with its first sample, in order.
    frames: std::collections::VecDeque<(i64, Vec<Complex32>)>,
    written: i64,
    /// The stream is known up to here.
    pub known_until: i64,
}

impl Spool {
    pub fn add(&mut self, start: i64, samples: Vec<Complex32>) {
        self.frames.push_back((start, samples));
    }

    /// Lets the stream run to the end of its last frame.
    pub fn flush(&mut self) {
        let end = self
            .frames
            .back()
            .map_or(0, |(start, samples)| start + samples.len() as i64);
        self.known_until = self.known_until.max(end);
    }

    /// Writes what is known and fits, and tells whether that was all.
    pub fn write(&mut self, output: &mut DefaultCpuWriter<Complex32>) -> bool {
        let room = output.slice();
        let count = room.len().min((self.known_until - self.written) as usize);
        room[..count].fill(Complex32::ZERO);
        for (start, samples) in &self.frames {
            let rest = samples.iter().skip((self.written - start).max(0) as usize);
            room[..count]
                .iter_mut()
                .skip((start - self.written).max(0) as usize)
                .zip(rest)
                .for_each(|(place, sample)| *place = *sample);
        }
        output.produce(count);
        self.written += count as i64;
        self.frames
            .retain(|(start, samples)| start + samples.len() as i64 > self.written);
        self.written == self.known_until
    }
}
