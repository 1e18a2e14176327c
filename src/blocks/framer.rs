//! The block that takes an ordinary FutureSDR sample stream into the receive chain.

use futuresdr::runtime::dev::prelude::*;

use super::Outlet;
use crate::phy::stream::{Chunk, chunk_samples};

#[derive(Block)]
pub struct Framer {
    #[input]
    input: DefaultCpuReader<Complex32>,
    #[output]
    output: Outlet<Chunk>,
    antennas: usize,
    next_sample: i64,
}

impl Framer {
    pub fn new(antennas: usize) -> Self {
        let mut input = DefaultCpuReader::default();
        // A block that needs more than its buffer holds would wait for ever.
        input.set_min_items(antennas);
        input.set_min_buffer_size_in_items(4 * antennas * chunk_samples(antennas));
        Self { input, output: Outlet::default(), antennas, next_sample: 0 }
    }
}

impl Kernel for Framer {
    async fn work(&mut self, io: &mut WorkIo, _messages: &mut MessageOutputs, _meta: &mut BlockMeta) -> Result<()> {
        while self.output.has_room() {
            let samples = self.input.slice();
            let count = (samples.len() / self.antennas).min(chunk_samples(self.antennas));
            if count == 0 {
                io.finished = self.input.finished();
                break;
            }
            self.output.push([Chunk::new(self.next_sample, samples[..count * self.antennas].to_vec())]);
            self.input.consume(count * self.antennas);
            self.next_sample += count as i64;
        }
        Ok(())
    }
}
