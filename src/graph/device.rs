//! The device chain, from a chance to send to the samples that go out.

use futuresdr::prelude::{BlockRef, Flowgraph, connect};

use crate::Result;
use crate::blocks::StageBlock;
use crate::phy::device::{CodewordMapper, Corrector, Modulator, ValueQuantizer};

/// The chain's first block and its last.
pub type DeviceChain = (BlockRef<StageBlock<ValueQuantizer>>, BlockRef<StageBlock<Corrector>>);

pub fn add_device_chain(mut flowgraph: &mut Flowgraph, quantizer: ValueQuantizer) -> Result<DeviceChain> {
    let (quantizer, mapper) = (StageBlock::new(quantizer), StageBlock::new(CodewordMapper::default()));
    let (modulator, corrector) = (StageBlock::new(Modulator::default()), StageBlock::new(Corrector));
    connect!(flowgraph, quantizer > mapper > modulator > corrector);
    Ok((quantizer, corrector))
}

pub fn warn_of_clamping(count: usize) {
    if count > 0 {
        tracing::warn!(
            "{count} values lay outside the range and were clamped: widen --range, and keep weights from 0 to 1"
        );
    }
}
