//! The receive chain. Simulation, replay and live reception differ only in what feeds it.

use futuresdr::prelude::{BlockId, BlockRef, Flowgraph, connect};

use super::runtime::{Rounds, Running};
use crate::blocks::{Framer, Sink, StageBlock};
use crate::capture::Writer;
use crate::capture::metadata::Global;
use crate::error::check_range;
use crate::files::output::Overwrite;
use crate::phy::demodulator::Demodulator;
use crate::phy::ofdm::NUMEROLOGY;
use crate::phy::uplink_sync::UplinkSync;
use crate::scheme::aggregator::Aggregator;
use crate::scheme::blind_mmse::BlindMmse;
use crate::scheme::combiner::Combiner;
use crate::scheme::detect::Detector;
use crate::scheme::estimator::ChannelEstimator;
use crate::scheme::format::ANTENNAS;
use crate::scheme::format_check::FormatCheck;
use crate::scheme::frame::Frame;
use crate::scheme::receiver::ReceiverSetup;
use crate::scheme::roll_call::RollCall;
use crate::scheme::round::Round;
use crate::scheme::signature::{SignatureSearch, SignatureTracker};
use crate::scheme::stage::{PerBurst, Stage};
use crate::{Result, Settings};

/// The stages from symbols to rounds. Those that the chosen receiver has no use for let frames
/// pass, and each later one works only on blocks that the earlier ones left unsettled.
pub struct Decoder {
    check: FormatCheck,
    estimator: PerBurst<ChannelEstimator>,
    search: PerBurst<SignatureSearch>,
    tracker: PerBurst<SignatureTracker>,
    combiner: PerBurst<Combiner>,
    detector: PerBurst<Detector>,
    mmse: PerBurst<BlindMmse>,
    aggregator: Aggregator,
    roll_call: RollCall,
}

impl Decoder {
    /// `first_round` is given where the run is known to start with it.
    pub fn new(setup: &ReceiverSetup, first_round: Option<u32>) -> Self {
        Self {
            check: FormatCheck::new(setup),
            estimator: PerBurst::new(ChannelEstimator::new(setup)),
            search: PerBurst::new(SignatureSearch::new(setup)),
            tracker: PerBurst::new(SignatureTracker::new(setup)),
            combiner: PerBurst::new(Combiner::new(setup)),
            detector: PerBurst::new(Detector::new(setup)),
            mmse: PerBurst::new(BlindMmse::new(setup)),
            aggregator: Aggregator::new(setup, NUMEROLOGY),
            roll_call: RollCall::new(first_round),
        }
    }

    /// Runs the stages one after another on the calling thread.
    pub fn decode(&mut self, frames: Vec<Frame>) -> Result<Vec<Round>> {
        let stages: [&mut dyn Stage<Input = Frame, Output = Frame>; 7] = [
            &mut self.check,
            &mut self.estimator,
            &mut self.search,
            &mut self.tracker,
            &mut self.combiner,
            &mut self.detector,
            &mut self.mmse,
        ];
        let frames = stages.into_iter().try_fold(frames, |frames, stage| stage.process_all(frames))?;
        self.roll_call.process_all(self.aggregator.process_all(frames)?)
    }
}

/// Where rounds come out of a flowgraph.
pub type Results = async_channel::Receiver<Result<Round>>;

/// Adds a block for each stage, and returns the first and the results.
pub fn add_receive_chain(
    mut flowgraph: &mut Flowgraph,
    antennas: usize,
    decoder: Decoder,
) -> Result<(BlockRef<StageBlock<UplinkSync>>, Results)> {
    let sync = StageBlock::new(UplinkSync::new(antennas));
    let demodulator = StageBlock::new(Demodulator::default());
    let (check, estimator) = (StageBlock::new(decoder.check), StageBlock::new(decoder.estimator));
    let (search, tracker) = (StageBlock::new(decoder.search), StageBlock::new(decoder.tracker));
    let (combiner, detector, mmse) =
        (StageBlock::new(decoder.combiner), StageBlock::new(decoder.detector), StageBlock::new(decoder.mmse));
    let (aggregator, roll_call) = (StageBlock::new(decoder.aggregator), StageBlock::new(decoder.roll_call));
    let (sink, results) = Sink::new();
    connect!(flowgraph,
        sync > demodulator > check > estimator;
        estimator > search > tracker;
        tracker > combiner > detector > mmse;
        mmse > aggregator > roll_call > sink;
    );
    Ok((sync, results))
}

/// Adds the receiver to a FutureSDR flowgraph of your own.
///
/// The block that is returned has one stream port, `input`, which takes `Complex32` samples at the
/// waveform's rate with the `antennas` interleaved. Read the rounds while the flowgraph runs: it
/// waits when they are not read.
pub fn add_receiver(mut flowgraph: &mut Flowgraph, settings: &Settings, antennas: usize) -> Result<(BlockId, Rounds)> {
    check_range("antennas (M)", antennas, ANTENNAS)?;
    let decoder = Decoder::new(&settings.clone().checked()?.receiver_setup()?, None);
    let (framer, (sync, results)) = (Framer::new(antennas), add_receive_chain(flowgraph, antennas, decoder)?);
    connect!(flowgraph, framer > sync);
    Ok((framer.id(), Rounds::new(Running::attached(results), |_| {})))
}

/// Where a server is to record what it receives.
#[derive(Debug, Clone)]
pub struct Recording {
    pub path: std::path::PathBuf,
    pub overwrite: Overwrite,
}

impl Recording {
    /// Refuses a name that is taken, before anything else is done.
    pub fn check(&self) -> Result<()> {
        Writer::paths(&self.path).iter().try_for_each(|path| self.overwrite.check(path))
    }

    /// Stores with the samples all that a replay needs in order to give the same results.
    pub fn create(&self, settings: &Settings, antennas: usize, carrier_hz: f64, description: String) -> Result<Writer> {
        let global = Global {
            sample_rate: Some(settings.sample_rate),
            description: Some(description),
            settings: settings.recorded_layer(),
            centroids: settings.held_centroids.as_ref().map(|centroids| centroids.points().to_vec()),
            rounds: Some(0),
            ..Global::default()
        };
        Writer::create(&self.path, self.overwrite, antennas, Some(carrier_hz), global)
    }
}
