//! A device on a radio, following the server's beacon.

use std::sync::atomic::{AtomicBool, AtomicI64, AtomicUsize, Ordering};
use std::sync::{Arc, mpsc};

use futuresdr::prelude::{Flowgraph, connect};

use super::device::add_device_chain;
use super::runtime::{Running, Stop};
use crate::blocks::{Delivery, Sink, Source, StageBlock, UplinkSink};
use crate::phy::beacon::BeaconSync;
use crate::phy::device::{Supply, ValueQuantizer};
use crate::radio::Rig;
use crate::radio::setup::Setup;
use crate::{Result, Settings};

/// Silence after which the user is told that there is no beacon.
const LONELY_SECONDS: f64 = 5.0;

/// How far the rows have got. The run ends when the last has been reported.
#[derive(Default)]
struct Progress {
    /// Rows that have been read but not yet reported.
    unreported: AtomicUsize,
    has_read_all: AtomicBool,
    /// The sample at which the last beacon was heard.
    last_beacon: AtomicI64,
}

/// Sends each of `rows` in the first round after it is ready. `rows` may wait for its next one.
pub fn follow(
    settings: Settings,
    setup: Setup,
    rows: impl Iterator<Item = Result<Vec<f64>>> + Send + 'static,
    stop: Stop,
) -> Result<impl Iterator<Item = Result<Delivery>>> {
    let settings = settings.checked()?;
    // Devices that share a config share its seed, and with equal values would then send as one.
    let (seed, rate_hz) = (rand::random(), settings.sample_rate);
    let (receiver, transmitter) = Rig::open(setup, rate_hz)?.start()?;
    let (timeline, progress) = (receiver.timeline(), Arc::new(Progress::default()));
    let ready_rows = read_ahead(rows, progress.clone());

    let supply: Supply = Box::new({
        let (progress, timeline, stop) = (progress.clone(), timeline.clone(), stop.clone());
        move |_| {
            progress.last_beacon.store(timeline.received(), Ordering::Relaxed);
            ready_rows.try_recv().ok().filter(|_| !stop.is_requested()).transpose()
        }
    });
    let beacon_sync = StageBlock::new(BeaconSync::new(timeline.frequency_hz / rate_hz));
    tracing::info!("listening for the beacon at {} Hz", timeline.frequency_hz);
    let radio = Source::from_radios(receiver, {
        let (progress, stop) = (progress.clone(), stop.clone());
        move |_| {
            if timeline.received().saturating_sub(progress.last_beacon.load(Ordering::Relaxed)) as f64
                > LONELY_SECONDS * rate_hz
            {
                progress.last_beacon.store(i64::MAX, Ordering::Relaxed);
                tracing::warn!(
                    "no beacon for {LONELY_SECONDS} s, so staying silent: check the server, the frequency, --sample-rate and the gains"
                );
            }
            stop.is_requested()
                || (progress.has_read_all.load(Ordering::Acquire) && progress.unreported.load(Ordering::Acquire) == 0)
        }
    });

    let mut flowgraph = Flowgraph::new();
    let (quantizer, corrector) =
        add_device_chain(&mut flowgraph, ValueQuantizer { supply, centroids: settings.held_centroids.clone(), seed })?;
    let (uplink, (sink, deliveries)) = (StageBlock::new(UplinkSink::new(transmitter, rate_hz)), Sink::new());
    connect!(flowgraph, radio > beacon_sync > quantizer; corrector > uplink > sink);
    Ok(Running::start(flowgraph, deliveries, stop)?.inspect(move |_| {
        progress.unreported.fetch_sub(1, Ordering::Release);
    }))
}

/// Reads on a thread of its own, so that a device which waits for a value still hears the beacon.
fn read_ahead(
    rows: impl Iterator<Item = Result<Vec<f64>>> + Send + 'static,
    progress: Arc<Progress>,
) -> mpsc::Receiver<Result<Vec<f64>>> {
    let (sender, receiver) = mpsc::sync_channel(16);
    std::thread::spawn(move || {
        for row in rows {
            progress.unreported.fetch_add(1, Ordering::Release);
            if sender.send(row).is_err() {
                break;
            }
        }
        progress.has_read_all.store(true, Ordering::Release);
    });
    receiver
}
