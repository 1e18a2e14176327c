//! The receive chain. Simulation, replay and live reception differ only in what feeds it.

use futuresdr::prelude::{BlockId, BlockRef, Flowgraph, connect};

use super::blocks;
use super::chain::decoder;
use super::runtime::parallel::{Dispatch, Merge, Relay};
use super::runtime::run::{Rounds, Running};
use super::runtime::sink::Sink;
use super::runtime::stage_block::StageBlock;
use crate::receiver::report::round::Round;
use crate::receiver::report::sequence::RoundSequence;
use crate::receiver::sync::networks::Follow;
use crate::receiver::sync::uplink::UplinkSync;
use crate::{Result, Settings};

/// More workers than this would wait for the sync.
const MAX_WORKERS: usize = 8;

/// A turn's rounds reach the sink together.
const WAITING_ROUNDS: usize = 8;

/// Where rounds come out of a flowgraph.
pub type Results = async_channel::Receiver<Result<Round>>;

/// Adds all that follows the sync. Frames are independent, so each core takes one from its samples to its round.
pub fn add_workers(
    mut flowgraph: &mut Flowgraph,
    settings: &Settings,
    first_round: Option<u32>,
) -> Result<(BlockRef<Dispatch>, Results)> {
    let receiver = settings.receiver_factory()?;
    let workers = std::thread::available_parallelism()
        .map_or(1, usize::from)
        .min(MAX_WORKERS);
    let dispatch = flowgraph.add(Dispatch::new(workers));
    let merge = Merge::new(workers);
    let sequence = StageBlock::of(RoundSequence::new(first_round)).running_ahead(WAITING_ROUNDS);
    let (sink, results) = Sink::new();
    connect!(flowgraph, merge > sequence > sink);
    for index in 0..workers {
        let worker = flowgraph.add(Relay::block(decoder::from_segments(settings, &receiver)));
        flowgraph.stream(
            &dispatch,
            |block| &mut block.outputs()[index],
            &worker,
            |block| block.input(),
        )?;
        flowgraph.stream(
            &worker,
            |block| block.output(),
            &merge,
            |block| &mut block.inputs()[index],
        )?;
    }
    Ok((dispatch, results))
}

/// Adds the whole chain for checked `settings`, and returns its first block and the results.
/// `first_round` is given where the run is known to start with it.
pub fn add_receive_chain(
    mut flowgraph: &mut Flowgraph,
    settings: &Settings,
    follow: Follow,
    antennas: usize,
    first_round: Option<u32>,
) -> Result<(BlockRef<StageBlock<UplinkSync>>, Results)> {
    let sync = StageBlock::of(UplinkSync::following(
        follow,
        first_round.unwrap_or(0),
        antennas,
    ));
    let (dispatch, results) = add_workers(flowgraph, settings, first_round)?;
    connect!(flowgraph, sync > dispatch);
    Ok((sync, results))
}

/// Adds the receiver to a FutureSDR flowgraph of your own. [`blocks`] has its parts.
///
/// The block that is returned has one stream port, `input`, which takes `Complex32` samples at the
/// waveform's rate with the `antennas` interleaved. Read the rounds while the flowgraph runs: it
/// waits when they are not read.
pub fn add_receiver(
    mut flowgraph: &mut Flowgraph,
    settings: &Settings,
    antennas: usize,
) -> Result<(BlockId, Rounds)> {
    let sync = blocks::UplinkSync::following(Follow::named(settings.network), antennas)?;
    let stop = sync.stop_handle();
    let (dispatch, results) = add_workers(flowgraph, &settings.clone().checked()?, None)?;
    connect!(flowgraph, sync > dispatch);
    Ok((
        sync.id(),
        Rounds::new(Running::attached(results, stop), |_| {}),
    ))
}
